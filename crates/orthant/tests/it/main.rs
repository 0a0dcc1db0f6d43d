//! The public API, on real loopback sockets.

mod lookups;
mod requests;
mod services;
mod support;
