//! Who a message goes to or comes from.

use orthant_routing::Id;

use crate::Contact;

/// A local, never reused name for a peer that proved no identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

impl ClientId {
    /// Clients on links are numbered below this. The owners of circuits that end here are numbered from it.
    pub const FIRST_CIRCUIT: u64 = 1 << 63;
}

/// A local, never reused name for a circuit that this node owns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TunnelId(pub u64);

/// The other end of a link, real or virtual.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Peer {
    /// A relay. As a sender, it proved this contact's key at one of its addresses.
    Relay(Contact),
    /// Anyone else who reached us. It can be answered but not dialled.
    Client(ClientId),
    /// The last relay of a circuit of ours, which must never learn who we are.
    Tunnel(TunnelId),
}

/// A [`Peer`]'s identity alone, for keying tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum PeerKey {
    /// See [`Peer::Relay`].
    Relay(Id),
    /// See [`Peer::Client`].
    Client(ClientId),
    /// See [`Peer::Tunnel`].
    Tunnel(TunnelId),
}

impl Peer {
    /// What stays the same when a relay signs a new contact.
    pub fn key(&self) -> PeerKey {
        match self {
            Self::Relay(contact) => PeerKey::Relay(contact.id()),
            Self::Client(client) => PeerKey::Client(*client),
            Self::Tunnel(tunnel) => PeerKey::Tunnel(*tunnel),
        }
    }

    /// The contact, if the peer is a relay.
    pub fn contact(&self) -> Option<&Contact> {
        match self {
            Self::Relay(contact) => Some(contact),
            Self::Client(_) | Self::Tunnel(_) => None,
        }
    }
}
