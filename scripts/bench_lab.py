"""What the benchmarks beside Tor share: daemons, Tor's keys, and a SOCKS5 client."""

import contextlib
import os
import random
import re
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
LOCAL = "127.0.0.1"
SERVICE_PORT, SERVER_PORT, SOCKS_PORT, RELAY_PORT, DIR_PORT = 80, 7000, 7001, 7100, 7200
WAIT_S = 75.0
PING = bytes(range(64))
BLOCK = random.Random(0).randbytes(1_000_003)  # Downloads repeat this.
TOR = ("tor", "--defaults-torrc", os.devnull, "-f")
TOR_TESTNET = ("TestingTorNetwork 1", "UseDefaultFallbackDirs 0", "Log notice stdout")


def run(*argv: str | Path, stdin: str = "") -> str:
    """Run a short command and return its standard output."""
    done = subprocess.run(
        argv, input=stdin, capture_output=True, text=True, timeout=60, check=False
    )
    if done.returncode:
        raise RuntimeError(f"{argv[0]} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def exit_on_signals() -> None:
    """Let a signal unwind the stack, so that the daemons and their folders go too."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))


def version_of(binary: str | Path) -> str:
    with contextlib.suppress(RuntimeError, subprocess.TimeoutExpired):
        if found := re.search(r"\d+(\.\d+)+(-\w+)?", run(binary, "--version")):
            return found[0]
    return "unknown"


class Lab:
    """Owns the daemons of one run, with their state and logs under `root`."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.daemons: dict[str, subprocess.Popen[bytes]] = {}
        self.first_launch = 0.0

    def state(self, name: str) -> Path:
        (self.root / name).mkdir(mode=0o700, exist_ok=True)
        return self.root / name

    def spawn(self, name: str, *argv: str | Path) -> None:
        """Start a daemon; the kernel ends it even if this script gets SIGKILL."""
        self.first_launch = self.first_launch or time.monotonic()
        command = ["setpriv", "--pdeathsig", "KILL", *argv]
        with self.log(name).open("wb") as log:
            self.daemons[name] = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log)

    def log(self, name: str) -> Path:
        return self.root / f"{name}.log"

    def wait_for(self, what: str, attempt: Callable[[], T | None]) -> T:
        """Repeat `attempt` until it yields something, while all daemons live."""
        deadline, last = time.monotonic() + WAIT_S, ""
        while time.monotonic() < deadline:
            for name, daemon in self.daemons.items():
                if daemon.poll() is not None:
                    tail = self.log(name).read_text()[-2000:]
                    raise RuntimeError(f"{name} exited ({daemon.returncode}):\n{tail}")
            try:
                if result := attempt():
                    return result
            except OSError as error:
                last = f": {error}"
            time.sleep(0.02)
        raise TimeoutError(f"gave up waiting for {what}{last}")

    def wait_line(self, name: str, pattern: str) -> re.Match[str]:
        line, log = re.compile(f"^{pattern}.*\n", re.MULTILINE), self.log(name)
        return self.wait_for(f"{name} to start", lambda: line.search(log.read_text()))

    def cpu_s(self, since: dict[str, float] | None = None) -> dict[str, float]:
        """User plus system time of each daemon, less an earlier reading."""
        used = {}
        for name, daemon in self.daemons.items():
            stat = Path(f"/proc/{daemon.pid}/stat").read_text().rpartition(")")[2]
            total = sum(map(int, stat.split()[11:15])) / os.sysconf("SC_CLK_TCK")
            used[name] = total - (since[name] if since else 0.0)
        return used

    def rss_mb(self, name: str) -> float:
        pages = Path(f"/proc/{self.daemons[name].pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE") / 1e6

    def relays(self) -> list[str]:
        return [name for name in self.daemons if name.startswith("relay")]

    def kill(self, name: str) -> None:
        self.daemons[name].kill()
        self.daemons.pop(name).wait()

    def close(self) -> None:
        for daemon in self.daemons.values():
            daemon.terminate()
        deadline = time.monotonic() + 5
        for name, daemon in list(self.daemons.items()):
            with contextlib.suppress(subprocess.TimeoutExpired):
                daemon.wait(max(0.0, deadline - time.monotonic()))
            self.kill(name)


def tor_fingerprint(state: Path) -> str:
    """Make a relay's keys offline; a placeholder displaces the public authorities."""
    torrc = f"DataDirectory {state}\nORPort 1\nDirAuthority {LOCAL}:2 {'0' * 40}\n"
    run(*TOR, "-", "--list-fingerprint", stdin=torrc)
    return (state / "fingerprint").read_text().split()[1]


def tor_authority(lab: Lab, index: int, fingerprint: str, ip: str, port_offset: int = 0) -> str:
    """Make one authority's voting keys and return its DirAuthority line."""
    keys, address = lab.state(f"relay{index}") / "keys", f"{ip}:{DIR_PORT + port_offset}"
    run("tor-gencert", "--create-identity-key", "--passphrase-fd", "0", "-a", address,
        "-i", keys / "authority_identity_key", "-s", keys / "authority_signing_key",
        "-c", (certificate := keys / "authority_certificate"), stdin="\n")  # fmt: skip
    identity = re.findall(r"fingerprint (\w+)", certificate.read_text())[0]
    flags = f"orport={RELAY_PORT + port_offset} v3ident={identity}"
    return f"DirAuthority relay{index} {flags} {address} {fingerprint}"


def tor_await_consensus(lab: Lab) -> None:
    """Wait until every relay is listed and has bootstrapped."""
    consensus, relays = lab.state("relay0") / "cached-consensus", lab.relays()
    listed = lab.wait_for("a consensus", consensus.read_text).count("\nr relay")
    if listed != len(relays):
        raise RuntimeError(f"the consensus lists {listed} of {len(relays)} relays")
    for name in relays:
        lab.wait_line(name, ".*Bootstrapped 100%")


def read(stream: socket.socket, size: int) -> bytes:
    data = bytearray()
    while len(data) < size:
        if not (chunk := stream.recv(size - len(data))):
            raise ConnectionError("the stream closed")
        data += chunk
    return bytes(data)


def exchange(stream: socket.socket, message: bytes, size: int) -> bytes:
    """Send `message` and read exactly `size` bytes."""
    stream.sendall(message)
    return read(stream, size)


def connect(address: str, user: bytes, patience_s: float) -> socket.socket:
    """Open a stream to a service through SOCKS5. Each user name has circuits of its own."""
    name = address.encode()
    login = bytes([1, len(user)]) + user + b"\x01x"
    target = bytes([5, 1, 0, 3, len(name)]) + name + SERVICE_PORT.to_bytes(2)
    with contextlib.ExitStack() as on_failure:
        stream = socket.create_connection((LOCAL, SOCKS_PORT), patience_s)
        on_failure.enter_context(stream)
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if exchange(stream, b"\5\1\2", 2) != b"\5\2" or exchange(stream, login, 2)[1]:
            raise RuntimeError("the SOCKS port refuses username authentication")
        _, status, _, kind, first = exchange(stream, target, 5)
        if status:
            raise ConnectionError(f"SOCKS reply {status}")
        read(stream, {1: 3, 4: 15}.get(kind, first) + 2)  # Bound address.
        on_failure.pop_all()
    return stream
