//! The two AEADs: AES-256-GCM for cells, XChaCha20-Poly1305 for what is stored or has no counter.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use orthant_routing::Random;
use rand::RngExt;

use crate::{Rejected, Secret};

/// The length of an authentication tag.
pub const TAG_LEN: usize = 16;
const NONCE_LEN: usize = 24;
/// How much longer [`seal`] makes a message.
pub const SEAL_OVERHEAD: usize = NONCE_LEN + TAG_LEN;

/// Encrypts one direction's cells in place. AWS-LC erases the key when it is dropped.
pub struct CellKey(LessSafeKey);

impl CellKey {
    /// The cipher under `secret`.
    pub fn new(secret: &Secret) -> Self {
        let key =
            UnboundKey::new(&AES_256_GCM, secret.expose()).expect("32 bytes are an AES-256 key");
        Self(LessSafeKey::new(key))
    }

    /// Encrypts `cell` and returns its tag. A `counter` must never repeat under one key.
    pub fn seal(&self, counter: u64, associated: &[u8], cell: &mut [u8]) -> [u8; TAG_LEN] {
        let sealed = self
            .0
            .seal_in_place_separate_tag(nonce(counter), Aad::from(associated), cell);
        let mut tag = [0; TAG_LEN];
        tag.copy_from_slice(
            sealed
                .expect("a cell is far below GCM's length limit")
                .as_ref(),
        );
        tag
    }

    /// Decrypts `cell`, which holds garbage after a failure.
    pub fn open(
        &self,
        counter: u64,
        associated: &[u8],
        cell: &mut [u8],
        tag: &[u8],
    ) -> Result<(), Rejected> {
        let opened =
            self.0
                .open_in_place_separate_tag(nonce(counter), Aad::from(associated), tag, cell);
        opened.map(drop).map_err(|_| Rejected)
    }
}

/// Four zero bytes, then the counter, big-endian: as in Noise's `AESGCM`.
fn nonce(counter: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[4..].copy_from_slice(&counter.to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}

/// A random nonce, then `plaintext` under XChaCha20-Poly1305.
pub fn seal(rng: &mut Random, key: &Secret, associated: &[u8], plaintext: &[u8]) -> Vec<u8> {
    let nonce: [u8; NONCE_LEN] = rng.random();
    let payload = Payload {
        msg: plaintext,
        aad: associated,
    };
    let sealed = XChaCha20Poly1305::new(key.expose().into()).encrypt(&nonce.into(), payload);
    [
        &nonce[..],
        &sealed.expect("a message in memory is below the length limit"),
    ]
    .concat()
}

/// The inverse of [`seal`].
pub fn open(key: &Secret, associated: &[u8], sealed: &[u8]) -> Result<Vec<u8>, Rejected> {
    let (nonce, ciphertext) = sealed.split_first_chunk::<NONCE_LEN>().ok_or(Rejected)?;
    let payload = Payload {
        msg: ciphertext,
        aad: associated,
    };
    XChaCha20Poly1305::new(key.expose().into())
        .decrypt(nonce.into(), payload)
        .map_err(|_| Rejected)
}
