"""Works out circuits.json from circuits.md."""

from nacl import bindings as sodium

from orthant_client.codec import hash_parts, mac
from support import Initiator, decrypt, encrypt, load, unhex

VECTORS = load("circuits")
INPUTS = {name: unhex(value) for name, value in VECTORS["inputs"].items()}
COMMAND = b"\x0d" + INPUTS["payload"]
BODY = (len(COMMAND).to_bytes(2) + COMMAND).ljust(1278, b"\0")
END = 1 << 31


def xor(a: bytes, b: bytes) -> bytes:
    return bytes(x ^ y for x, y in zip(a, b, strict=True))


class Keys:
    """Those of one hop in one direction."""

    def __init__(self, key: str) -> None:
        self.cipher_key = hash_parts("orthant v1 hop cipher", unhex(key), b"")
        self.mask_key = hash_parts("orthant v1 hop masks", unhex(key), b"")

    def mask(self, n: int) -> bytes:
        first, second = n.to_bytes(4) + b"\0", n.to_bytes(4) + b"\1"
        return mac(self.mask_key, first, 32) + mac(self.mask_key, second, 28)

    def encrypt(self, n: int, associated: bytes, body: bytes) -> tuple[bytes, bytes]:
        """The slot and the body."""
        sealed = encrypt(self.cipher_key, n, associated, body)
        tag = sealed[-16:]
        return xor(n.to_bytes(4), mac(self.mask_key, tag, 4)) + tag, sealed[:-16]

    def counter(self, header: bytes) -> int:
        return int.from_bytes(xor(header[:4], mac(self.mask_key, header[4:20], 4)))

    def pop(self, header: bytes, n: int) -> bytes:
        return xor(header[20:] + bytes(20), self.mask(n))

    def push(self, slot: bytes, header: bytes, n: int) -> bytes:
        return slot + xor(header, self.mask(n))[:40]


def cells(name: str, kind: int) -> list[tuple[bytes, bytes]]:
    messages = [unhex(message) for message in VECTORS[name]]
    assert [message[:6] for message in messages] == [bytes([5, kind]) + INPUTS["circuit_id"]] * 3
    return [(message[6:66], message[66:]) for message in messages]


def test_each_handshake_gives_its_keys() -> None:
    for hop in VECTORS["hops"]:
        link_secret = hash_parts("orthant v1 link key", unhex(hop["relay_seed"]), b"")
        owner = Initiator(
            b"orthant v1 hop" + INPUTS["network_id"],
            unhex(hop["owner_ephemeral_secret"]),
            sodium.crypto_scalarmult_base(link_secret),
        )
        assert owner.write(b"").hex() == hop["offer"]
        assert owner.read(unhex(hop["answer"])) == b""
        assert owner.split() == (unhex(hop["forward_key"]), unhex(hop["backward_key"]))


def test_a_forward_cell_is_peeled_and_can_be_made_again() -> None:
    hops = [Keys(hop["forward_key"]) for hop in VECTORS["hops"]]
    links = cells("data_as_sent_by_the_owner_hop_1_and_hop_2", 3)
    (header, body), counters = links[0], []
    for keys, arrived in zip(hops, links, strict=True):
        assert (header, body) == arrived
        counters.append(n := keys.counter(header))
        body = decrypt(keys.cipher_key, n, header[20:], body + header[4:20])
        header = keys.pop(header, n)
    assert (body, [n >= END for n in counters]) == (BODY, [False, False, True])

    # After two pops, all that is left of the owner's random header is overwritten by a slot.
    header = hops[1].pop(hops[0].pop(bytes(60), counters[0]), counters[1])
    for hop in (2, 1, 0):
        if hop < 2:
            header = hops[hop].push(bytes(20), header, counters[hop])
        slot, body = hops[hop].encrypt(counters[hop], header[20:], body)
        header = slot + header[20:]
    assert (header, body) == links[0]


def test_a_backward_cell_is_wrapped_by_each_hop() -> None:
    hops = [Keys(hop["backward_key"]) for hop in reversed(VECTORS["hops"])]
    header, body = bytes(60), BODY
    for keys, sent in zip(hops, cells("data_as_sent_by_hop_3_hop_2_and_hop_1", 4), strict=True):
        n = keys.counter(sent[0])
        assert (n >= END) == (keys is hops[0])
        slot, body = keys.encrypt(n, header, body)
        header = keys.push(slot, header, n)
        assert (header, body) == sent


def laid_out(first: bytes, table: dict[str, tuple[int, str]]) -> dict[str, str]:
    return {
        name: (first + bytes([kind]) + b"".join(INPUTS[field] for field in fields.split())).hex()
        for name, (kind, fields) in table.items()
    }


def test_messages() -> None:
    table = {
        "Create": (1, "circuit_id handshake"),
        "Created": (2, "circuit_id handshake"),
        "Close": (5, "circuit_id"),
        "Closed": (6, "circuit_id"),
        "ToGateway": (7, "flow_id token payload"),
        "FromGateway": (8, "flow_id payload"),
        "GatewayGone": (9, "flow_id"),
    }
    assert VECTORS["messages"] == laid_out(b"\5", table)


def test_commands() -> None:
    table = {
        "Extend": (1, "contact handshake"),
        "Extended": (2, "handshake"),
        "ExtendFailed": (3, ""),
        "Ping": (4, ""),
        "Pong": (5, ""),
        "Tunnel": (6, "payload"),
        "Listen": (7, ""),
        "Listening": (8, "token"),
        "Flow": (9, "flow_id payload"),
        "Attach": (10, "contact token"),
        "Attached": (11, ""),
        "Detached": (12, ""),
        "Data": (13, "payload"),
    }
    assert VECTORS["commands"] == laid_out(b"", table)
