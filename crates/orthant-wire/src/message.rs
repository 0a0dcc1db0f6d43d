//! The envelope of everything that a link carries.

use crate::circuit::CircuitMessage;
use crate::membership::MembershipMessage;
use crate::routed::RoutedMessage;
use crate::store::StoreMessage;
use crate::view::ViewMessage;
use crate::{
    Codec, FULL_DATAGRAM, MAX_MESSAGE, MAX_SMALL_MESSAGE, Reader, SMALL_DATAGRAM, WireError, Writer,
};

const MEMBERSHIP: u8 = 1;
const ROUTED: u8 = 2;
const VIEW: u8 = 3;
const STORE: u8 = 4;
pub(crate) const CIRCUIT: u8 = 5;

/// One cell's content: a byte that names the family, then that family's message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// Keepalives, joins, recovery, lookup and search.
    Membership(MembershipMessage),
    /// Messages that travel hop by hop.
    Routed(RoutedMessage),
    /// The exchange of relay views.
    View(ViewMessage),
    /// Storage messages between neighbours.
    Store(StoreMessage),
    /// Onion circuits.
    Circuit(CircuitMessage),
}

impl Message {
    /// Whether it is membership upkeep, which may go in a small cell. All else fills a full one, to hide its size.
    pub fn is_control(&self) -> bool {
        matches!(
            self,
            Self::Membership(_) | Self::View(ViewMessage::Greeting(_))
        )
    }

    /// Whether `encoded` is of the view's family.
    pub fn is_view(encoded: &[u8]) -> bool {
        encoded.first() == Some(&VIEW)
    }

    /// The size of the datagram that carries it. `scratch` is overwritten.
    pub fn datagram_len(&self, scratch: &mut Writer) -> usize {
        if self.is_control() && scratch.clear().value(self).as_bytes().len() <= MAX_SMALL_MESSAGE {
            SMALL_DATAGRAM
        } else {
            FULL_DATAGRAM
        }
    }
}

impl Codec for Message {
    fn write(&self, writer: &mut Writer) {
        match self {
            Self::Membership(message) => writer.u8(MEMBERSHIP).value(message),
            Self::Routed(message) => writer.u8(ROUTED).value(message),
            Self::View(message) => writer.u8(VIEW).value(message),
            Self::Store(message) => writer.u8(STORE).value(message),
            Self::Circuit(message) => writer.u8(CIRCUIT).value(message),
        };
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        if reader.remaining() > MAX_MESSAGE {
            return Err(WireError::TooLong {
                field: "message",
                cap: MAX_MESSAGE,
            });
        }
        match reader.u8("family")? {
            MEMBERSHIP => Codec::read(reader).map(Self::Membership),
            ROUTED => Codec::read(reader).map(Self::Routed),
            VIEW => Codec::read(reader).map(Self::View),
            STORE => Codec::read(reader).map(Self::Store),
            CIRCUIT => Codec::read(reader).map(Self::Circuit),
            _ => Err(WireError::Invalid { field: "family" }),
        }
    }
}
