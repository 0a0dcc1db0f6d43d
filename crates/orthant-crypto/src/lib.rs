//! Identities, signed contacts, key derivation, the AEAD and proof of work.
//!
//! Internal to Orthant: only the `orthant` crate has a stable API.

#![forbid(unsafe_code)]

mod aead;
mod blinding;
mod exchange;
mod hybrid;
mod identity;
mod kem;
mod network;
mod noise;
mod puzzle;
mod replay;
mod secret;
#[cfg(test)]
mod tests;
mod toll;

pub use aead::{CellKey, SEAL_OVERHEAD, TAG_LEN, open, seal};
pub use blinding::BlindedIdentity;
pub use exchange::{ExchangeSecret, is_low_order};
pub use hybrid::{HybridInitiator, answer_offer};
pub use identity::{Identity, PublicKey};
pub use kem::KemSecret;
pub use network::{MAX_PUZZLE_BITS, NetworkParams, key_id};
pub use noise::{Handshake, HandshakeKeys, Pattern, TransportKeys, is_marked};
pub use puzzle::{MAX_EFFORT, Puzzle};
pub use replay::ReplayWindow;
pub use secret::{Secret, hash, same_bytes};
pub use toll::Toll;

/// A key, tag, signature or handshake message did not check out. Which, is kept from the sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a cryptographic check failed")]
pub struct Rejected;
