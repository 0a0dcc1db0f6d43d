//! The handshake between a circuit's owner and one of its relays: X25519 and ML-KEM-768, signed by the relay.

use orthant_crypto::{
    HandshakeKeys, HybridInitiator, Identity, KemSecret, NetworkParams, Pattern, PublicKey,
    Rejected, TransportKeys, answer_offer,
};
use orthant_routing::Random;
use orthant_wire::circuit::HopAnswer;
use orthant_wire::{Contact, HybridOffer};

/// What both ends must agree on. With the relay's identity in it, no other relay can read the offer.
pub(crate) fn prologue(network: &NetworkParams, relay: &PublicKey) -> Vec<u8> {
    [&b"orthant v2 hop"[..], network.id(), &relay.0].concat()
}

/// The owner's side, from its offer until the answer.
pub struct HopOffer {
    relay: PublicKey,
    handshake: HybridInitiator,
}

impl HopOffer {
    /// An offer to `relay`. `kem` must be fresh.
    pub fn new(
        rng: &mut Random,
        network: &NetworkParams,
        relay: &Contact,
        kem: KemSecret,
    ) -> Result<Self, Rejected> {
        let relay = PublicKey(relay.body().key);
        let keys = HandshakeKeys {
            prologue: &prologue(network, &relay),
            ..HandshakeKeys::default()
        };
        let handshake = HybridInitiator::new(rng, Pattern::NnPsk2, keys, kem)?;
        Ok(Self { relay, handshake })
    }

    /// What is sent.
    pub fn bytes(&self) -> Box<HybridOffer> {
        Box::new(*self.handshake.offer())
    }

    /// Whether this is the relay's answer. After any other, the right one can still be read.
    pub fn read(&mut self, answer: &HopAnswer) -> bool {
        self.handshake.read(&self.relay, answer).is_ok()
    }

    /// The hop's keys, once its answer is read.
    pub fn finish(self) -> Result<TransportKeys, Rejected> {
        self.handshake.into_noise().finish()
    }
}

/// The relay's side: the hop's keys, and the answer.
pub(crate) fn answer(
    rng: &mut Random,
    network: &NetworkParams,
    identity: &Identity,
    offer: &HybridOffer,
) -> Result<(TransportKeys, Box<HopAnswer>), Rejected> {
    let keys = HandshakeKeys {
        prologue: &prologue(network, &identity.public()),
        ..HandshakeKeys::default()
    };
    let (handshake, answer) = answer_offer(rng, Pattern::NnPsk2, keys, identity, offer, &[])?;
    Ok((
        handshake.finish()?,
        answer.try_into().map_err(|_| Rejected)?,
    ))
}
