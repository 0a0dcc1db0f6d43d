//! Anonymous communication with no directory servers.

#![forbid(unsafe_code)]

mod error;
mod files;
mod socket;
mod target;

pub use error::{Error, ErrorKind, Result};
pub use files::public::*;
pub use target::*;
