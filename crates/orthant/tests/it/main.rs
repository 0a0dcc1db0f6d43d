//! The public API, on real loopback sockets.

mod requests;
mod services;
mod support;
