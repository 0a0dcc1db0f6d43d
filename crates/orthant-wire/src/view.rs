//! The exchange of relay views.

use crate::{Codec, Reader, WireError, Writer};

/// The exchange of relay views.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ViewMessage {}

impl Codec for ViewMessage {
    fn write(&self, _: &mut Writer) {
        match *self {}
    }

    fn read(_: &mut Reader<'_>) -> Result<Self, WireError> {
        Err(WireError::Invalid { field: "kind" })
    }
}
