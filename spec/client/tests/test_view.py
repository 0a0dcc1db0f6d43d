"""Works out view.json from view.md."""

from orthant_client.codec import hash_parts
from support import load, unhex

VECTORS = load("view")
CONTACT, PROFILE = unhex(VECTORS["contact"]), unhex(VECTORS["profile"])
CARD = CONTACT + b"\0\1" + PROFILE
HASH = hash_parts("orthant v2 card", CARD)[:16]
LONG_ROLL = sorted([HASH] + [bytes([byte]) * 16 for byte in range(78)])


def bucket(number: int) -> list[bytes]:
    return [hashed for hashed in LONG_ROLL if hashed[0] >> 2 == number]


def test_card() -> None:
    assert (CARD.hex(), HASH.hex()) == (VECTORS["card"], VECTORS["card_hash"])


def test_messages() -> None:
    summary = [hash_parts("orthant v2 bucket", b"".join(bucket(n)))[:16] for n in range(64)]
    whole, start = b"\xff" * 8 + bytes(8), (6 << 56).to_bytes(8)
    part = (0b110).to_bytes(8) + start
    in_part = [hashed for hashed in bucket(1) + bucket(2) if hashed[:8] >= start]
    messages: list[list[int | bytes]] = [
        [6, 0, bytes(8), 1, PROFILE],
        [6, 1, PROFILE[-64:-56], 0],
        [7],
        [10, whole, 0, 1, 1, HASH],
        [8, *summary],
        [9, part],
        [10, part, 0, 1, len(in_part), *in_part],
        [10, whole, 1, LONG_ROLL[77][:8], 0, 77, *LONG_ROLL[:77]],
        [11, 1, HASH],
        [12, 1, 1, CARD],
    ]
    made = [b"".join(bytes([it]) if isinstance(it, int) else it for it in m) for m in messages]
    assert [(b"\3" + message).hex() for message in made] == list(VECTORS["messages"].values())
