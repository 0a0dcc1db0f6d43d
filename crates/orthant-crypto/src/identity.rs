//! Ed25519 identities.

use std::fmt;

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use orthant_routing::Random;

use crate::{ExchangeSecret, Rejected, Secret, hash};

/// The secret key of a node, a service or a record's owner.
pub struct Identity {
    pub(crate) signing: SigningKey,
}

impl Identity {
    /// The identity with this Ed25519 seed.
    pub fn from_seed(seed: &Secret) -> Self {
        Self {
            signing: SigningKey::from_bytes(seed.expose()),
        }
    }

    /// A fresh identity. A relay's comes from `NetworkParams::generate_identity` instead.
    pub fn generate(rng: &mut Random) -> Self {
        Self::from_seed(&Secret::random(rng))
    }

    /// The seed, for a key file.
    pub fn seed(&self) -> Secret {
        Secret::new(self.signing.to_bytes())
    }

    /// The public key.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.signing.verifying_key().to_bytes())
    }

    /// An identity for `name` that no one can link to this one without its seed.
    pub fn derive(&self, name: &[u8]) -> Self {
        Self::from_seed(&self.seed().derive("orthant v1 named identity", name))
    }

    /// The key pair that a relay's contact names as its link key.
    pub fn link_secret(&self) -> ExchangeSecret {
        ExchangeSecret::new(&self.seed().derive("orthant v1 link key", &[]))
    }

    /// This same key on the Montgomery curve, for peers who know only the public key.
    pub fn exchange_secret(&self) -> ExchangeSecret {
        ExchangeSecret::new(&Secret::new(self.signing.to_scalar_bytes()))
    }

    /// Signs the [`hash`] of `parts`, so that no signature holds in another context.
    pub fn sign(&self, context: &'static str, parts: &[&[u8]]) -> [u8; 64] {
        self.sign_raw(&hash(context, parts))
    }

    /// Signs `message` unhashed, for TLS. Its inputs are over 32 bytes, so none can pass for a [`sign`](Self::sign) hash.
    pub fn sign_raw(&self, message: &[u8]) -> [u8; 64] {
        self.signing.sign(message).to_bytes()
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Identity(<hidden>)")
    }
}

/// An Ed25519 public key. Whether it is a usable point is checked on each use.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PublicKey(pub [u8; 32]);

impl PublicKey {
    /// Whether the bytes are the canonical form of a point of the prime-order group.
    pub fn is_valid(&self) -> bool {
        self.point().is_ok_and(|key| {
            let point = key.to_edwards();
            point.is_torsion_free() && point.compress().0 == self.0
        })
    }

    /// Checks a signature from [`Identity::sign`].
    pub fn verify(
        &self,
        context: &'static str,
        parts: &[&[u8]],
        signature: &[u8; 64],
    ) -> Result<(), Rejected> {
        self.verify_raw(&hash(context, parts), signature)
    }

    /// Checks a signature from [`Identity::sign_raw`].
    pub fn verify_raw(&self, message: &[u8], signature: &[u8; 64]) -> Result<(), Rejected> {
        self.point()?
            .verify_strict(message, &Signature::from_bytes(signature))
            .map_err(|_| Rejected)
    }

    /// The public half of [`Identity::exchange_secret`].
    pub fn exchange_key(&self) -> Result<[u8; 32], Rejected> {
        Ok(self.point()?.to_montgomery().to_bytes())
    }

    pub(crate) fn point(&self) -> Result<VerifyingKey, Rejected> {
        VerifyingKey::from_bytes(&self.0)
            .ok()
            .filter(|key| !key.is_weak())
            .ok_or(Rejected)
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PublicKey(<hidden>)")
    }
}
