#!/usr/bin/env python3
"""Use Orthant at full size, as a user would: twelve relay processes, curl and Chromium.

    cargo build --release
    scripts/full_size.py target/release/orthant [CHECK...]

Everything runs on loopback. Each check prints what it measured; the exit status is 1
if any missed its limit. Needs curl, and Chromium on PATH or in $CHROMIUM.
"""

import argparse
import functools
import hashlib
import http.server
import os
import random
import resource
import shutil
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lab import NETWORK, PATIENCE_S, RELAYS, Lab, Missed, require

DOWNLOAD_BYTES = 100_000_000
DEMO_LIMIT_S, STALL_LIMIT_S, REQUEST_LIMIT_S = 3.0, 3.0, 10.0
PAGE = "<p id=out></p><script src=page.js></script>"
SCRIPT = "out.textContent = 'loaded from ' + location.hostname"


class QuietHandler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, format: str, *args: object) -> None:
        pass


def start_site(lab: Lab) -> tuple[str, str]:
    """Put a web server behind a service; return its URL and a proxy's address."""
    lab.start_relays()
    handler = functools.partial(QuietHandler, directory=str(lab.folder))
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler)
    lab.enter_context(server)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    lab.callback(server.shutdown)
    backend = f"127.0.0.1:{server.server_port}"
    _, address = lab.start("serve", "--forward", backend, *NETWORK)
    _, proxy = lab.start("socks", "--listen", "0", *NETWORK)
    return f"http://{address}", proxy


def demo(lab: Lab) -> str:
    """The demo ends within 3 s, 10 times in 10."""
    runs = [lab.run("demo") for _ in range(10)]
    for done, _ in runs:
        require(done.returncode == 0, done.stderr.decode().strip())
    slowest = max(took for _, took in runs)
    result = f"the slowest of 10 took {slowest:.2f} s"
    require(slowest < DEMO_LIMIT_S, result)
    return result


