//! Keepalives, joins, recovery, lookup and search.

use std::fmt;

use orthant_routing::{Id, MAX_RANKED, RouteState};

use crate::{Codec, Contact, MAX_CONTACT, MAX_MESSAGE, Reader, WireError, Writer};

/// The most digests in one message.
pub const MAX_DIGESTS: usize = 166;
/// The most contacts in one message, and so in one fetch.
pub const MAX_CONTACTS: usize = 8;
/// The most contacts that a [`Find`] may ask for.
pub const MAX_FOUND: usize = MAX_RANKED;
/// The most messages that one answer to a [`Find`] takes.
pub const MAX_PARTS: usize = MAX_FOUND.div_ceil(CONTACT_ROOM / MAX_CONTACT);
/// The bytes left for contacts in any message that lists them.
const CONTACT_ROOM: usize = MAX_MESSAGE - 32;

/// The first 16 digits of an ID: enough to tell whether its contact is worth fetching.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Digest(u64);

impl Digest {
    /// The high half of each coordinate of `id`.
    pub fn of(id: &Id) -> Self {
        Self(id.coordinates().into_iter().fold(0, |digest, coordinate| {
            digest << 16 | u64::from(coordinate >> 16)
        }))
    }

    /// The middle of the cell that holds every ID with this digest.
    pub fn centre(self) -> Id {
        Id::from_coordinates([48, 32, 16, 0].map(|shift| ((self.0 >> shift) as u32) << 16 | 0x8000))
    }

    /// The high byte of each coordinate, which is enough to name one of a relay's peers.
    pub fn short(self) -> [u8; 4] {
        [56, 40, 24, 8].map(|shift| (self.0 >> shift) as u8)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Digest(<hidden>)")
    }
}

impl Codec for Digest {
    fn write(&self, writer: &mut Writer) {
        writer.u64(self.0);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        reader.u64("digest").map(Self)
    }
}

/// Splits contacts into lists that each fit a message. No contacts make one empty list.
pub fn pack_contacts(contacts: impl IntoIterator<Item = Contact>) -> Vec<Vec<Contact>> {
    let (mut lists, mut list, mut used) = (Vec::new(), Vec::new(), 0);
    for contact in contacts {
        if used + contact.encoded_len() > CONTACT_ROOM {
            lists.push(std::mem::take(&mut list));
            used = 0;
        }
        used += contact.encoded_len();
        list.push(contact);
    }
    lists.push(list);
    lists
}

impl Codec for RouteState {
    fn write(&self, writer: &mut Writer) {
        writer
            .id(&self.point)
            .u8(pack_flags([self.heuristic, self.steinhaus]));
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let point = reader.id("steinhaus point")?;
        let [heuristic, steinhaus] = read_flags(reader, "route flags")?;
        Ok(Self {
            point,
            heuristic,
            steinhaus,
        })
    }
}

/// The first flag is the lowest bit.
fn pack_flags<const N: usize>(flags: [bool; N]) -> u8 {
    flags
        .into_iter()
        .rev()
        .fold(0, |byte, flag| byte << 1 | u8::from(flag))
}

fn read_flags<const N: usize>(
    reader: &mut Reader<'_>,
    field: &'static str,
) -> Result<[bool; N], WireError> {
    let byte = reader.u8(field)?;
    if byte >> N != 0 {
        return Err(WireError::Invalid { field });
    }
    Ok(std::array::from_fn(|bit| byte >> bit & 1 == 1))
}

fn read_count(reader: &mut Reader<'_>, cap: usize, field: &'static str) -> Result<u8, WireError> {
    match reader.u8(field)? {
        0 => Err(WireError::Invalid { field }),
        count if usize::from(count) > cap => Err(WireError::TooLong { field, cap }),
        count => Ok(count),
    }
}

/// One step of a lookup or a search.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Find {
    /// Random; the answer repeats it.
    pub nonce: u32,
    /// The key.
    pub target: Id,
    /// How many contacts are wanted, 1 to [`MAX_FOUND`].
    pub count: u8,
    /// Name only peers that would do as the next hop, as a lookup wants.
    pub progress_only: bool,
    /// Leave out the node whose ID is the key.
    pub ignore_exact: bool,
    /// Use only the secure tables and the neighbourhood set.
    pub secure: bool,
    /// The state of the virtual route. Without one, only Euclidean distance counts.
    pub state: Option<RouteState>,
}

/// One part of the answer to a [`Find`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Found {
    /// That of the request.
    pub nonce: u32,
    /// How many parts the answer has, 1 to [`MAX_PARTS`].
    pub parts: u8,
    /// The state with which the contacts are to be asked in turn.
    pub state: Option<RouteState>,
    /// Best first.
    pub contacts: Vec<Contact>,
}

/// A route-join on its way to the joiner's place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Join {
    /// Random; the replies repeat it.
    pub nonce: u32,
    /// Where the replies go.
    pub joiner: Contact,
    /// The state of the route.
    pub state: RouteState,
    /// How many more hops it may take.
    pub ttl: u8,
}

