//! Keepalives, joins, recovery, lookup and search.

use crate::{Codec, Reader, WireError, Writer};

/// Keepalives, joins, recovery, lookup and search.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MembershipMessage {}

impl Codec for MembershipMessage {
    fn write(&self, _: &mut Writer) {
        match *self {}
    }

    fn read(_: &mut Reader<'_>) -> Result<Self, WireError> {
        Err(WireError::Invalid { field: "kind" })
    }
}
