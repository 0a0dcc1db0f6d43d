//! Messages that travel hop by hop toward a key.

use crate::{Codec, Reader, WireError, Writer};

/// Messages that travel hop by hop toward a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RoutedMessage {}

impl Codec for RoutedMessage {
    fn write(&self, _: &mut Writer) {
        match *self {}
    }

    fn read(_: &mut Reader<'_>) -> Result<Self, WireError> {
        Err(WireError::Invalid { field: "kind" })
    }
}
