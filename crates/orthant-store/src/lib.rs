//! Signed, replicated records on the overlay.
//!
//! Internal to Orthant: only the `orthant` crate has a stable API.

#![forbid(unsafe_code)]
#![allow(dead_code)]

mod author;
mod entry;
mod error;

pub use author::{Author, OwnedAddress, canonical};
pub use entry::{CLOCK_TOLERANCE, Entry, MAX_LIFETIME, MAX_VALUE};
pub use error::StoreError;
