//! Noise links that carry fixed-size cells over UDP. `spec/link.md` defines the protocol.
//!
//! [`Links`] holds all of a node's links. After each call to [`Links::receive`], [`Links::send`] or
//! [`Links::handle_timeout`], or a batch of them, drain [`Links::poll_transmit`] and
//! [`Links::poll_event`], and wake again at [`Links::poll_timeout`].
//!
//! Internal to Orthant: only the `orthant` crate has a stable API.

#![forbid(unsafe_code)]

mod accept;
mod admit;
mod backlog;
mod classical;
mod config;
mod dial;
mod gate;
mod halves;
mod keepalive;
mod key_set;
mod link;
mod links;
mod listener;
mod mac;
mod meter;
mod mtu;
mod offers;
mod outbox;
mod reach;
mod receive;
mod send;
mod shaper;
mod stats;
mod table;
mod upkeep;
mod watchdog;

pub use config::{Families, LinkConfig};
pub use links::{LinkEvent, LinkInfo, Links};
pub use outbox::Transmit;
pub use send::Class;
pub use stats::{DropCause, Drops, LinkStats};

#[cfg(test)]
mod tests;
