//! HyCube membership, lookup, search and routed messages.
//!
//! Internal to Orthant: only the `orthant` crate has a stable API.

#![forbid(unsafe_code)]

pub mod membership;