/// Keepalives, joins, recovery, lookup and search.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MembershipMessage {
    /// Asks for a [`Pong`](Self::Pong).
    Ping {
        /// Random, so that a peer cannot send its pong early to seem faster.
        nonce: u32,
    },
    /// Answers a [`Ping`](Self::Ping).
    Pong {
        /// That of the ping.
        nonce: u32,
        /// Whether the ping came from an address in its sender's contact.
        from_relay: bool,
    },
    /// Offers the sender to the receiver's tables.
    Notify,
    /// Asks for the peers nearest to a key.
    Find(Find),
    /// Names them.
    Found(Found),
    /// Asks for a [`PeerList`](Self::PeerList), and offers the sender as [`Notify`](Self::Notify) does.
    ListPeers,
    /// The sender's peers, neighbours first.
    PeerList(Vec<Digest>),
    /// Asks for the contacts of the peers with these [short digests](Digest::short).
    Fetch(Vec<[u8; 4]>),
    /// Answers a [`Fetch`](Self::Fetch).
    Contacts {
        /// Whether this ends the answer.
        last: bool,
        /// Those of the wanted contacts that the sender has.
        contacts: Vec<Contact>,
    },
    /// Travels toward the joiner's ID.
    Join(Join),
    /// Goes from each hop of a [`Join`] straight to the joiner.
    JoinReply {
        /// That of the join.
        nonce: u32,
        /// Whether the route ends at the sender.
        last: bool,
        /// The sender's peers.
        peers: Vec<Digest>,
    },
    /// The sender is leaving, and names peers that could take its place.
    Leave(Vec<Contact>),
}

const PING: u8 = 1;
const PONG: u8 = 2;
const NOTIFY: u8 = 3;
const FIND: u8 = 4;
const FOUND: u8 = 5;
const LIST_PEERS: u8 = 6;
const PEER_LIST: u8 = 7;
const FETCH: u8 = 8;
const CONTACTS: u8 = 9;
const JOIN: u8 = 10;
const JOIN_REPLY: u8 = 11;
const LEAVE: u8 = 12;

impl Codec for MembershipMessage {
    fn write(&self, writer: &mut Writer) {
        match self {
            Self::Ping { nonce } => writer.u8(PING).u32(*nonce),
            Self::Pong { nonce, from_relay } => writer.u8(PONG).u32(*nonce).bool(*from_relay),
            Self::Notify => writer.u8(NOTIFY),
            Self::Find(find) => writer
                .u8(FIND)
                .u32(find.nonce)
                .id(&find.target)
                .u8(find.count)
                .u8(pack_flags([
                    find.progress_only,
                    find.ignore_exact,
                    find.secure,
                ]))
                .option(&find.state),
            Self::Found(found) => writer
                .u8(FOUND)
                .u32(found.nonce)
                .u8(found.parts)
                .option(&found.state)
                .list(&found.contacts),
            Self::ListPeers => writer.u8(LIST_PEERS),
            Self::PeerList(peers) => writer.u8(PEER_LIST).list(peers),
            Self::Fetch(wanted) => writer.u8(FETCH).list(wanted),
            Self::Contacts { last, contacts } => writer.u8(CONTACTS).bool(*last).list(contacts),
            Self::Join(join) => writer
                .u8(JOIN)
                .u32(join.nonce)
                .value(&join.joiner)
                .value(&join.state)
                .u8(join.ttl),
            Self::JoinReply { nonce, last, peers } => {
                writer.u8(JOIN_REPLY).u32(*nonce).bool(*last).list(peers)
            }
            Self::Leave(contacts) => writer.u8(LEAVE).list(contacts),
        };
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(match reader.u8("kind")? {
            PING => Self::Ping {
                nonce: reader.u32("nonce")?,
            },
            PONG => Self::Pong {
                nonce: reader.u32("nonce")?,
                from_relay: reader.bool("from relay")?,
            },
            NOTIFY => Self::Notify,
            FIND => {
                let (nonce, target) = (reader.u32("nonce")?, reader.id("target")?);
                let count = read_count(reader, MAX_FOUND, "count")?;
                let [progress_only, ignore_exact, secure] = read_flags(reader, "find flags")?;
                let state = reader.option("route state")?;
                Self::Find(Find {
                    nonce,
                    target,
                    count,
                    progress_only,
                    ignore_exact,
                    secure,
                    state,
                })
            }
            FOUND => Self::Found(Found {
                nonce: reader.u32("nonce")?,
                parts: read_count(reader, MAX_PARTS, "parts")?,
                state: reader.option("route state")?,
                contacts: reader.list(MAX_CONTACTS, "contacts")?,
            }),
            LIST_PEERS => Self::ListPeers,
            PEER_LIST => Self::PeerList(reader.list(MAX_DIGESTS, "peers")?),
            FETCH => Self::Fetch(reader.list(MAX_CONTACTS, "wanted")?),
            CONTACTS => Self::Contacts {
                last: reader.bool("last")?,
                contacts: reader.list(MAX_CONTACTS, "contacts")?,
            },
            JOIN => Self::Join(Join {
                nonce: reader.u32("nonce")?,
                joiner: Codec::read(reader)?,
                state: Codec::read(reader)?,
                ttl: reader.u8("ttl")?,
            }),
            JOIN_REPLY => Self::JoinReply {
                nonce: reader.u32("nonce")?,
                last: reader.bool("last")?,
                peers: reader.list(MAX_DIGESTS, "peers")?,
            },
            LEAVE => Self::Leave(reader.list(MAX_CONTACTS, "contacts")?),
            _ => return Err(WireError::Invalid { field: "kind" }),
        })
    }
}

#[cfg(test)]
mod tests;
