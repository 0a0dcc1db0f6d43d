#!/usr/bin/env python3
"""Measure one client against one hidden service on twelve relay processes, over loopback.

    cargo build --release
    scripts/bench.py target/release/orthant

Prints one JSON object with Orthant's figures in docs/performance.md. Needs Linux, for /proc.
"""

import argparse
import contextlib
import json
import os
import socket
import statistics
import threading
import time
from pathlib import Path

from lab import NETWORK, Lab, Missed, require

FRESH_CIRCUITS, ROUND_TRIPS, DOWNLOADS, DOWNLOAD_S = 10, 300, 3, 5.0
WANT_ECHO, WANT_DOWNLOAD = b"e", b"d"
MESSAGE, BLOCK = os.urandom(64), os.urandom(1 << 20)


def answer(connection: socket.socket) -> None:
    with connection, contextlib.suppress(OSError):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if connection.recv(1) == WANT_DOWNLOAD:
            while True:
                connection.sendall(BLOCK)
        while received := connection.recv(len(MESSAGE)):
            connection.sendall(received)


def serve(listener: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while True:
            threading.Thread(target=answer, args=listener.accept()[:1], daemon=True).start()


def read(stream: socket.socket, count: int) -> bytes:
    received = stream.recv(count, socket.MSG_WAITALL)
    require(len(received) == count, "a stream ended early")
    return received


def open_stream(proxy: str, service: str) -> socket.socket:
    """Connect under a new SOCKS user name, and so on a circuit of its own."""
    host, port = proxy.rsplit(":", 1)
    stream = socket.create_connection((host, int(port)))
    stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for question, length in (
        (b"\x05\x01\x02", 2),
        (b"\x01\x08" + os.urandom(8) + b"\x01-", 2),
        (b"\x05\x01\x00\x03%c%b\x00\x50" % (len(service), service.encode()), 10),
    ):
        stream.sendall(question)
        reply = read(stream, length)
    require(reply[1] == 0, f"the proxy answered with SOCKS error {reply[1]}")
    return stream


def echo_ms(stream: socket.socket, first: bytes = b"", since: float | None = None) -> float:
    since = since or time.perf_counter()
    stream.sendall(first + MESSAGE)
    require(read(stream, len(MESSAGE)) == MESSAGE, "an echo differs")
    return (time.perf_counter() - since) * 1000


def fresh_request_ms(proxy: str, service: str) -> float:
    since = time.perf_counter()
    with open_stream(proxy, service) as stream:
        return echo_ms(stream, WANT_ECHO, since)


def cpu_seconds(pid: int) -> float:
    after_name = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(after_name[11]) + int(after_name[12])) / os.sysconf("SC_CLK_TCK")


def resident_mb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def download(stream: socket.socket, relays: list[int], ends: list[int]) -> dict[str, float]:
    stream.sendall(WANT_DOWNLOAD)
    before = {pid: cpu_seconds(pid) for pid in relays + ends}
    start, gigabytes = time.perf_counter(), 0.0
    while (elapsed := time.perf_counter() - start) < DOWNLOAD_S:
        require(read(stream, len(BLOCK)) == BLOCK, "a download differs")
        gigabytes += len(BLOCK) / 1e9
    cost = {pid: (cpu_seconds(pid) - used) / gigabytes for pid, used in before.items()}
    return {
        "download_mb_s": gigabytes * 1000 / elapsed,
        "cpu_s_per_gb": sum(cost.values()),
        "busiest_relay_cpu_s_per_gb": max(cost[pid] for pid in relays),
    }


def measure(lab: Lab) -> dict[str, float]:
    listener = lab.enter_context(socket.create_server(("127.0.0.1", 0)))
    threading.Thread(target=serve, args=[listener], daemon=True).start()
    start = time.perf_counter()
    lab.start_relays()
    backend = f"127.0.0.1:{listener.getsockname()[1]}"
    host, service = lab.start("serve", "--forward", backend, "--state", "service", *NETWORK)
    client, proxy = lab.start("socks", "--listen", "0", "--state", "client", *NETWORK)
    fresh_request_ms(proxy, service)
    figures = {"cold_start_s": time.perf_counter() - start}

    fresh = []
    for _ in range(FRESH_CIRCUITS):
        time.sleep(1)
        fresh.append(fresh_request_ms(proxy, service))
    figures["fresh_circuit_ms"] = statistics.median(fresh)
    with open_stream(proxy, service) as stream:
        echo_ms(stream, WANT_ECHO)
        figures["round_trip_ms"] = statistics.median(echo_ms(stream) for _ in range(ROUND_TRIPS))

    relays, runs = [relay.pid for relay in lab.relays.values()], []
    for _ in range(DOWNLOADS):
        with open_stream(proxy, service) as stream:
            runs.append(download(stream, relays, [host.pid, client.pid]))
    figures |= {name: statistics.median(run[name] for run in runs) for name in runs[0]}
    figures["relay_memory_mb"] = statistics.median(map(resident_mb, relays))
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("binary", type=Path, help="a release build of orthant")
    with Lab(parser.parse_args().binary.resolve()) as lab:
        print(json.dumps({name: round(value, 2) for name, value in measure(lab).items()}))


if __name__ == "__main__":
    try:
        main()
    except (Missed, OSError) as failure:
        raise SystemExit(f"bench: {failure}") from None
