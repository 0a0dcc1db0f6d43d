//! Scoring of candidates for the secure tables (Olszak §8.1).

use zeroize::Zeroizing;

use crate::{Env, Id, Profile, Slot};

/// How the secure tables score candidates.
#[derive(Clone, Debug)]
pub struct SecureConfig {}

impl SecureConfig {
    /// The settings of `profile`.
    pub fn for_profile(_profile: Profile) -> Self {
        Self {}
    }
}

/// Scores candidates under a secret. A lower score wins.
pub struct Scorer {
    secret: Zeroizing<[u8; 16]>,
}

impl Scorer {
    /// A scorer with a fresh secret.
    pub fn new(env: &mut Env, _config: SecureConfig) -> Self {
        Self {
            secret: Zeroizing::new(env.random_bytes()),
        }
    }

    /// The score of `candidate` for `slot`.
    pub fn score(&mut self, _env: &mut Env, own: &Id, slot: Slot, candidate: &Id) -> u64 {
        self.rescore(own, slot, candidate, 0)
    }

    /// The score that a sitting peer has now.
    pub fn rescore(&self, own: &Id, slot: Slot, sitting: &Id, _stored: u64) -> u64 {
        let masked = sitting.to_u128()
            ^ u128::from_be_bytes(*self.secret) >> (4 * (32 - u32::from(slot.level()))).min(127);
        Id::from_u128(masked)
            .distance_squared(&slot.anchor(own))
            .to_bits()
    }
}

impl std::fmt::Debug for Scorer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Scorer(<hidden>)")
    }
}
