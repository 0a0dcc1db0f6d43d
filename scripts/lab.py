"""A network of relay processes on loopback, for the scripts that measure Orthant."""

import contextlib
import subprocess
import tempfile
import threading
import time
from pathlib import Path

RELAYS = 12
PATIENCE_S = 120.0
NETWORK = ("--network", "relay0/network.toml")


class Missed(Exception):
    """A check did not hold."""


def require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise Missed(otherwise)


class Lab(contextlib.ExitStack):
    """A fresh network in a scratch folder. Leaving it ends all that it started."""

    def __init__(self, binary: Path) -> None:
        super().__init__()
        self.binary = binary
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.relays: dict[int, subprocess.Popen[bytes]] = {}
        self.listen = ["127.0.0.1:0"] * RELAYS

    def start(self, *arguments: str) -> tuple[subprocess.Popen[bytes], str]:
        """Start a command that keeps running; return it and its ready line's detail."""
        command = [str(self.binary), "--log", "warn", *arguments]
        process = subprocess.Popen(command, cwd=self.folder, stdout=subprocess.PIPE)
        self.enter_context(process)
        self.callback(process.kill)
        assert process.stdout
        watchdog = threading.Timer(PATIENCE_S, process.kill)
        watchdog.start()
        line = process.stdout.readline().decode()
        watchdog.cancel()
        require(line.startswith("ready "), f"{arguments[0]} did not get ready")
        return process, line.split()[1]

    def start_relay(self, index: int) -> str:
        """Start a relay, on the port it had before if any; return its target."""
        own = ("--state", f"relay{index}", "--listen", self.listen[index])
        join = NETWORK if index else ()
        self.relays[index], target = self.start("node", "--echo", *own, *join)
        lines = (self.folder / f"relay{index}/network.toml").read_text().splitlines()
        self.listen[index] = lines[lines.index("contacts = [") + 1].split()[-1]
        return target

    def start_relays(self) -> list[str]:
        return [self.start_relay(index) for index in range(RELAYS)]

    def kill_relay(self, index: int) -> None:
        self.relays[index].kill()
        self.relays[index].wait()

    def run(
        self, *arguments: str, data: bytes = b""
    ) -> tuple[subprocess.CompletedProcess[bytes], float]:
        """Run a command to its end; return what it did and how long it took."""
        start = time.monotonic()
        command = [str(self.binary), *arguments]
        done = subprocess.run(
            command, cwd=self.folder, input=data, capture_output=True, check=False
        )
        return done, time.monotonic() - start

    def echo_s(self, data: bytes, *arguments: str) -> float:
        """Make a request whose reply must equal `data`; return how long it took."""
        done, took = self.run("request", *arguments, data=data)
        require(done.returncode == 0, done.stderr.decode().strip())
        require(done.stdout == data, "the reply differs from the request")
        return took
