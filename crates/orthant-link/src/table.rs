//! The links, found by peer, by index and by deadline.

use std::collections::{BTreeSet, HashMap};
use std::ops::{Index, IndexMut};

use orthant_routing::Time;
use orthant_wire::{IpPrefix, Peer, PeerKey};

use crate::dial::Dial;
use crate::link::Link;

/// A link's place in the table. It is reused once the link is removed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot(u32);

struct Occupant {
    link: Link,
    timer: Option<Time>,
}

/// No map here is ever iterated, so their order cannot reach the wire.
#[derive(Default)]
pub(crate) struct Table {
    slots: Vec<Option<Occupant>>,
    vacant: Vec<Slot>,
    by_peer: HashMap<PeerKey, Slot>,
    by_client_key: HashMap<[u8; 32], Slot>,
    /// The indices of all key sets and dials.
    pub by_index: HashMap<u32, Slot>,
    per_prefix: HashMap<IpPrefix, usize>,
    timers: BTreeSet<(Time, Slot)>,
}

impl Table {
    pub(crate) fn len(&self) -> usize {
        self.by_peer.len()
    }

    pub(crate) fn clients(&self) -> usize {
        self.by_client_key.len()
    }

    pub(crate) fn in_prefix(&self, prefix: IpPrefix) -> usize {
        self.per_prefix.get(&prefix).copied().unwrap_or(0)
    }

    pub(crate) fn find(&self, peer: PeerKey) -> Option<Slot> {
        self.by_peer.get(&peer).copied()
    }

    pub(crate) fn find_client(&self, static_key: &[u8; 32]) -> Option<Slot> {
        self.by_client_key.get(static_key).copied()
    }

    fn iter(&self) -> impl Iterator<Item = (Slot, &Link)> {
        (0..)
            .zip(&self.slots)
            .filter_map(|(slot, occupant)| Some((Slot(slot), &occupant.as_ref()?.link)))
    }

    pub(crate) fn slots(&self) -> Vec<Slot> {
        self.iter().map(|(slot, _)| slot).collect()
    }

    /// The link with a client, or with a relay, whose last message is oldest.
    ///
    /// With `dials_first`, one that never answered goes before any that did.
    pub(crate) fn least_used(&self, client: bool, dials_first: bool) -> Option<Slot> {
        let of_kind = self
            .iter()
            .filter(|(_, link)| matches!(link.peer, Peer::Client(_)) == client);
        of_kind
            .min_by_key(|(_, link)| (dials_first && link.was_established(), link.last_used))
            .map(|(slot, _)| slot)
    }

    pub(crate) fn insert(&mut self, link: Link) -> Slot {
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.slots.push(None);
            Slot(self.slots.len() as u32 - 1)
        });
        self.by_peer.insert(link.peer.key(), slot);
        if let Some(key) = link.client_key {
            self.by_client_key.insert(key, slot);
        }
        if let Some(prefix) = link.prefix {
            *self.per_prefix.entry(prefix).or_default() += 1;
        }
        self.slots[slot.0 as usize] = Some(Occupant { link, timer: None });
        slot
    }

    pub(crate) fn remove(&mut self, slot: Slot) -> Link {
        self.end_dial(slot);
        let Occupant { link, timer } = self.slots[slot.0 as usize].take().expect(LIVE);
        self.vacant.push(slot);
        self.by_peer.remove(&link.peer.key());
        for key_set in &link.key_sets {
            self.by_index.remove(&key_set.local_index);
        }
        if let Some(key) = &link.client_key {
            self.by_client_key.remove(key);
        }
        if let Some(timer) = timer {
            self.timers.remove(&(timer, slot));
        }
        if let Some(prefix) = link.prefix {
            match self.in_prefix(prefix) {
                0 | 1 => self.per_prefix.remove(&prefix),
                count => self.per_prefix.insert(prefix, count - 1),
            };
        }
        link
    }

    /// Takes a link's dial away, and forgets its indices.
    pub(crate) fn end_dial(&mut self, slot: Slot) -> Option<Box<Dial>> {
        let dial = self[slot].dial.take()?;
        for target in &dial.call.targets {
            self.by_index.remove(&target.index);
        }
        Some(dial)
    }

    /// Erases a link's oldest key set.
    pub(crate) fn drop_oldest_key_set(&mut self, slot: Slot) {
        let key_set = self[slot].key_sets.remove(0);
        self.by_index.remove(&key_set.local_index);
        self[slot].key_sets.shrink_to_fit();
    }

    /// Sets a link's timer from its state. Needed whenever its deadline may have come nearer.
    pub(crate) fn reschedule(&mut self, slot: Slot) {
        let occupant = self.slots[slot.0 as usize].as_mut().expect(LIVE);
        let deadline = occupant.link.deadline();
        if deadline == occupant.timer {
            return;
        }
        if let Some(old) = std::mem::replace(&mut occupant.timer, deadline) {
            self.timers.remove(&(old, slot));
        }
        self.timers.extend(deadline.map(|new| (new, slot)));
    }

    /// The link with the earliest deadline.
    pub(crate) fn next_timer(&self) -> Option<(Time, Slot)> {
        self.timers.first().copied()
    }
}

const LIVE: &str = "a slot is not used after its link is removed";

impl Index<Slot> for Table {
    type Output = Link;

    fn index(&self, slot: Slot) -> &Link {
        &self.slots[slot.0 as usize].as_ref().expect(LIVE).link
    }
}

impl IndexMut<Slot> for Table {
    fn index_mut(&mut self, slot: Slot) -> &mut Link {
        &mut self.slots[slot.0 as usize].as_mut().expect(LIVE).link
    }
}
