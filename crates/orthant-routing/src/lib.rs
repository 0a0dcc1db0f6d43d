//! HyCube geometry, routing tables and next-hop choice.
//!
//! Internal to Orthant: only the `orthant` crate has a stable API.

#![forbid(unsafe_code)]

mod bucket;
mod env;
mod id;
pub mod secure;

pub use bucket::TokenBucket;
pub use env::{Env, Random, Time};
pub use id::Id;

/// Which variant of the algorithms runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Profile {
    /// What real nodes run.
    #[default]
    Default,
    /// HyCube as Olszak's thesis describes it.
    Thesis,
}
