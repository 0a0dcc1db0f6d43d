//! Protocol 1's exchange of views, which only floor 1 needs: ask for a page of short mentions, then for the contacts that are missing.

use super::Tag;
use crate::{Codec, Contact, Reader, WireError, Writer};

/// The most relays that one listing mentions or one fetch asks for.
pub const PAGE: usize = 104;
/// The most contacts in one message.
pub const MAX_CONTACTS: usize = 8;

const HELLO: u8 = 1;
const LIST: u8 = 2;
const LISTING: u8 = 3;
const FETCH: u8 = 4;
const CONTACTS: u8 = 5;

/// A relay, as a listing names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mention {
    /// Which relay.
    pub tag: Tag,
    /// The low 16 bits of its contact's sequence number.
    pub revision: u16,
    /// Seconds since anyone is said to have heard from it.
    pub age: u16,
}

/// A view message of protocol 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LegacyMessage {
    /// A new relay asks to be added to the receiver's view. Its contact came with the link's handshake.
    Hello,
    /// Asks for a listing.
    List {
        /// The first tag of interest.
        from: Tag,
    },
    /// Relays in the order of their tags, wrapping round after the highest.
    Listing {
        /// The tag that was asked for.
        from: Tag,
        /// Whether the view holds relays that the page had no room for.
        more: bool,
        /// At most [`PAGE`].
        mentions: Vec<Mention>,
    },
    /// Asks for contacts.
    Fetch {
        /// At most [`PAGE`].
        tags: Vec<Tag>,
    },
    /// Part of the answer to a fetch.
    Contacts {
        /// Whether it is the last part.
        last: bool,
        /// At most [`MAX_CONTACTS`].
        contacts: Vec<Contact>,
    },
}

impl LegacyMessage {
    pub(super) fn is_request(&self) -> bool {
        !matches!(self, Self::Listing { .. } | Self::Contacts { .. })
    }

    pub(super) fn write<'w>(&self, writer: &'w mut Writer) -> &'w mut Writer {
        match self {
            Self::Hello => writer.u8(HELLO),
            Self::List { from } => writer.u8(LIST).value(from),
            Self::Listing {
                from,
                more,
                mentions,
            } => writer.u8(LISTING).value(from).bool(*more).list(mentions),
            Self::Fetch { tags } => writer.u8(FETCH).list(tags),
            Self::Contacts { last, contacts } => writer.u8(CONTACTS).bool(*last).list(contacts),
        }
    }

    pub(super) fn read(kind: u8, reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(match kind {
            HELLO => Self::Hello,
            LIST => Self::List {
                from: Tag::read(reader)?,
            },
            LISTING => Self::Listing {
                from: Tag::read(reader)?,
                more: reader.bool("more")?,
                mentions: reader.list(PAGE, "mentions")?,
            },
            FETCH => Self::Fetch {
                tags: reader.list(PAGE, "tags")?,
            },
            CONTACTS => Self::Contacts {
                last: reader.bool("last")?,
                contacts: reader.list(MAX_CONTACTS, "contacts")?,
            },
            _ => return Err(WireError::Invalid { field: "kind" }),
        })
    }
}

impl Codec for Tag {
    fn write(&self, writer: &mut Writer) {
        writer.u64(self.0);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        reader.u64("tag").map(Self)
    }
}

impl Codec for Mention {
    fn write(&self, writer: &mut Writer) {
        writer.value(&self.tag).u16(self.revision).u16(self.age);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(Self {
            tag: Tag::read(reader)?,
            revision: reader.u16("revision")?,
            age: reader.u16("age")?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::view::ViewMessage;
    use crate::{MAX_TUNNELLED, Message};

    #[test]
    fn full_pages_fit_a_circuit_and_read_back() {
        let mentions = vec![
            Mention {
                tag: Tag(1),
                revision: 2,
                age: 3
            };
            PAGE
        ];
        for message in [
            LegacyMessage::Listing {
                from: Tag(4),
                more: true,
                mentions,
            },
            LegacyMessage::Fetch {
                tags: vec![Tag(5); PAGE],
            },
        ] {
            let message = Message::View(ViewMessage::Legacy(message));
            assert!(message.encode().len() <= MAX_TUNNELLED);
            assert_eq!(Message::decode(&message.encode()), Ok(message));
        }
    }

    #[test]
    fn a_longer_page_is_refused() {
        let fetch = LegacyMessage::Fetch {
            tags: vec![Tag(5); PAGE + 1],
        };
        assert_eq!(
            ViewMessage::decode(&ViewMessage::Legacy(fetch).encode()),
            Err(WireError::TooLong {
                field: "tags",
                cap: PAGE
            })
        );
    }
}
