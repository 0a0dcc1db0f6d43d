"""Works out circuits-hybrid.json from circuits.md."""

from nacl.signing import SigningKey
from noise.connection import Keypair

from orthant_client.handshake import Hybrid
from support import load, recorded_kem, unhex

VECTORS = load("circuits-hybrid")


def test_the_handshake_gives_its_keys() -> None:
    key = bytes(SigningKey(unhex(VECTORS["relay_seed"])).verify_key)
    prologue = b"orthant v2 hop" + unhex(VECTORS["network_id"]) + key
    owner = Hybrid("NNpsk2", prologue, bytes(32), recorded_kem(VECTORS))
    ephemeral = unhex(VECTORS["owner_ephemeral_secret"])
    owner.noise.set_keypair_from_private_bytes(Keypair.EPHEMERAL, ephemeral)
    owner.start()
    assert owner.offer.hex() == VECTORS["offer"]
    assert owner.read(key, unhex(VECTORS["answer"])) == b""
    assert owner.split() == (unhex(VECTORS["forward_key"]), unhex(VECTORS["backward_key"]))


def test_messages_and_commands() -> None:
    circuit, offer, answer = VECTORS["circuit_id"], VECTORS["offer"], VECTORS["answer"]
    assert VECTORS["messages"] == {
        "Offer": f"050a{circuit}01{offer}",
        "Answer": f"050b{circuit}{answer}",
    }
    assert VECTORS["commands"] == {
        "NextHop": f"0e{VECTORS['contact']}",
        "Offer": f"0f{offer}",
        "Answer": f"10{answer}",
        "Count": f"18{7:08x}",
        "Counted": f"19{7:08x}{6:08x}{300:08x}",
    }
