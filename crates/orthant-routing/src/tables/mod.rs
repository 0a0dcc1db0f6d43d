//! The peers that a node keeps, and the rules by which one enters or leaves (Olszak §4.2, §4.5, §8.1).

mod seating;
#[cfg(feature = "thesis")]
mod thesis;

use std::time::Duration;

use crate::neighbourhood::{Neighbourhood, Verdict};
use crate::{Env, Id, RoutingConfig, Scorer, Slot};

pub use seating::{Admission, TablePeer};
#[cfg(feature = "thesis")]
pub use thesis::{MixedSelection, Selection};

/// The three sets that a peer can be in, each filled without regard to the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    /// The primary and secondary tables.
    Regular = 1,
    /// The secure primary and secondary tables.
    Secure = 2,
    /// The neighbourhood set.
    Neighbourhood = 4,
}

/// What next-hop choice reads of a peer, kept apart so that a scan touches little memory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    pub(crate) id: Id,
    pub(crate) slot: Slot,
    /// Bits of [`Table`] and [`ACTIVE`].
    pub(crate) flags: u8,
}

const ANY_TABLE: u8 = Table::Regular as u8 | Table::Secure as u8 | Table::Neighbourhood as u8;
const ACTIVE: u8 = 8;

impl Place {
    pub(crate) fn is_in(&self, table: Table) -> bool {
        self.flags & table as u8 != 0
    }

    pub(crate) fn is_active(&self) -> bool {
        self.flags & ACTIVE != 0
    }
}

#[derive(Debug)]
struct Record<P> {
    peer: P,
    liveness: f32,
    /// Smoothed, in seconds; NaN until measured.
    round_trip: f32,
    secure_score: u64,
}

/// The routing tables, secure tables and neighbourhood set of one node.
///
/// A peer has one slot, which has one regular and one secure seat, so the geometry caps the size:
/// two peers for each of 604 slots, and the neighbours.
#[derive(Debug)]
pub struct Tables<P> {
    pub(crate) own: Id,
    pub(crate) config: RoutingConfig,
    pub(crate) places: Vec<Place>,
    /// The [`Slot::number`] of each place, so that finding one peer reads a cache line or two.
    slot_numbers: Vec<u16>,
    /// In step with `places`.
    records: Vec<Record<P>>,
    pub(crate) neighbourhood: Neighbourhood,
    /// Neighbours dropped for silence since [`Tables::mark_repaired`].
    neighbours_lost: usize,
    scorer: Scorer,
}

impl<P> Tables<P> {
    /// Empty tables for the node `own`.
    pub fn new(env: &mut Env, own: Id, config: RoutingConfig) -> Self {
        Self {
            own,
            places: Vec::new(),
            slot_numbers: Vec::new(),
            records: Vec::new(),
            neighbourhood: Neighbourhood::new(own, config.neighbour_choice, config.neighbours),
            neighbours_lost: 0,
            scorer: Scorer::new(env, config.secure.clone()),
            config,
        }
    }

    /// The settings in force.
    pub fn config(&self) -> &RoutingConfig {
        &self.config
    }

    /// The IDs of all peers, active or not.
    pub fn ids(&self) -> impl ExactSizeIterator<Item = &Id> {
        self.places.iter().map(|place| &place.id)
    }

    /// All peers, active or not.
    pub fn iter(&self) -> impl Iterator<Item = &P> {
        self.records.iter().map(|record| &record.peer)
    }

