//! X25519.

use curve25519_dalek::MontgomeryPoint;
use orthant_routing::Random;
use x25519_dalek::{PublicKey, StaticSecret};

use crate::{Rejected, Secret};

/// Whether every exchange with this public key fails: eight times the point is the identity.
pub fn is_low_order(public: &[u8; 32]) -> bool {
    let eight = [true, false, false, false];
    MontgomeryPoint(*public).mul_bits_be(eight.into_iter()).0 == [0; 32]
}

/// An X25519 secret and its public key, erased when dropped.
pub struct ExchangeSecret {
    secret: StaticSecret,
    public: [u8; 32],
}

impl ExchangeSecret {
    /// The key pair whose scalar is `secret`, clamped.
    pub fn new(secret: &Secret) -> Self {
        let secret = StaticSecret::from(*secret.expose());
        Self {
            public: PublicKey::from(&secret).to_bytes(),
            secret,
        }
    }

    /// A fresh key pair.
    pub fn random(rng: &mut Random) -> Self {
        Self::new(&Secret::random(rng))
    }

    /// The public key.
    pub fn public(&self) -> &[u8; 32] {
        &self.public
    }

    /// The raw shared secret; derive keys from it. A low-order `theirs` is refused.
    pub fn agree(&self, theirs: &[u8; 32]) -> Result<Secret, Rejected> {
        let shared = self.secret.diffie_hellman(&PublicKey::from(*theirs));
        shared
            .was_contributory()
            .then(|| Secret::new(shared.to_bytes()))
            .ok_or(Rejected)
    }

    pub(crate) fn expose(&self) -> &[u8; 32] {
        self.secret.as_bytes()
    }
}
