//! How many records outlive mass failure.
