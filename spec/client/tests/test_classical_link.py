"""Works out link.json, whose handshake is that of protocol 1, from link.md."""

import hmac

from nacl.signing import SigningKey
from noise.connection import Keypair, NoiseConnection

from orthant_client.codec import hash_parts, mac
from orthant_client.link import Session
from orthant_client.network import Network
from support import load, unhex

INITIATION, RESPONSE, FINISH, COOKIE = range(1, 5)


class Handshake:
    """The initiator's side, with no socket."""

    def __init__(
        self, network: Network, key: bytes, link_key: bytes, index: bytes, static: bytes
    ) -> None:
        prologue = b"orthant link" + b"\1" + network.id + key
        self.index = index
        self.mac_key = hash_parts("orthant v1 link mac", prologue, link_key, network.psk)
        self.noise = NoiseConnection.from_name(b"Noise_XKpsk3_25519_AESGCM_BLAKE2s")
        self.noise.set_as_initiator()
        self.noise.set_prologue(prologue)
        self.noise.set_psks(network.psk)
        self.noise.set_keypair_from_private_bytes(Keypair.STATIC, static)
        self.noise.set_keypair_from_public_bytes(Keypair.REMOTE_STATIC, link_key)
        self.first_message = b""
        self.cookie = bytes(16)

    def initiation(self, attempt: int) -> bytes:
        if not self.first_message:
            self.noise.start_handshake()
            self.first_message = bytes(self.noise.write_message())
        header = bytes([INITIATION]) + self.index + bytes([attempt])
        return self._with_mac(header + self.first_message + self.cookie)

    def receive(self, datagram: bytes, hello: bytes = b"\0") -> tuple[bytes, Session] | None:
        """Keeps a cookie, or turns a response into the finish and the session."""
        if datagram[1:5] != self.index:
            return None
        if not hmac.compare_digest(datagram, self._with_mac(datagram[:-16])):
            return None
        if (datagram[0], len(datagram)) == (COOKIE, 37):
            self.cookie = datagram[5:21]
        if (datagram[0], len(datagram)) != (RESPONSE, 91):
            return None
        their_index = datagram[5:9]
        self.noise.read_message(datagram[9:-16])
        third = bytes(self.noise.write_message(hello.ljust(192, b"\0")))
        split = self.noise.noise_protocol
        session = Session(their_index, split.cipher_state_encrypt.k, split.cipher_state_decrypt.k)
        return self._with_mac(bytes([FINISH]) + their_index + third), session

    def _with_mac(self, datagram: bytes) -> bytes:
        return datagram + mac(self.mac_key, datagram, 16)


def test_link() -> None:
    vectors = load("link")
    ours, theirs = vectors["initiator"], vectors["responder"]
    network = Network(unhex(vectors["network_id"]), True, 0, unhex(vectors["psk"]))
    static = hash_parts("orthant v1 link key", unhex(ours["identity_seed"]), b"")
    key = bytes(SigningKey(unhex(theirs["identity_seed"])).verify_key)
    index = ours["index"].to_bytes(4)
    handshake = Handshake(network, key, unhex(theirs["link_key"]), index, static)
    ephemeral = unhex(ours["ephemeral_secret"])
    handshake.noise.set_keypair_from_private_bytes(Keypair.EPHEMERAL, ephemeral)

    assert handshake.initiation(0).hex() == vectors["initiation"]
    assert handshake.receive(unhex(vectors["cookie"])) is None
    assert handshake.initiation(0).hex() == vectors["initiation_with_cookie"]
    done = handshake.receive(unhex(vectors["response"]), b"\1" + unhex(ours["contact"]))
    assert done is not None
    finish, session = done
    assert finish.hex() == vectors["finish"]

    for case in vectors["initiator_to_responder"]:
        frame, datagram = unhex(case["frame"]), unhex(case["datagram"])
        assert session.seal(frame[0], frame[3:], len(datagram)) == datagram
    for case in vectors["responder_to_initiator"]:
        frame, datagram = unhex(case["frame"]), unhex(case["datagram"])
        assert session.open(datagram) == (frame[0], frame[3:])
        assert session.open(datagram) is None
