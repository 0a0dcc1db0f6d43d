//! Giving seats to peers that have answered, within the limit on each IP prefix.

use std::time::Duration;

use super::{ANY_TABLE, Place, Table, Tables};
use crate::neighbourhood::Verdict;
use crate::{Id, Slot};

/// What the tables need to know of a peer beside its ID.
pub trait TablePeer {
    /// Whether the two peers have an address in the same IP prefix.
    fn shares_prefix(&self, other: &Self) -> bool;
}

/// What became of an offer.
#[derive(Debug)]
pub struct Admission<P> {
    /// Whether the peer was in no table before and is in one now.
    pub added: bool,
    /// Peers that it displaced from their last table.
    pub evicted: Vec<P>,
}

impl<P: TablePeer> Tables<P> {
    /// Offers a peer that has answered to the regular tables and the neighbourhood set.
    pub fn offer(&mut self, id: Id, peer: P, round_trip: Option<Duration>) -> Admission<P> {
        self.admit(id, peer, |tables, index| {
            if let Some(sample) = round_trip {
                tables.record_round_trip(&id, sample);
            }
            tables.seat_regular(index);
            tables.seat_neighbour(index);
        })
    }

    /// Offers a peer that has answered to the secure tables, with its score from [`Tables::secure_bid`].
    pub fn offer_secure(&mut self, id: Id, peer: P, score: u64) -> Admission<P> {
        self.admit(id, peer, |tables, index| {
            let slot = tables.places[index].slot;
            let score = tables.scorer.rescore(&tables.own, slot, &id, score);
            if tables.wins_secure_seat(&id, slot, score)
                && tables.seat(Table::Secure, index, tables.seated(Table::Secure, slot))
            {
                tables.records[index].secure_score = score;
            }
        })
    }

    /// Whether the limit on its IP prefix lets `peer` take the secure seat of `slot`.
    pub fn allows_secure(&self, slot: Slot, peer: &P) -> bool {
        self.prefix_has_room(Table::Secure, peer, self.seated(Table::Secure, slot))
    }

    /// Drops a peer from every table. Peers that are kept already take the seats that it leaves.
    pub fn remove(&mut self, id: &Id) -> Option<P> {
        let index = self.index_of(id)?;
        let place = self.places[index];
        let peer = self.take(index);
        if place.is_in(Table::Neighbourhood) {
            self.neighbourhood.remove(id);
            self.neighbours_lost += 1;
        }
        let heir = self.find_in(place.slot, Place::is_active);
        if let Some(heir) = heir.filter(|_| place.is_in(Table::Regular)) {
            self.seat(Table::Regular, heir, None);
        }
        Some(peer)
    }

    /// Takes a peer's secure seat from it, and returns it if it is then in no table.
    pub fn unseat_secure(&mut self, id: &Id) -> Vec<P> {
        if let Some(index) = self.index_of(id) {
            self.places[index].flags &= !(Table::Secure as u8);
        }
        self.take_unseated()
    }

    /// Offers every active peer to the neighbourhood set again, and returns those that this displaces.
    pub fn refill_neighbourhood(&mut self) -> Vec<P> {
        for index in 0..self.places.len() {
            if self.places[index].is_active() {
                self.seat_neighbour(index);
            }
        }
        self.take_unseated()
    }

    fn admit(&mut self, id: Id, peer: P, seat: impl FnOnce(&mut Self, usize)) -> Admission<P> {
        let known = self.index_of(&id);
        let refused = Admission {
            added: false,
            evicted: Vec::new(),
        };
        let Some(index) = known.or_else(|| self.push(id, peer)) else {
            return refused;
        };
        seat(self, index);
        if self.places[index].flags & ANY_TABLE == 0 {
            self.take(index);
            return refused;
        }
        Admission {
            added: known.is_none(),
            evicted: self.take_unseated(),
        }
    }

    fn take_unseated(&mut self) -> Vec<P> {
        let mut unseated = Vec::new();
        while let Some(index) = self
            .places
            .iter()
            .position(|place| place.flags & ANY_TABLE == 0)
        {
            unseated.push(self.take(index));
        }
        unseated
    }

    fn seat_regular(&mut self, index: usize) {
        let slot = self.places[index].slot;
        let sitting = self.seated(Table::Regular, slot);
        let wins = self.is_vacant(slot);
        #[cfg(feature = "thesis")]
        let wins = wins || sitting.is_some_and(|sitting| self.outranks(index, sitting));
        if wins && sitting != Some(index) {
            self.seat(Table::Regular, index, sitting);
        }
    }

    fn seat_neighbour(&mut self, index: usize) {
        let place = self.places[index];
        if place.is_in(Table::Neighbourhood) {
            return;
        }
        let verdict = self.neighbourhood.verdict(&place.id);
        let loser = match verdict {
            Verdict::Refuse => return,
            Verdict::Add => None,
            Verdict::Replace(loser) => self.index_of(&loser),
        };
        if self.seat(Table::Neighbourhood, index, loser) {
            self.neighbourhood.apply(place.id, verdict);
        }
    }

    fn prefix_has_room(&self, table: Table, peer: &P, loser: Option<usize>) -> bool {
        let others = (0..self.places.len())
            .filter(|&other| Some(other) != loser && self.places[other].is_in(table));
        let alike = others.filter(|&other| self.peer_at(other).shares_prefix(peer));
        self.config
            .prefix_limit
            .is_none_or(|limit| alike.count() < limit)
    }

    /// Gives a peer the seat of `loser`, unless that would break the limit on its IP prefix.
    fn seat(&mut self, table: Table, index: usize, loser: Option<usize>) -> bool {
        if !self.prefix_has_room(table, self.peer_at(index), loser) {
            return false;
        }
        if let Some(loser) = loser {
            self.places[loser].flags &= !(table as u8);
        }
        self.places[index].flags |= table as u8;
        true
    }
}
