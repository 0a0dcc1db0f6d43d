//! Guards, circuits, gateways and service descriptors.
//!
//! Internal to Orthant: only the `orthant` crate has a stable API.

#![forbid(unsafe_code)]
