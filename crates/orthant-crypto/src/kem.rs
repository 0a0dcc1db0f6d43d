//! ML-KEM-768 (FIPS 203), from AWS-LC.
//!
//! AWS-LC draws these keys and ciphertexts from its own generator. They are the only bytes of a run
//! that a seed does not replay, and no decision depends on them.

use aws_lc_rs::kem::{DecapsulationKey, EncapsulationKey, ML_KEM_768};
use orthant_wire::{KEM_CIPHERTEXT_LEN, KEM_KEY_LEN};
use zeroize::Zeroizing;

use crate::{Rejected, Secret};

/// Where FIPS 203 puts the public key within the secret one.
const PUBLIC_KEY_AT: usize = 1152;

/// A key pair for one handshake. AWS-LC erases it when it is dropped.
pub struct KemSecret(DecapsulationKey);

impl KemSecret {
    /// A fresh key pair.
    pub fn generate() -> Self {
        Self(DecapsulationKey::generate(&ML_KEM_768).expect("AWS-LC has ML-KEM-768"))
    }

    /// The key pair that [`to_bytes`](Self::to_bytes) gave, to check test vectors with.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Rejected> {
        DecapsulationKey::new(&ML_KEM_768, bytes)
            .map(Self)
            .map_err(|_| Rejected)
    }

    /// The decapsulation key, as FIPS 203 encodes it.
    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        let bytes = self.0.key_bytes().expect("a key pair has its secret");
        Zeroizing::new(bytes.as_ref().to_vec())
    }

    /// The encapsulation key.
    pub fn public(&self) -> Vec<u8> {
        self.to_bytes()[PUBLIC_KEY_AT..][..KEM_KEY_LEN].to_vec()
    }

    /// The secret in `ciphertext`. An altered one gives another secret, and no error.
    pub fn decapsulate(&self, ciphertext: &[u8; KEM_CIPHERTEXT_LEN]) -> Result<Secret, Rejected> {
        let shared = self.0.decapsulate(ciphertext[..].into());
        secret(shared.map_err(|_| Rejected)?.as_ref())
    }
}

/// A fresh secret, and the ciphertext that carries it to the owner of `public`.
pub(crate) fn encapsulate(public: &[u8]) -> Result<(Secret, Vec<u8>), Rejected> {
    let key = EncapsulationKey::new(&ML_KEM_768, public).map_err(|_| Rejected)?;
    let (ciphertext, shared) = key.encapsulate().map_err(|_| Rejected)?;
    Ok((secret(shared.as_ref())?, ciphertext.as_ref().to_vec()))
}

fn secret(bytes: &[u8]) -> Result<Secret, Rejected> {
    bytes.try_into().map(Secret::new).map_err(|_| Rejected)
}
