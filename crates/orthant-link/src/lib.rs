//! Noise links that carry fixed-size cells over UDP.
//!
//! Internal to Orthant: only the `orthant` crate has a stable API.

#![forbid(unsafe_code)]
