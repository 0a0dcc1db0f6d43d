//! The offer and the answer that open links and hops in protocol 2: Noise with ML-KEM-768.
//!
//! The offer carries a fresh ML-KEM key. The secret that the answer encapsulates becomes Noise's
//! pre-shared key, so all that follows stays secret while either X25519 or ML-KEM holds.
//!
//! The responder signs both messages with its identity. The keys that speak for a relay thus last one
//! handshake, no clock has to say when they expire, and a stolen link key is not enough to pose as it.

use orthant_routing::Random;
use orthant_wire::{HybridOffer, KEM_CIPHERTEXT_LEN};

use crate::kem::encapsulate;
use crate::{Handshake, HandshakeKeys, Identity, KemSecret, Pattern, PublicKey, Rejected, Secret};

const ANSWER_CONTEXT: &str = "orthant v2 answer";

/// An initiator that waits for its answer.
pub struct HybridInitiator {
    noise: Handshake,
    kem: KemSecret,
    prologue: Vec<u8>,
    psk: Secret,
    offer: Box<HybridOffer>,
}

impl HybridInitiator {
    /// Makes the offer. Fails if the responder's static key is of low order.
    pub fn new(
        rng: &mut Random,
        pattern: Pattern,
        keys: HandshakeKeys<'_>,
        kem: KemSecret,
    ) -> Result<Self, Rejected> {
        let mut noise = Handshake::initiator(rng, pattern, keys);
        let offer = noise.write(&kem.public())?;
        Ok(Self {
            noise,
            kem,
            prologue: keys.prologue.to_vec(),
            psk: Secret::new(*keys.psk_bytes()),
            offer: offer.try_into().map_err(|_| Rejected)?,
        })
    }

    /// The first message.
    pub fn offer(&self) -> &HybridOffer {
        &self.offer
    }

    /// The payload of an answer that `responder` signed. After a failure another can be tried.
    pub fn read(&mut self, responder: &PublicKey, answer: &[u8]) -> Result<Vec<u8>, Rejected> {
        let (signed, signature) = answer.split_last_chunk().ok_or(Rejected)?;
        let parts = [&self.prologue, &self.offer[..], signed];
        responder.verify(ANSWER_CONTEXT, &parts, signature)?;
        let (ciphertext, message) = signed
            .split_first_chunk::<KEM_CIPHERTEXT_LEN>()
            .ok_or(Rejected)?;
        let shared = self.kem.decapsulate(ciphertext)?;
        let psk = hybrid_psk(&shared, self.psk.expose());
        self.noise.with_psk2(&psk, |noise| noise.read(message))
    }

    /// The Noise handshake, to go on with once the answer is read.
    pub fn into_noise(self) -> Handshake {
        self.noise
    }
}

/// Answers an offer as `identity`. Returns the Noise handshake, to go on with, and the answer.
pub fn answer_offer(
    rng: &mut Random,
    pattern: Pattern,
    keys: HandshakeKeys<'_>,
    identity: &Identity,
    offer: &HybridOffer,
    payload: &[u8],
) -> Result<(Handshake, Vec<u8>), Rejected> {
    let mut noise = Handshake::responder(rng, pattern, keys);
    let (shared, mut answer) = encapsulate(&noise.read(offer)?)?;
    let psk = hybrid_psk(&shared, keys.psk_bytes());
    answer.extend(noise.with_psk2(&psk, |noise| noise.write(payload))?);
    answer.extend(identity.sign(ANSWER_CONTEXT, &[keys.prologue, offer, &answer]));
    Ok((noise, answer))
}

fn hybrid_psk(shared: &Secret, network_psk: &[u8; 32]) -> Secret {
    shared.derive("orthant v2 hybrid psk", network_psk)
}
