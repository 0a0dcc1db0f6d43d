//! X25519.

use orthant_routing::Random;
use x25519_dalek::{PublicKey, StaticSecret};

use crate::{Rejected, Secret};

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
