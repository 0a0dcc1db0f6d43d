//! One virtual clock and network, for tests, fuzzers and the simulator. No user links it.
//!
//! [`Network`] carries packets of any kind between [`Host`]s, and keeps each host's timer. Its caller
//! owns the state machines, and hands them what [`Network::next`] gives. Nothing opens a socket,
//! whatever address a packet bears.

#![forbid(unsafe_code)]

mod host;
mod line;
mod network;
mod peers;

pub use host::{Host, Nat, PORT};
pub use line::Line;
pub use network::{Happening, Network, OTHER_PORT, Packet, Payload};
pub use peers::{PeerNetwork, Sent};
