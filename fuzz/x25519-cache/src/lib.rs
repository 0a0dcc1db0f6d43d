//! The part of `x25519-dalek` that Orthant uses, with the same results, each computed only once.
//!
//! Scripts are seeded, so one input after another makes the same key exchanges. Computing them anew
//! would take two thirds of the fuzzer's time.

#[cfg(not(fuzzing))]
compile_error!("only `cargo fuzz` runs in fuzz/; run other cargo commands from the folder above");

use std::cell::RefCell;
use std::collections::HashMap;

use curve25519_dalek::MontgomeryPoint;

/// Past this many results, all are forgotten.
const MAX_RESULTS: usize = 1 << 19;

type Bytes = [u8; 32];

thread_local! {
    static RESULTS: RefCell<HashMap<(Bytes, Option<Bytes>), Bytes>> = RefCell::default();
}

/// `scalar` times `point`, or times the base point.
fn multiply(scalar: Bytes, point: Option<Bytes>) -> Bytes {
    RESULTS.with_borrow_mut(|results| {
        if results.len() == MAX_RESULTS {
            results.clear();
        }
        let compute = || match point {
            Some(point) => MontgomeryPoint(point).mul_clamped(scalar).0,
            None => MontgomeryPoint::mul_base_clamped(scalar).0,
        };
        *results.entry((scalar, point)).or_insert_with(compute)
    })
}

pub struct StaticSecret(Bytes);

impl StaticSecret {
    pub fn diffie_hellman(&self, theirs: &PublicKey) -> SharedSecret {
        SharedSecret(multiply(self.0, Some(theirs.0)))
    }

    pub fn as_bytes(&self) -> &Bytes {
        &self.0
    }
}

impl From<Bytes> for StaticSecret {
    fn from(bytes: Bytes) -> Self {
        Self(bytes)
    }
}

pub struct PublicKey(Bytes);

impl PublicKey {
    pub fn to_bytes(&self) -> Bytes {
        self.0
    }
}

impl From<Bytes> for PublicKey {
    fn from(bytes: Bytes) -> Self {
        Self(bytes)
    }
}

impl From<&StaticSecret> for PublicKey {
    fn from(secret: &StaticSecret) -> Self {
        Self(multiply(secret.0, None))
    }
}

pub struct SharedSecret(Bytes);

impl SharedSecret {
    pub fn was_contributory(&self) -> bool {
        self.0 != [0; 32]
    }

    pub fn to_bytes(&self) -> Bytes {
        self.0
    }
}
