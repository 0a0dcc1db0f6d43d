//! The fuzz targets. Each `run` takes any bytes, and panics if one of its properties fails.

pub mod circuits;
pub mod draw;
pub mod files;
pub mod link;
mod net;
pub mod overlay;
pub mod store;
pub mod wire;
mod world;

use std::collections::BTreeSet;

use orthant_routing::Env;

/// The states that an input reached, by which a test sees that a target still tests something.
pub type Reached = BTreeSet<&'static str>;

/// One target, for the tools that go through them all.
pub struct Target {
    /// The name of its binary and of its corpus.
    pub name: &'static str,
    /// Runs one input.
    pub run: fn(&[u8]) -> Reached,
    /// Inputs from which seeds are chosen.
    pub candidates: fn() -> Vec<Vec<u8>>,
    /// What its inputs must be able to reach.
    pub goals: &'static [&'static str],
}

/// Every target.
pub const TARGETS: [Target; 6] = [
    wire::TARGET,
    files::TARGET,
    link::TARGET,
    overlay::TARGET,
    store::TARGET,
    circuits::TARGET,
];

/// Seeded noise, which is a valid script for every stateful target.
fn scripts() -> Vec<Vec<u8>> {
    (0..300)
        .map(|seed| Env::seeded(seed).random_bytes::<512>().to_vec())
        .collect()
}
