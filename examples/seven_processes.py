"""Fly the formation as seven processes, which hear each other through an MQTT broker on this machine's loopback.

    python examples/seven_processes.py

It needs the `mqtt` extra, and mosquitto. It stops all that it starts, also on Ctrl+C.
"""

import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import tomllib
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import tomli_w

import neuroctl

SECONDS = 30


def prepare(folder: Path) -> neuroctl.Design:
    """Write the scenario and the design that all seven share."""
    (path,) = neuroctl.init("spacecraft", out=folder)
    tables = tomllib.loads(path.read_text(encoding="utf-8"))
    tables["design"]["move_time"] = 10.0
    tables["links"] = {"threshold": 0.05, "delay": 0.05}
    tables["simulation"] = {"dt": 0.004}
    path.write_text(tomli_w.dumps(tables), encoding="utf-8")
    return neuroctl.design(path, out=folder)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def started(command: list, folder: Path, running: ExitStack) -> subprocess.Popen:
    with (folder / "output.txt").open("a") as output:
        process = subprocess.Popen(list(map(str, command)), cwd=folder, stdout=output, stderr=output)
    running.callback(process.wait)
    running.callback(process.terminate)  # an agent answers this by making its inputs safe
    return process


def drive(name: str, port: int) -> list:
    alone = ["--agent", name, "--broker", f"127.0.0.1:{port}", "--out", name]
    return [sys.executable, "-m", "neuroctl", "drive", "spacecraft.toml", "--design", "design.json", *alone]


def mosquitto() -> str | None:
    return shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")


def main() -> None:
    if mosquitto() is None:
        sys.exit("this example needs the broker mosquitto; on Debian: sudo apt install mosquitto")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    with tempfile.TemporaryDirectory() as name, ExitStack() as running:
        folder = Path(name)
        design = prepare(folder)
        port = free_port()
        # With no configuration file, mosquitto 2 listens on loopback alone.
        started([mosquitto(), "-p", port], folder, running)
        print(f"Flying seven processes for {SECONDS} s, with the broker at 127.0.0.1:{port}", flush=True)
        commands = [[*drive(agent.name, port), "--duration", SECONDS] for agent in design.agents]
        for process in [started(command, folder, running) for command in commands]:
            if process.wait():
                sys.exit("an agent has failed:\n" + (folder / "output.txt").read_text(errors="replace")[-1000:])
        for agent, goal in design.game.split(design.game.equilibrium).items():
            last_row = np.loadtxt(next((folder / agent).glob("*.csv")), delimiter=",", skiprows=1)[-1]
            print(f"{agent} ends {np.linalg.norm(last_row[3:5] - goal):.2f} m from its place")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
