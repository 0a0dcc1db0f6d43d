//! Whole nodes under faults, on an in-memory network and tokio's paused clock. See `docs/testing.md`.
//!
//! No datagram leaves the process, whatever address it bears. Only `loopback` has real sockets.

mod apps;
mod distance;
mod harness;
mod port;
mod world;

mod clocks;
mod limits;
mod loopback;
mod networks;
mod outages;
mod privacy;
mod services;

pub(crate) use distance::try_other_controller;
pub(crate) use port::Socket;
pub(crate) use world::{freezable, is_running, seeded_random};
