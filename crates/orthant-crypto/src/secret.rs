//! Symmetric secrets, hashing and key derivation, all on BLAKE3.

use std::fmt;

use orthant_routing::Random;
use rand::Rng;
use zeroize::Zeroizing;

/// BLAKE3 in key-derivation mode over `parts`, each behind its 32-bit big-endian length.
///
/// `context` is a constant of the form `"orthant v<protocol> <purpose>"`.
pub fn hash(context: &'static str, parts: &[&[u8]]) -> [u8; 32] {
    let mut hasher = Zeroizing::new(blake3::Hasher::new_derive_key(context));
    for part in parts {
        hasher
            .update(&(part.len() as u32).to_be_bytes())
            .update(part);
    }
    hasher.finalize().into()
}

/// Compares in a time that depends on the lengths alone.
pub fn same_bytes(a: &[u8], b: &[u8]) -> bool {
    aws_lc_rs::constant_time::verify_slices_are_equal(a, b).is_ok()
}

/// 32 secret bytes, erased when dropped.
pub struct Secret(Zeroizing<[u8; 32]>);

impl Secret {
    /// Takes over `bytes`.
    pub fn new(bytes: [u8; 32]) -> Self {
        Self(Zeroizing::new(bytes))
    }

    /// A fresh secret.
    pub fn random(rng: &mut Random) -> Self {
        let mut secret = Self::new([0; 32]);
        rng.fill_bytes(secret.0.as_mut());
        secret
    }

    /// The bytes, for a cipher or a key file.
    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// An independent secret: [`hash`] of this one and `label`.
    pub fn derive(&self, context: &'static str, label: &[u8]) -> Self {
        Self::new(hash(context, &[self.expose(), label]))
    }

    /// The first `N` bytes of keyed BLAKE3 over `input`: a MAC, or a mask.
    pub fn mac<const N: usize>(&self, input: &[u8]) -> [u8; N] {
        let mut output = [0; N];
        if N <= blake3::OUT_LEN {
            // Several times faster than setting up a hasher, and this runs for every cell.
            output.copy_from_slice(&blake3::keyed_hash(self.expose(), input).as_bytes()[..N]);
        } else {
            let mut hasher = Zeroizing::new(blake3::Hasher::new_keyed(self.expose()));
            hasher.update(input).finalize_xof().fill(&mut output);
        }
        output
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(<hidden>)")
    }
}
