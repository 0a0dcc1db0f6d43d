"""Works out link-hybrid.json from link.md. The tests on real relays cover ML-KEM itself."""

import pytest
from nacl.signing import SigningKey
from noise.connection import Keypair

from orthant_client.codec import Invalid, hash_parts
from orthant_client.handshake import Handshake
from orthant_client.network import Network
from support import load, recorded_kem, unhex

VECTORS = load("link-hybrid")
OURS, THEIRS = VECTORS["initiator"], VECTORS["responder"]


def dial() -> Handshake:
    handshake = Handshake(
        Network(unhex(VECTORS["network_id"]), True, 0, unhex(VECTORS["psk"])),
        unhex(THEIRS["public_key"]),
        unhex(THEIRS["link_key"]),
        OURS["index"].to_bytes(4),
        hash_parts("orthant v1 link key", unhex(OURS["identity_seed"]), b""),
        recorded_kem(VECTORS),
    )
    ephemeral = unhex(OURS["ephemeral_secret"])
    handshake.hybrid.noise.set_keypair_from_private_bytes(Keypair.EPHEMERAL, ephemeral)
    return handshake


def test_the_handshake_gives_its_datagrams_and_keys() -> None:
    handshake = dial()
    assert [half.hex() for half in handshake.offer(0)] == VECTORS["offer_datagrams"]
    assert [handshake.receive(unhex(half)) for half in VECTORS["answer_datagrams"]] == [False, True]
    transcript = handshake.hybrid.noise.noise_protocol.symmetric_state.h
    digest = hash_parts("orthant v2 introduction", transcript)
    signature = SigningKey(unhex(OURS["identity_seed"])).sign(digest).signature
    assert handshake.confirm(b"\1" + unhex(OURS["contact"]), signature).hex() == VECTORS["confirm"]
    keys = VECTORS["initiator_to_responder_key"], VECTORS["responder_to_initiator_key"]
    assert handshake.hybrid.split() == tuple(map(unhex, keys))


def test_the_knock_is_marked() -> None:
    for knock in unhex(VECTORS["knock"]), dial().knock(0):
        assert (len(knock), knock[:6], knock[37] >> 7) == (86, b"\1\1\2\3\4\0", 1)


def test_an_answer_under_another_identity_is_refused() -> None:
    handshake = dial()
    handshake.offer(0)
    with pytest.raises(Invalid):
        handshake.hybrid.read(bytes(SigningKey(bytes(32)).verify_key), unhex(VECTORS["answer"]))
