"""The entry point of `neuroctl` and of `python -m neuroctl`."""

import gc
import io
import os
import sys
from contextlib import suppress
from typing import Any, TextIO


class _Lenient:
    """A stream that may be full or closed. The work goes on, since its files matter more than its words."""

    def __init__(self, stream: TextIO | None, number: int) -> None:
        self.failure: OSError | None = None
        self._number = number
        if stream is None:
            self._discard()  # or the next file to be opened would take its number
            stream = os.fdopen(number, "w", closefd=False)
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a legacy console has no ε
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            self.failure = error
            self._discard()
        return len(text)

    def _discard(self) -> None:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._number)


def main() -> None:
    if sys.getfilesystemencoding() == "ascii" and "utf8" not in sys._xoptions:
        # No name outside ASCII could be given or shown. Python does the same by default, in the locale C.
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
    # The libraries make a million objects that stay. Python would search them for garbage again and again.
    gc.set_threshold(200_000, 20, 100)
    try:
        _run_the_command()
    finally:
        gc.freeze()


def _run_the_command() -> None:
    out = _Lenient(sys.stdout, 1)
    sys.stdout = out
    sys.stderr = _Lenient(sys.stderr, 2)
    try:
        from neuroctl.cli import app
        from neuroctl.common.tasks import allow_forks
    except KeyboardInterrupt:
        sys.exit(130)
    allow_forks()
    try:
        app(prog_name="neuroctl")
    except SystemExit as stop:
        if stop.code or out.failure is None or isinstance(out.failure, BrokenPipeError):
            raise
        print(f"error: standard output cannot be written ({out.failure.strerror}); any files were", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
