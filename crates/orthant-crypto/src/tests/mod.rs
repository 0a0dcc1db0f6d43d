//! What each construction must refuse. `spec/vectors/identity.json` pins what they produce.

mod ciphers;
mod handshakes;
mod hybrid;
mod keys;
mod networks;
mod profiles;
mod replay;
mod tolls;

use orthant_routing::{Env, Random};

use crate::*;

fn rng() -> Random {
    Env::seeded(1).rng
}

fn secret(byte: u8) -> Secret {
    Secret::new([byte; 32])
}

fn identity(byte: u8) -> Identity {
    Identity::from_seed(&secret(byte))
}

/// `bytes` with one bit flipped, once for each byte.
fn alterations(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..bytes.len()).map(|index| {
        let mut altered = bytes.to_vec();
        altered[index] ^= 1 << (index % 8);
        altered
    })
}
