//! HyCube geometry, routing tables and next-hop choice.
//!
//! Internal to Orthant: only the `orthant` crate has a stable API.

#![forbid(unsafe_code)]
