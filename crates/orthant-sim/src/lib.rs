//! A deterministic simulator for Orthant networks.
//!
//! The real state machines run on a virtual clock and network, and exchange typed messages; link
//! encryption is left out, though its bytes are counted. Each scenario is a module with an `Options`
//! and a `run` that returns a [`Report`].
//!
//! Internal to Orthant: only the `orthant` crate has a stable API.

#![forbid(unsafe_code)]

pub mod anonymity;
pub mod churn;
pub mod compare;
pub mod droppers;
pub mod eclipse;
mod engine;
mod hostile;
mod links;
pub mod lookup;
mod names;
mod node;
pub mod partition;
mod plot;
mod population;
mod report;
pub mod resilience;
mod setup;
mod stack;
pub mod storage;
pub mod variant;

pub use engine::{Reach, Simulation, Tap};
pub use hostile::attacks;
pub use node::{SimNode, overlay_relay};
pub use orthant_routing::Profile;
pub use plot::Plot;
pub use population::{Population, marked};
pub use report::{Report, Row, ratio};
pub use setup::{Progress, Setup, SimError, check, check_failed, check_len, check_list};