def requests(lab: Lab) -> str:
    """0 bytes, 1 byte and 10 MiB come back; so do requests once a third are killed."""
    targets = (lab.start_relays()[-1], "key:weather")
    calls = [
        (target, "--route", route) for route in ("onion", "anonymous", "open") for target in targets
    ]
    for call in calls:
        for size in (0, 1, 10 << 20):
            lab.echo_s(random.Random(size).randbytes(size), *call, *NETWORK)
    for index in range(RELAYS // 3):
        lab.kill_relay(index)
    living = ("--network", f"relay{RELAYS // 2}/network.toml")
    with ThreadPoolExecutor(len(calls)) as pool:
        slowest = max(pool.map(lambda call: lab.echo_s(b"hi", *call, *living), calls))
    result = f"slowest request with a third of the relays killed: {slowest:.1f} s"
    require(slowest < REQUEST_LIMIT_S, result)
    return result


def curl_stall_s(url: str, proxy: str, digest: bytes, midway: Callable[[], None]) -> float:
    """Download intact, calling `midway` on the way; return the longest silence after."""
    command = ["curl", "-fsS", "--noproxy", "", "--socks5-hostname", proxy, url]
    command += ["--max-time", str(PATIENCE_S)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as curl:
        assert curl.stdout
        received = hashlib.sha256(curl.stdout.read(DOWNLOAD_BYTES // 4))
        midway()
        stall, last = 0.0, time.monotonic()
        while chunk := curl.stdout.read(1 << 16):
            received.update(chunk)
            stall, last = max(stall, time.monotonic() - last), time.monotonic()
    require(curl.returncode == 0, f"curl exited with {curl.returncode}")
    require(received.digest() == digest, "the download is corrupt")
    return stall


def download(lab: Lab) -> str:
    """curl fetches 100 MB intact, and again for each relay that is killed midway."""
    contents = random.Random(0).randbytes(DOWNLOAD_BYTES)
    (lab.folder / "file").write_bytes(contents)
    site, proxy = start_site(lab)
    digest = hashlib.sha256(contents).digest()
    fetch = functools.partial(curl_stall_s, f"{site}/file", proxy, digest)
    fetch(lambda: None)
    stalls = []
    for index in range(RELAYS):
        stalls.append(fetch(functools.partial(lab.kill_relay, index)))
        lab.start_relay(index)
    result = "stall by relay killed, s: " + " ".join(f"{stall:.1f}" for stall in stalls)
    require(max(stalls) < STALL_LIMIT_S, result)
    return result


def browser(lab: Lab) -> str:
    """Headless Chromium loads a page, and runs its script, through the proxy."""
    chromium = shutil.which(os.environ.get("CHROMIUM", "chromium"))
    require(chromium is not None, "no Chromium on PATH or in $CHROMIUM")
    (lab.folder / "index.html").write_text(PAGE)
    (lab.folder / "page.js").write_text(SCRIPT)
    site, proxy = start_site(lab)
    command = [
        str(chromium),
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--disable-sync", f"--user-data-dir={lab.folder / 'profile'}"),
        f"--proxy-server=socks5://{proxy}",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
        *("--dump-dom", site),
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, check=False)
    shown = f"loaded from {site.removeprefix('http://')}" in done.stdout
    require(shown, f"Chromium did not show the page: {done.stderr[-500:]}")
    return "the page and its script loaded"


def ready(lab: Lab) -> str:
    """A client that starts the moment a service is ready succeeds, 100 times in 100."""
    lab.start_relays()
    slowest = 0.0
    for _ in range(100):
        service, address = lab.start("serve", "--echo", *NETWORK)
        slowest = max(slowest, lab.echo_s(b"hi", address, *NETWORK))
        service.terminate()
    return f"100 of 100, the slowest in {slowest:.1f} s"


def streams(lab: Lab) -> str:
    """One service carries 1,000 streams at once from 20 client processes."""
    lab.start_relays()
    _, address = lab.start("serve", "--echo", *NETWORK)
    ports = [lab.start("forward", address, *NETWORK)[1].split(":")[1] for _ in range(20)]
    start = time.monotonic()
    opened = [
        lab.enter_context(socket.create_connection(("127.0.0.1", int(port)), PATIENCE_S))
        for port in ports * 50
    ]
    messages = [random.Random(index).randbytes(10_000) for index in range(len(opened))]
    for stream, message in zip(opened, messages, strict=True):
        stream.sendall(message)
    for stream, message in zip(opened, messages, strict=True):
        with stream.makefile("rb") as echo:
            require(echo.read(len(message)) == message, "an echo differs")
    return f"{len(opened)} streams echoed 10 kB each in {time.monotonic() - start:.1f} s"


def errors(lab: Lab) -> str:
    """Each way of not reaching a service gives its own error within 10 s."""
    lab.start_relays()
    key = lab.run("keygen", "friend.key")[0].stdout.decode().strip()
    _, private = lab.start("serve", "--echo", "--allow", key, *NETWORK)
    service, killed = lab.start("serve", "--echo", *NETWORK)
    service.kill()
    _, small = lab.start("testnet", "--nodes", "2", "--dir", "small")
    mistyped = private[:10] + ("b" if private[10] == "a" else "a") + private[11:]
    cases = [
        ("mistyped", "checksum", (mistyped, *NETWORK)),
        ("never published", "offline", (f"{key}.orthant", *NETWORK)),
        ("killed", "offline", (killed, *NETWORK)),
        ("not authorised", "admits only", (private, *NETWORK)),
        ("too few relays", "needs 3 relays", (private, "--network", small)),
    ]
    results = []
    for case, cause, arguments in cases:
        done, took = lab.run("request", *arguments)
        said = done.stderr.decode().strip()
        require(done.returncode != 0 and cause in said, f"{case}: {said}")
        results.append(f"{case} {took:.2f} s")
        require(took < REQUEST_LIMIT_S, results[-1])
    return ", ".join(results)


def main() -> int:
    everything = (demo, requests, download, browser, ready, streams, errors)
    checks = {check.__name__: check for check in everything}
    listing = "\n".join(f"  {name:10}{check.__doc__}" for name, check in checks.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"checks:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("binary", type=Path, help="the orthant executable")
    parser.add_argument("check", nargs="*", help="which to run; by default all")
    args = parser.parse_args()
    if unknown := set(args.check) - set(checks):
        parser.error(f"no such check: {', '.join(sorted(unknown))}")
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))

    missed = False
    for name in args.check or checks:
        try:
            with Lab(args.binary.resolve()) as lab:
                print(f"ok      {name}: {checks[name](lab)}", flush=True)
        except (Missed, OSError, subprocess.TimeoutExpired) as cause:
            print(f"MISSED  {name}: {cause}", flush=True)
            missed = True
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
