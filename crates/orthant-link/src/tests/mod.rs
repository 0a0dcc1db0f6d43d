//! Whole links on a virtual clock and network.

mod bandwidth;
mod flood;
mod handshake;
mod lifetime;
mod limits;
mod lines;
mod net;
mod reach;
mod secrecy;
mod vectors;
