//! Identities, signed contacts, key derivation and the AEAD.
//!
//! Internal to Orthant: only the `orthant` crate has a stable API.

#![forbid(unsafe_code)]
