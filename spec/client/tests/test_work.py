"""Works out work.json from work.md."""

from itertools import count

from blake3 import blake3

from orthant_client.codec import hash_parts
from support import load, unhex

VECTORS = {name: unhex(text) for name, text in load("work").items()}
SEED, EFFORT = b"\x33" * 16, 1000
PRICE = b"\1" + SEED + EFFORT.to_bytes(8)


def first_proof(subject: bytes) -> bytes:
    output = blake3(key=hash_parts("orthant v2 puzzle", SEED, subject))
    scores = (int.from_bytes(output.digest(8, seek=64 * attempt)) for attempt in count())
    found = next(at for at, score in enumerate(scores) if score <= (2**64 - 1) // EFFORT)
    return b"\1" + found.to_bytes(8)


def test_circuits() -> None:
    offer, circuit = b"\x44" * 1232, (7).to_bytes(4)
    assert VECTORS["price"] == PRICE
    assert VECTORS["circuit_price"] == bytes([5, 12]) + circuit + PRICE
    paid = offer + first_proof(offer)
    assert VECTORS["circuit_paid_offer"] == bytes([5, 13]) + circuit + b"\1" + paid
    assert VECTORS["command_price"] == bytes([17]) + PRICE
    assert VECTORS["command_paid_offer"] == bytes([18]) + paid


def test_sessions() -> None:
    hello = (1 << 29).to_bytes(4) + b"\x66" * 97
    assert VECTORS["session_price"] == (6 << 29).to_bytes(4) + PRICE
    assert VECTORS["session_paid_hello"] == (7 << 29).to_bytes(4) + first_proof(hello) + hello


def test_storage() -> None:
    payer, room = b"\x55" * 32, (800).to_bytes(4)
    assert VECTORS["storage_price"] == b"\6" + room + PRICE
    assert VECTORS["storage_payment"] == b"\7" + payer + room + first_proof(payer)
    assert VECTORS["storage_stored_at"] == bytes([0, 10]) + (1_800_000_000).to_bytes(8)
