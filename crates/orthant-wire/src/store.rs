//! Storage.

use crate::{Codec, Reader, WireError, Writer};

/// Storage.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StoreMessage {}

impl Codec for StoreMessage {
    fn write(&self, _: &mut Writer) {
        match *self {}
    }

    fn read(_: &mut Reader<'_>) -> Result<Self, WireError> {
        Err(WireError::Invalid { field: "kind" })
    }
}