    /// All peers, active or not.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut P> {
        self.records.iter_mut().map(|record| &mut record.peer)
    }

    /// The active peers.
    pub fn active(&self) -> impl Iterator<Item = (&Id, &P)> {
        self.active_with(ANY_TABLE)
    }

    /// The active peers of one table.
    pub fn active_in(&self, table: Table) -> impl Iterator<Item = (&Id, &P)> {
        self.active_with(table as u8)
    }

    fn active_with(&self, tables: u8) -> impl Iterator<Item = (&Id, &P)> {
        let all = self.places.iter().zip(&self.records);
        all.filter(move |(place, _)| place.is_active() && place.flags & tables != 0)
            .map(|(place, record)| (&place.id, &record.peer))
    }

    /// The peer with this ID, active or not.
    pub fn get(&self, id: &Id) -> Option<&P> {
        self.index_of(id).map(|index| self.peer_at(index))
    }

    /// The peer with this ID, active or not.
    pub fn get_mut(&mut self, id: &Id) -> Option<&mut P> {
        self.index_of(id).map(|index| &mut self.records[index].peer)
    }

    /// Whether the peer is in a table and messages are routed to it.
    pub fn is_active(&self, id: &Id) -> bool {
        self.index_of(id)
            .is_some_and(|index| self.places[index].is_active())
    }

    /// Adds a measurement to a peer's round-trip time.
    pub fn record_round_trip(&mut self, id: &Id, sample: Duration) {
        let Some(index) = self.index_of(id) else {
            return;
        };
        let (smoothed, sample) = (&mut self.records[index].round_trip, sample.as_secs_f32());
        // A lower sample replaces the average at once, since queues and handshakes only ever add time.
        *smoothed = sample.min(0.875 * *smoothed + 0.125 * sample);
    }

    /// Raises the liveness of a peer that has answered, and returns it.
    pub fn record_answer(&mut self, id: &Id) -> Option<&mut P> {
        let index = self.index_of(id)?;
        self.set_liveness(
            index,
            self.config
                .liveness
                .after_answer(self.records[index].liveness),
        );
        Some(&mut self.records[index].peer)
    }

    /// Lowers the liveness of a peer that has not answered. Returns whether it should now be removed.
    pub fn record_miss(&mut self, id: &Id) -> bool {
        let Some(index) = self.index_of(id) else {
            return false;
        };
        self.set_liveness(
            index,
            self.config
                .liveness
                .after_miss(self.records[index].liveness),
        );
        self.records[index].liveness <= self.config.liveness.remove
    }

    /// Notes that a recovery has looked for new neighbours.
    pub fn mark_repaired(&mut self) {
        self.neighbours_lost = 0;
    }

    /// Whether so many neighbours are gone that a nearer node may well exist unknown.
    pub fn is_damaged(&self) -> bool {
        let silent = self
            .places
            .iter()
            .filter(|place| place.is_in(Table::Neighbourhood) && !place.is_active());
        (self.neighbours_lost + silent.count()) * 4 >= self.config.neighbours
    }

    /// Whether `id` would enter the regular tables or the neighbourhood set, prefix limits aside.
    pub fn wants(&self, id: &Id) -> bool {
        Slot::of(&self.own, id).is_some_and(|slot| self.is_vacant(slot)) || self.wants_neighbour(id)
    }

    fn wants_neighbour(&self, id: &Id) -> bool {
        *id != self.own
            && self.neighbourhood.verdict(id) != Verdict::Refuse
            && !self.neighbourhood.ids().any(|member| member == id)
    }

    /// Of distinct `candidates`, the indices of those that would be left in the tables if all were
    /// offered. The earliest wins a slot. Only these are worth the cost of a link.
    pub fn shortlist(&self, candidates: &[Id]) -> Vec<usize> {
        let mut chosen = Vec::new();
        let mut filled = Vec::new();
        for (index, id) in candidates.iter().enumerate() {
            if let Some(slot) = Slot::of(&self.own, id)
                .filter(|slot| !filled.contains(slot) && self.is_vacant(*slot))
            {
                filled.push(slot);
                chosen.push(index);
            }
        }
        let mut by_distance: Vec<(u64, usize)> = (0..candidates.len())
            .filter(|&index| self.wants_neighbour(&candidates[index]))
            .map(|index| {
                (
                    self.own.distance_squared(&candidates[index]).to_bits(),
                    index,
                )
            })
            .collect();
        by_distance.sort_unstable();
        let mut trial = self.neighbourhood.clone();
        for &(_, index) in &by_distance {
            trial.apply(candidates[index], trial.verdict(&candidates[index]));
        }
        let kept = by_distance.into_iter().map(|(_, index)| index);
        chosen.extend(kept.filter(|&index| trial.ids().any(|member| *member == candidates[index])));
        chosen.sort_unstable();
        chosen.dedup();
        chosen
    }

    /// The slot and score of a candidate that would take a secure seat. A lower score is better.
    pub fn secure_bid(&mut self, env: &mut Env, id: &Id) -> Option<(Slot, u64)> {
        let slot = Slot::of(&self.own, id)?;
        let score = self.scorer.score(env, &self.own, slot, id);
        self.wins_secure_seat(id, slot, score)
            .then_some((slot, score))
    }

    fn wins_secure_seat(&self, id: &Id, slot: Slot, score: u64) -> bool {
        self.seated(Table::Secure, slot).is_none_or(|index| {
            let sitting = &self.places[index].id;
            sitting != id
                && score
                    < self.scorer.rescore(
                        &self.own,
                        slot,
                        sitting,
                        self.records[index].secure_score,
                    )
        })
    }

    pub(crate) fn peer_at(&self, index: usize) -> &P {
        &self.records[index].peer
    }

    fn find_in(&self, slot: Slot, test: impl Fn(&Place) -> bool) -> Option<usize> {
        let number = slot.number();
        let mut numbers = self.slot_numbers.iter().zip(&self.places);
        numbers.position(|(&other, place)| other == number && test(place))
    }

    fn index_of(&self, id: &Id) -> Option<usize> {
        self.find_in(Slot::of(&self.own, id)?, |place| place.id == *id)
    }

    fn seated(&self, table: Table, slot: Slot) -> Option<usize> {
        self.find_in(slot, |place| place.is_in(table))
    }

    fn is_vacant(&self, slot: Slot) -> bool {
        self.seated(Table::Regular, slot)
            .is_none_or(|index| self.records[index].liveness <= self.config.liveness.replace)
    }

    fn set_liveness(&mut self, index: usize, liveness: f32) {
        self.records[index].liveness = liveness;
        let active = if liveness > self.config.liveness.deactivate {
            ACTIVE
        } else {
            0
        };
        self.places[index].flags = self.places[index].flags & ANY_TABLE | active;
    }

    /// Adds a peer that is in no table yet.
    fn push(&mut self, id: Id, peer: P) -> Option<usize> {
        let slot = Slot::of(&self.own, &id)?;
        if self.places.len() == self.places.capacity() {
            // Capacity grows by 16, as tables soon stop growing and doubling wastes a third of a simulation's memory.
            self.places.reserve_exact(16);
            self.records.reserve_exact(16);
        }
        self.slot_numbers.push(slot.number());
        self.places.push(Place {
            id,
            slot,
            flags: ACTIVE,
        });
        let liveness = self.config.liveness.initial;
        self.records.push(Record {
            peer,
            liveness,
            round_trip: f32::NAN,
            secure_score: 0,
        });
        Some(self.places.len() - 1)
    }

    fn take(&mut self, index: usize) -> P {
        self.places.swap_remove(index);
        self.slot_numbers.swap_remove(index);
        self.records.swap_remove(index).peer
    }
}
