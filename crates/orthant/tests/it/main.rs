//! The public API, on real loopback sockets.

mod lookups;
mod messages;
mod records;
mod requests;
mod services;
mod support;
