//! The circuits that cross a relay, and the indexes into them.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use orthant_routing::Time;
use orthant_wire::circuit::{CircuitId, CircuitMessage, FlowId, HopNumber, Token};
use orthant_wire::{ClientId, HybridOffer, Peer, PeerKey};

use super::gateway::Listener;
use crate::layer::Layer;

/// The most circuits that a relay carries.
pub const MAX_CIRCUITS: usize = 1 << SLOT_BITS;
/// The most of them that come from one client.
pub const MAX_CIRCUITS_PER_CLIENT: usize = 512;
/// The most of them that come from one relay.
pub const MAX_CIRCUITS_PER_RELAY: usize = 2048;
const SLOT_BITS: u32 = 14;

/// A hop's slot in the table, under a serial number so that it is never reused.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct HopKey(u64);

impl HopKey {
    fn slot(self) -> usize {
        self.0 as usize % MAX_CIRCUITS
    }

    /// The name by which the overlay knows the circuit's owner.
    pub(super) fn client(self) -> ClientId {
        ClientId(ClientId::FIRST_CIRCUIT | self.0)
    }

    pub(super) fn of_client(client: ClientId) -> Self {
        Self(client.0 & !ClientId::FIRST_CIRCUIT)
    }
}

/// This relay's part in one circuit.
pub(super) struct Hop {
    pub(super) previous: Peer,
    pub(super) id: CircuitId,
    pub(super) layer: Layer,
    pub(super) number: HopNumber,
    /// A hash of the offer, and our answer, until the owner shows that it has the keys.
    pub(super) answered: Option<Box<([u8; 32], CircuitMessage)>>,
    /// An offer for the next hop that overtook the command which names that hop.
    pub(super) early_offer: Option<Box<HybridOffer>>,
    /// Whether it has had the one signature check that its handshake paid for.
    pub(super) has_checked: bool,
    pub(super) role: Role,
    /// When the owner last proved that it is there.
    pub(super) last_cell: Time,
    /// Cells carried, both ways.
    pub(super) cells: u64,
    /// Those that went toward the owner.
    pub(super) cells_back: u64,
    /// How long the owner may be silent.
    pub(super) idle_limit: Duration,
}

/// What the owner uses this hop for. It is chosen once, except that a visit may follow routed messages.
pub(super) enum Role {
    Unused,
    Middle {
        next: Peer,
        id: CircuitId,
        confirmed: bool,
    },
    Overlay,
    Visiting {
        gateway: Peer,
        flow: FlowId,
        token: Token,
    },
    Gateway(Box<Listener>),
}

/// How a message from a neighbour finds its hop.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Index {
    Previous(PeerKey, CircuitId),
    Next(PeerKey, CircuitId),
    Flow(PeerKey, FlowId),
    Token(Token),
}

impl Hop {
    fn role_index(&self) -> Option<Index> {
        match &self.role {
            Role::Unused | Role::Overlay => None,
            Role::Middle { next, id, .. } => Some(Index::Next(next.key(), *id)),
            Role::Visiting { gateway, flow, .. } => Some(Index::Flow(gateway.key(), *flow)),
            Role::Gateway(listener) => Some(Index::Token(listener.token)),
        }
    }
}

/// Whether a neighbour may have one more circuit.
pub(super) enum Room {
    Free,
    /// The table is full, and this hop's neighbour has more than its share.
    InPlaceOf(HopKey),
    /// The neighbour is a relay that has its share. One of its own hops would go, for an owner who pays.
    ForWork,
    None,
}

#[derive(Default)]
pub(super) struct Table {
    slots: Vec<Option<(HopKey, Box<Hop>)>>,
    free: Vec<usize>,
    serial: u64,
    index: HashMap<Index, HopKey>,
    /// The hops that come from each neighbour, the oldest first.
    per_peer: HashMap<PeerKey, BTreeSet<HopKey>>,
}

impl Table {
    pub(super) fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    pub(super) fn room_for(&self, peer: &Peer) -> Room {
        let cap = if peer.contact().is_some() {
            MAX_CIRCUITS_PER_RELAY
        } else {
            MAX_CIRCUITS_PER_CLIENT
        };
        let held = self.per_peer.get(&peer.key()).map_or(0, BTreeSet::len);
        let refusal = if peer.contact().is_some() && held > 1 {
            Room::ForWork
        } else {
            Room::None
        };
        if held >= cap {
            return refusal;
        } else if self.len() < MAX_CIRCUITS {
            return Room::Free;
        }
        let heaviest = (self.per_peer.iter())
            .filter(|(_, hops)| hops.len() > held + 1)
            .max_by_key(|(_, hops)| (hops.len(), hops.last()));
        let displaced = heaviest.and_then(|(&peer, _)| self.middle_aged(peer));
        displaced.map_or(refusal, Room::InPlaceOf)
    }

    /// The hop of a neighbour's to give up. The older half is safe from a flood, and the rest go in turn.
    pub(super) fn middle_aged(&self, peer: PeerKey) -> Option<HopKey> {
        let hops = self.per_peer.get(&peer)?;
        hops.iter().nth(hops.len() / 2).copied()
    }

    /// Adds a hop for which there is room.
    pub(super) fn insert(&mut self, hop: Hop) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.serial += 1;
        let key = HopKey(self.serial << SLOT_BITS | slot as u64);
        self.index
            .insert(Index::Previous(hop.previous.key(), hop.id), key);
        self.per_peer
            .entry(hop.previous.key())
            .or_default()
            .insert(key);
        self.slots[slot] = Some((key, Box::new(hop)));
    }

    /// Gives an unused hop its role.
    pub(super) fn assign(&mut self, key: HopKey, role: Role) {
        let Some(hop) = self.get(key) else { return };
        hop.role = role;
        if let Some(index) = hop.role_index() {
            self.index.insert(index, key);
        }
    }

    pub(super) fn find(&self, index: Index) -> Option<HopKey> {
        self.index.get(&index).copied()
    }

    pub(super) fn get(&mut self, key: HopKey) -> Option<&mut Hop> {
        let (held, hop) = self.slots.get_mut(key.slot())?.as_mut()?;
        (*held == key).then_some(hop)
    }

    pub(super) fn remove(&mut self, key: HopKey) -> Option<Box<Hop>> {
        let (_, hop) = self
            .slots
            .get_mut(key.slot())?
            .take_if(|(held, _)| *held == key)?;
        self.free.push(key.slot());
        let peer = hop.previous.key();
        self.index.remove(&Index::Previous(peer, hop.id));
        if let Some(index) = hop.role_index() {
            self.index.remove(&index);
        }
        if let Some(hops) = self.per_peer.get_mut(&peer) {
            hops.remove(&key);
            if hops.is_empty() {
                self.per_peer.remove(&peer);
            }
        }
        Some(hop)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (HopKey, &Hop)> {
        self.slots.iter().flatten().map(|(key, hop)| (*key, &**hop))
    }

    pub(super) fn keys_from(&self, peer: PeerKey) -> Vec<HopKey> {
        let hops = self.per_peer.get(&peer);
        hops.into_iter().flatten().copied().collect()
    }

    pub(super) fn keys_where(&self, test: impl Fn(&Hop) -> bool) -> Vec<HopKey> {
        self.iter()
            .filter(|(_, hop)| test(hop))
            .map(|(key, _)| key)
            .collect()
    }
}
