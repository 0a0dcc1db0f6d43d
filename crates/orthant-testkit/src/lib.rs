//! One virtual clock and network, for tests, fuzzers and the simulator. No user links it.
//!
//! [`Network`] carries packets of any kind between [`Host`]s, and keeps each host's timer. Its caller
//! owns the state machines, and hands them what [`Network::next`] gives. Nothing opens a socket,
//! whatever address a packet bears.
//!
//! With the feature `nodes`, the module of that name runs whole nodes on it.

#![forbid(unsafe_code)]

mod host;
mod line;
mod network;
#[cfg(feature = "nodes")]
pub mod nodes;
mod peers;

pub use host::{Host, Nat, PORT};
pub use line::Line;
pub use network::{Happening, Network, OTHER_PORT, Packet, Payload};
pub use peers::{PeerNetwork, Sent};

/// The process's resident memory now (`VmRSS`) or at its peak (`VmHWM`), where the system tells.
pub fn resident_kib(field: &str) -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find(|line| line.starts_with(field))?;
    line.split_whitespace().nth(1)?.parse().ok()
}
