#!/usr/bin/env python3
"""Upgrade a running network from the first release, relay by relay, then raise its floor.

    cargo build
    scripts/upgrade.py target/debug/orthant [--old BINARY]

Without --old it builds the first release from this repository's history. Everything runs on
loopback, under a steady load. The exit status is 1 if a check did not hold.
"""

import argparse
import itertools
import json
import random
import socket
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from lab import NETWORK, PATIENCE_S, RELAYS, Lab, Missed, require

RELEASE = "aba86f2"
REPOSITORY = Path(__file__).resolve().parents[1]
LOAD_BYTES, LOAD_PAUSE_S = 20_000, 0.2
FLOOR = "min_protocol = 2"


def build_release() -> Path:
    """Build the first release, reusing `target/first-release` from an earlier run."""
    target = REPOSITORY / "target" / "first-release"
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=REPOSITORY)
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        build = ["cargo", "build", "--locked", "-p", "orthant-cli", "--target-dir", str(target)]
        subprocess.run(build, cwd=source, check=True)
    return target / "debug" / "orthant"


class Load(threading.Thread):
    """Echoes data over one stream, which must outlast every restart of a relay."""

    def __init__(self, port: int) -> None:
        super().__init__(daemon=True)
        self.port = port
        self.stopping = threading.Event()
        self.echoes, self.longest_s = 0, 0.0
        self.failure: str | None = None

    def run(self) -> None:
        try:
            with socket.create_connection(("127.0.0.1", self.port), PATIENCE_S) as stream:
                while not self.stopping.wait(LOAD_PAUSE_S):
                    self.echo(stream)
        except (Missed, OSError) as cause:
            self.failure = f"the load failed after {self.echoes} echoes: {cause}"

    def echo(self, stream: socket.socket) -> None:
        data, start = random.Random(self.echoes).randbytes(LOAD_BYTES), time.monotonic()
        stream.sendall(data)
        with stream.makefile("rb") as reply:
            require(reply.read(LOAD_BYTES) == data, "an echo differs or is cut short")
        self.echoes += 1
        self.longest_s = max(self.longest_s, time.monotonic() - start)

    def finish(self) -> str:
        self.stopping.set()
        self.join()
        require(self.failure is None and self.echoes > 0, self.failure or "nothing was echoed")
        return f"{self.echoes} echoes on one stream, the slowest in {self.longest_s:.1f} s"


@dataclass
class Service:
    process: subprocess.Popen[bytes]
    address: str


class Upgrade:
    """A network whose relays, services and clients each run one of two binaries."""

    def __init__(self, lab: Lab, binaries: dict[str, Path]) -> None:
        self.lab, self.binaries = lab, binaries
        self.services: dict[str, Service] = {}
        self.records: dict[str, bytes] = {}

    def using(self, release: str) -> Lab:
        self.lab.binary = self.binaries[release]
        return self.lab

    def output(self, release: str, *arguments: str, data: bytes = b"") -> bytes:
        done, _ = self.using(release).run(*arguments, data=data)
        require(done.returncode == 0, f"{release} {arguments[0]}: {done.stderr.decode().strip()}")
        return done.stdout

    def serve(self, name: str, release: str, network: str) -> None:
        """Start a service, or restart it at the same address."""
        if running := self.services.get(name):
            stop(running.process)
        command = ("serve", "--echo", "--state", f"service-{name}", "--network", network)
        self.services[name] = Service(*self.using(release).start(*command))

    def load(self, release: str, service: str) -> Load:
        _, listen = self.using(release).start("forward", self.services[service].address, *NETWORK)
        load = Load(int(listen.split(":")[1]))
        load.start()
        return load

    def restart_relay(self, index: int, raise_floor: bool = False) -> None:
        """Stop a relay and start the new binary on its state folder, as docs/operating.md says."""
        stop(self.lab.relays[index])
        own_file = self.lab.folder / f"relay{index}/network.toml"
        if raise_floor:
            self.copy_network(index, f"relay{index}/network.toml", FLOOR)
        own = ("--state", f"relay{index}", "--listen", self.lab.listen[index])
        self.lab.relays[index], _ = self.using("new").start("node", "--echo", *own)
        require((FLOOR in own_file.read_text()) == raise_floor, "a relay changed its floor")

    def check(self, stage: str, clients: tuple[str, ...], network: str) -> None:
        """Each client reaches each service, and reads what another wrote a stage before."""
        joining = ("--network", network)
        for client, (name, service) in itertools.product(clients, self.services.items()):
            reply = self.output(client, "request", service.address, *joining, data=stage.encode())
            require(reply == stage.encode(), f"{stage}: service {name} gave a wrong reply")
        self.read(list(self.records)[-len(clients) :], clients, network)
        for client in clients:
            value, name = f"{stage}, by {client}".encode(), f"record{len(self.records)}"
            put = ("put", "--identity", "writer.key", name, *joining)
            self.records[self.output(client, *put, data=value).decode().strip()] = value
        print(f"ok      {stage}", flush=True)

    def read(self, addresses: list[str], clients: tuple[str, ...], network: str) -> None:
        for address, client in zip(addresses, itertools.cycle(reversed(clients))):
            value = self.output(client, "get", address, "--network", network)
            require(value == self.records[address], f"lost the record {self.records[address]!r}")

    def copy_network(self, relay: int, name: str, line: str = "") -> str:
        """Copy a relay's network file under a line of our own; return the copy's name."""
        text = (self.lab.folder / f"relay{relay}/network.toml").read_text()
        (self.lab.folder / name).write_text(f"{line}\n{text}")
        return name

    def refused(self, release: str, network: str, cause: str) -> None:
        command = ("request", "key:any", "--timeout", "3", "--network", network)
        done, _ = self.using(release).run(*command)
        said = done.stderr.decode().strip()
        require(done.returncode != 0 and cause in said, f"expected {cause!r}, and got {said!r}")

    def await_upgraded(self) -> None:
        """Wait until `status` says what an operator waits for before raising the floor."""
        deadline = time.monotonic() + PATIENCE_S
        while True:
            status = json.loads(self.output("new", "status", "--json", "--state", "relay0"))
            counts = {key: count for key, count in status["relays_by_protocol"].items() if count}
            if counts == {"2": RELAYS}:
                return
            require(time.monotonic() < deadline, f"status still shows {counts}")
            time.sleep(1)


def stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    require(process.wait(PATIENCE_S) == 0, "a process did not stop cleanly")


def upgrade_relays(net: Upgrade) -> None:
    both = ("old", "new")
    net.using("old").start_relays()
    net.output("old", "keygen", "writer.key")
    for release in both:
        net.serve(release, release, NETWORK[1])
    loads = [net.load("old", "new"), net.load("new", "old")]
    net.check("no relay upgraded", both, NETWORK[1])

    net.refused("new", net.copy_network(0, "too-early.toml", FLOOR), "min_protocol")
    print("ok      a client at floor 2 says that the relays are too old", flush=True)

    for index in range(RELAYS):
        net.restart_relay(index)
        # Old clients too join by the file that the upgraded relay has just written.
        net.check(f"{index + 1} of {RELAYS} relays upgraded", both, f"relay{index}/network.toml")
    net.read(list(net.records), both, NETWORK[1])
    for load in loads:
        print(f"ok      load: {load.finish()}", flush=True)


def raise_floor(net: Upgrade) -> None:
    net.await_upgraded()
    before = net.copy_network(RELAYS - 1, "before.toml")
    raised = net.copy_network(RELAYS - 1, "raised.toml", FLOOR)
    for name in net.services:
        net.serve(name, "new", raised)
    net.check("services at floor 2", ("new",), raised)

    load = net.load("new", "old")
    for index in range(RELAYS):
        net.restart_relay(index, raise_floor=True)
        # Upgraded clients work throughout at either floor. That of the load stays at 1.
        network = before if index % 2 else raised
        net.check(f"{index + 1} of {RELAYS} relays at floor 2", ("new",), network)
    print(f"ok      load: {load.finish()}", flush=True)
    net.read(list(net.records), ("new",), raised)
    print(f"ok      all {len(net.records)} records are read back", flush=True)
    net.refused("old", before, "answer")
    net.refused("old", NETWORK[1], "min_protocol")
    print("ok      the first release is refused", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("binary", type=Path, help="the orthant executable to upgrade to")
    parser.add_argument("--old", type=Path, metavar="BINARY", help="a build of the first release")
    args = parser.parse_args()
    try:
        binaries = {"old": (args.old or build_release()).resolve(), "new": args.binary.resolve()}
        with Lab(binaries["old"]) as lab:
            net = Upgrade(lab, binaries)
            upgrade_relays(net)
            raise_floor(net)
    except (Missed, OSError, subprocess.SubprocessError) as cause:
        print(f"MISSED  {cause}", flush=True)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
