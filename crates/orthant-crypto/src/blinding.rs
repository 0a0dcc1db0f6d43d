//! Key blinding: a key for each label that only those who know the original can recognise.

use curve25519_dalek::Scalar;
use ed25519_dalek::VerifyingKey;
use ed25519_dalek::hazmat::{ExpandedSecretKey, raw_sign};
use sha2::Sha512;

use crate::{Identity, PublicKey, Rejected, hash};

/// Signs for a blinded public key. The signatures are ordinary Ed25519 ones.
pub struct BlindedIdentity {
    secret: ExpandedSecretKey,
    public: VerifyingKey,
}

impl BlindedIdentity {
    /// The blinded public key.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.public.to_bytes())
    }

    /// As [`Identity::sign`].
    pub fn sign(&self, context: &'static str, parts: &[&[u8]]) -> [u8; 64] {
        raw_sign::<Sha512>(&self.secret, &hash(context, parts), &self.public).to_bytes()
    }
}

impl Identity {
    /// The signer for `self.public().blind(label)`.
    pub fn blind(&self, label: &[u8]) -> BlindedIdentity {
        let secret = ExpandedSecretKey {
            scalar: self.signing.to_scalar() * factor(&self.public(), label),
            // Each blinded key has its own nonce prefix, since a nonce used under two of them would reveal the secret.
            hash_prefix: *self
                .seed()
                .derive("orthant v1 blinded nonce key", label)
                .expose(),
        };
        BlindedIdentity {
            public: VerifyingKey::from(&secret),
            secret,
        }
    }
}

impl PublicKey {
    /// This key blinded with `label`.
    pub fn blind(&self, label: &[u8]) -> Result<Self, Rejected> {
        let point = self.point()?.to_edwards() * factor(self, label);
        Ok(Self(point.compress().0))
    }
}

fn factor(key: &PublicKey, label: &[u8]) -> Scalar {
    let mut wide = [0; 64];
    for (half, bytes) in (0..).zip(wide.chunks_mut(32)) {
        bytes.copy_from_slice(&hash(
            "orthant v1 blinding factor",
            &[&key.0, label, &[half]],
        ));
    }
    Scalar::from_bytes_mod_order_wide(&wide)
}
