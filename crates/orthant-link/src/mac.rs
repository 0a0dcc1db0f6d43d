//! The cheap MAC on handshake datagrams, which keeps a relay silent toward strangers.

use orthant_crypto::{NetworkParams, Secret, hash, same_bytes};
use orthant_wire::Codec;
use orthant_wire::datagram::MAC_LEN;

/// What both sides of a handshake must agree on.
///
/// It holds the responder's identity key, since anyone can sign a contact that names another's link key.
pub(crate) fn prologue(network: &NetworkParams, protocol: u8, responder: &[u8; 32]) -> Vec<u8> {
    [&b"orthant link"[..], &[protocol], network.id(), responder].concat()
}

/// Known to whoever has the network file and the responder's contact. It guards every handshake
/// datagram, and is the same in each protocol.
pub(crate) struct MacKey(Secret);

impl MacKey {
    pub(crate) fn new(network: &NetworkParams, key: &[u8; 32], link_key: &[u8; 32]) -> Self {
        let psk = network.psk().map_or(&[0; 32], Secret::expose);
        Self(Secret::new(hash(
            "orthant v1 link mac",
            &[&prologue(network, 1, key), link_key, psk],
        )))
    }

    /// The datagram for `packet`.
    pub(crate) fn stamp(&self, packet: &impl Codec) -> Vec<u8> {
        let mut datagram = packet.encode();
        let mac: [u8; MAC_LEN] = self.0.mac(&datagram);
        datagram.extend_from_slice(&mac);
        datagram
    }

    pub(crate) fn accepts(&self, stamped: &Stamped<'_>) -> bool {
        same_bytes(&self.0.mac::<MAC_LEN>(stamped.body), stamped.mac)
    }
}

/// A handshake datagram whose MAC is still to be checked.
pub(crate) struct Stamped<'a> {
    pub body: &'a [u8],
    pub mac: &'a [u8; MAC_LEN],
}

impl<'a> Stamped<'a> {
    pub(crate) fn split(datagram: &'a [u8]) -> Option<Self> {
        datagram
            .split_last_chunk()
            .map(|(body, mac)| Self { body, mac })
    }
}
