"""Works out sessions.json from sessions.md."""

import pytest
from nacl import bindings as sodium

from support import Initiator, encrypt, load, unhex

VECTORS = load("sessions")
KEY, NAME, EARLY_KEY = (unhex(VECTORS[it]) for it in ("answerer_key", "session_name", "early_key"))
HELLO, HELLO_TO_ANYONE, WELCOME, EARLY, DATA = range(1, 6)
WELCOMES = {
    "accepted": b"\0" + NAME + KEY,
    "unknown": b"\1" + bytes(48),
    "refused": b"\2" + bytes(48),
}


def header(kind: int, counter: int = 0) -> bytes:
    return (kind << 29 | counter).to_bytes(4)


def check_content(key: bytes, kind: int, cases: list[dict[str, str]]) -> None:
    assert cases
    for counter, case in enumerate(cases):
        plaintext = (unhex(case["content"]) + b"\x80").ljust(1201, b"\0")
        start = header(kind, counter)
        assert (start + encrypt(key, counter, start, plaintext)).hex() == case["datagram"]


def welcomed(path: str, verdict: str) -> Initiator:
    responder = sodium.crypto_sign_ed25519_pk_to_curve25519(KEY) if path == "to_key" else None
    caller = Initiator(b"orthant v1 envelope", unhex(VECTORS["caller_ephemeral_secret"]), responder)
    kind, payload = (HELLO, NAME + b"\0" + EARLY_KEY) if responder else (HELLO_TO_ANYONE, b"")
    assert (header(kind) + caller.write(payload)).hex() == VECTORS[path]["hello"]
    welcome = unhex(VECTORS[path]["welcome"][verdict])
    assert (welcome[:4], len(welcome)) == (header(WELCOME), 101 if responder else 149)
    assert caller.read(welcome[4:]) == WELCOMES[verdict]
    return caller


@pytest.mark.parametrize("path", ["to_key", "to_anyone"])
def test_a_path(path: str) -> None:
    callers = {verdict: welcomed(path, verdict) for verdict in WELCOMES}
    first, second = callers["accepted"].split()
    check_content(first, DATA, VECTORS[path]["from_caller"])
    check_content(second, DATA, VECTORS[path]["from_answerer"])


def test_early_content() -> None:
    check_content(EARLY_KEY, EARLY, [VECTORS["to_key"]["early"]])


def test_reports() -> None:
    def report(kind: int, stream: int, count: int) -> str:
        return (bytes([kind]) + stream.to_bytes(8) + count.to_bytes(4)).hex()

    assert VECTORS["reports"] == {
        "window_of_64_mib": report(1, 0, 64 << 20),
        "step_of_4096": report(2, 0, 4096),
        "read_1000_of_stream_7": report(3, 7, 1000),
        "done_with_stream_7": report(4, 7, 0),
    }
