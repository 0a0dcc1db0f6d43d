#!/usr/bin/env python3
"""Floods a service of its own on loopback, and counts the honest requests that still succeed.

The flooder is ordinary clients. They fill the service's table with streams that they keep open, and
go on opening more, paying what they are asked.
"""

import argparse
import asyncio
import contextlib
import itertools
import resource
import statistics
import time
from pathlib import Path

from lab import NETWORK, Lab, require

SESSIONS = 2048
HOGS = 10
CALLS_AT_ONCE = 2
FILL_WITHIN_S = 600.0
TARGET = 0.95


class Flood:
    """The streams that the flooder holds, as the service's backend sees them."""

    def __init__(self) -> None:
        self.held = 0
        self.opened = 0
        self.groups = itertools.count()
        self.writers: list[asyncio.StreamWriter] = []

    async def backend(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.held += 1
        with contextlib.suppress(OSError, asyncio.CancelledError):
            writer.write(await reader.read())
        self.held -= 1
        writer.close()

    async def hog(self, port: int, address: str) -> None:
        """Open one stream after another, each under a new login and so in a session of its own."""
        while True:
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            login = str(next(self.groups)).encode()
            writer.write(b"\5\1\2\1" + bytes([len(login)]) + login + b"\1x")
            writer.write(b"\5\1\0\3" + bytes([len(address)]) + address.encode() + b"\0\x50")
            with contextlib.suppress(OSError, asyncio.IncompleteReadError):
                if (await reader.readexactly(6))[5] == 0:
                    self.opened += 1
                    self.writers.append(writer)
                    continue
            writer.close()
            await asyncio.sleep(0.5)


async def request(lab: Lab, address: str) -> float | None:
    """The seconds that a new client took to get its echo, if it got it."""
    start, pipe = time.monotonic(), asyncio.subprocess.PIPE
    client = await asyncio.create_subprocess_exec(
        lab.binary,
        "request",
        *NETWORK,
        address,
        cwd=lab.folder,
        stdin=pipe,
        stdout=pipe,
        stderr=pipe,
    )
    reply, _ = await client.communicate(b"hello")
    return time.monotonic() - start if reply == b"hello" else None


async def measure(lab: Lab, calls: int) -> float:
    flood = Flood()
    backend = await asyncio.start_server(flood.backend, "127.0.0.1", 0, backlog=1024)
    forward = f"127.0.0.1:{backend.sockets[0].getsockname()[1]}"
    _, address = lab.start("serve", *NETWORK, "--state", "site", "--forward", forward)
    proxies = [lab.start("socks", *NETWORK, "--listen", "127.0.0.1:0")[1] for _ in range(HOGS)]
    ports = [int(proxy.rsplit(":", 1)[1]) for proxy in proxies] * CALLS_AT_ONCE
    hogs = [asyncio.create_task(flood.hog(port, address)) for port in ports]
    start = time.monotonic()
    while flood.held < SESSIONS:
        require(time.monotonic() - start < FILL_WITHIN_S, f"only {flood.held} sessions were filled")
        await asyncio.sleep(0.2)
    await asyncio.sleep(10)
    start, opened = time.monotonic(), flood.opened
    waits = [wait for _ in range(calls) if (wait := await request(lab, address)) is not None]
    rate = (flood.opened - opened) / (time.monotonic() - start)
    for hog in hogs:
        hog.cancel()
    backend.close()
    await asyncio.sleep(1)
    print(f"served {len(waits)} of {calls}; the flooder opened {rate:.1f} sessions a second")
    if waits:
        print(f"median wait {statistics.median(waits):.2f} s, longest {max(waits):.2f} s")
    return len(waits) / calls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--calls", type=int, default=60)
    arguments = parser.parse_args()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with Lab(arguments.binary.resolve()) as lab:
        lab.start_relays()
        served = asyncio.run(measure(lab, arguments.calls))
    require(served >= TARGET, f"under {TARGET:.0%} of the requests were served")


if __name__ == "__main__":
    main()
