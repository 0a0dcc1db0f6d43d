//! The hop handshake of protocol 1, on X25519 alone, and when it is used. Only floor 1 needs it.

use orthant_crypto::{
    ExchangeSecret, Handshake, HandshakeKeys, NetworkParams, Pattern, Rejected, TransportKeys,
};
use orthant_routing::Random;
use orthant_wire::Contact;
use orthant_wire::circuit::HopHandshake;

use crate::Relays;

const PROTOCOL: u8 = 1;

/// Whether the network's floor lets a hop be classical.
pub(crate) fn is_allowed(network: &NetworkParams) -> bool {
    network.min_protocol() <= PROTOCOL
}

/// Which hops of `path` must be classical. A hybrid one needs protocol 2 of its own relay, and of the
/// one before, which passes the offer on. Above floor 1 the profiles are not asked.
pub(crate) fn hops_of(path: &[Contact], network: &NetworkParams, relays: &dyn Relays) -> Vec<bool> {
    let is_old = |relay: &Contact| {
        let profile = relays.profile(&relay.id());
        !profile.is_some_and(|profile| profile.speaks(PROTOCOL + 1))
    };
    let involved = |hop: usize| &path[hop.saturating_sub(1)..=hop];
    (0..path.len())
        .map(|hop| is_allowed(network) && involved(hop).iter().any(is_old))
        .collect()
}

pub(crate) fn prologue(network: &NetworkParams) -> Vec<u8> {
    [b"orthant v1 hop", &network.id()[..]].concat()
}

/// The owner's side, from its offer until the answer.
pub(crate) struct ClassicalOffer {
    handshake: Handshake,
    offer: HopHandshake,
}

impl ClassicalOffer {
    /// An offer to `relay`. Fails if its link key is of low order.
    pub(crate) fn new(
        rng: &mut Random,
        network: &NetworkParams,
        relay: &Contact,
    ) -> Result<Self, Rejected> {
        let keys = HandshakeKeys {
            prologue: &prologue(network),
            remote: Some(&relay.body().link_key),
            ..HandshakeKeys::default()
        };
        let mut handshake = Handshake::initiator(rng, Pattern::Nk, keys);
        let offer = handshake.write(&[])?.try_into().map_err(|_| Rejected)?;
        Ok(Self { handshake, offer })
    }

    /// What is sent.
    pub(crate) fn bytes(&self) -> HopHandshake {
        self.offer
    }

    /// Whether this is the relay's answer. After any other, the right one can still be read.
    pub(crate) fn read(&mut self, answer: &HopHandshake) -> bool {
        self.handshake.read(answer).is_ok()
    }

    /// The hop's keys, once its answer is read.
    pub(crate) fn finish(self) -> Result<TransportKeys, Rejected> {
        self.handshake.finish()
    }
}

/// The relay's side: the hop's keys, and the answer.
pub(crate) fn answer(
    rng: &mut Random,
    network: &NetworkParams,
    link_secret: &ExchangeSecret,
    offer: &HopHandshake,
) -> Result<(TransportKeys, HopHandshake), Rejected> {
    let keys = HandshakeKeys {
        prologue: &prologue(network),
        local: Some(link_secret),
        ..HandshakeKeys::default()
    };
    let mut handshake = Handshake::responder(rng, Pattern::Nk, keys);
    handshake.read(offer)?;
    let answer = handshake.write(&[])?.try_into().map_err(|_| Rejected)?;
    Ok((handshake.finish()?, answer))
}
