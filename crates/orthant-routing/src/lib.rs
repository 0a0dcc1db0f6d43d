//! HyCube geometry, routing tables and next-hop choice.
//!
//! Internal to Orthant: only the `orthant` crate has a stable API.

#![forbid(unsafe_code)]

mod bucket;
mod config;
mod env;
mod id;
mod liveness;
mod metric;
mod neighbourhood;
mod next_hop;
pub mod secure;
mod skip;
mod slot;
mod tables;
#[cfg(feature = "thesis")]
mod thesis;

pub use bucket::TokenBucket;
pub use config::{HopRule, RoutingConfig};
pub use env::{Env, Random, Time};
pub use id::Id;
pub use liveness::LivenessConfig;
pub use metric::{DIMENSIONS, LEVELS};
pub use neighbourhood::NeighbourChoice;
pub use next_hop::{HopOptions, MAX_RANKED, RouteState};
pub use secure::{Scorer, SecureConfig};
pub use skip::SkipConfig;
pub use slot::Slot;
pub use tables::{Admission, Table, TablePeer, Tables};
#[cfg(feature = "thesis")]
pub use {
    neighbourhood::Uniformity,
    tables::{MixedSelection, Selection},
};

/// Which variant of the algorithms runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Profile {
    /// What real nodes run.
    #[default]
    Default,
    /// HyCube as Olszak's thesis describes it.
    #[cfg(feature = "thesis")]
    Thesis,
}
