//! The `orthant` command.

#![forbid(unsafe_code)]

fn main() {}
