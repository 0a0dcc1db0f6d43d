//! Onion circuits.

use crate::{Codec, Reader, WireError, Writer};

/// Onion circuits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CircuitMessage {}

impl Codec for CircuitMessage {
    fn write(&self, _: &mut Writer) {
        match *self {}
    }

    fn read(_: &mut Reader<'_>) -> Result<Self, WireError> {
        Err(WireError::Invalid { field: "kind" })
    }
}
