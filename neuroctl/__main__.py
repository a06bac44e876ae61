"""The entry point of `neuroctl` and of `python -m neuroctl`."""

import io
import sys


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a legacy console has no ε
    try:
        from neuroctl.cli import app
    except KeyboardInterrupt:
        sys.exit(130)
    app(prog_name="neuroctl")


if __name__ == "__main__":
    main()
