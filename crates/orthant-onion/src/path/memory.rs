//! What a node's circuits teach it about the relays on them.

use std::time::Duration;

use orthant_routing::{Id, Time};
use orthant_wire::Contact;

use super::pinned::{Kind, Member, PinnedSet, SUSPECT_AT};
use super::{Paths, kind_at};
use crate::Defence;

/// A last relay that its middles report dead is avoided for this long.
const AVOID_FOR: Duration = Duration::from_secs(60);
/// Few, so that false reports hardly shift the draw.
const MAX_AVOIDED: usize = 16;
/// Guards that all stay silent for this long point at our own network.
const OUTAGE_AFTER: Duration = Duration::from_secs(5);
/// For this long after an outage, a miss may be the last of a dial that began during it.
const AFTER_OUTAGE: Duration = Duration::from_secs(2);
const AGE_EVERY: Duration = Duration::from_secs(3600);
/// A middle is replaced once this many of its circuits have failed, with none working through any middle.
/// Chance gives no such run of hostile last relays, so the guard or every middle is hostile already.
const MIDDLE_FAILURES: u8 = 16;

/// What became of a last relay, as it bears on the guard that led to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// It was used, and answered.
    Delivered,
    /// It was given up on for failures that the guard alone could have caused.
    Undelivered,
    /// The guard reached no middle. They may be dead, and nothing is gained by saying so.
    NoMiddle,
}

impl Verdict {
    /// A guard stays trusted while two last relays in three deliver.
    fn weight(self) -> i8 {
        match self {
            Self::Delivered => -5,
            Self::Undelivered => 10,
            Self::NoMiddle => 1,
        }
    }
}

/// Tells our own outages from the death of guards.
#[derive(Default)]
pub(super) struct Outage {
    /// When a guard first missed, with none answering since.
    silent_since: Option<Time>,
    excused_until: Time,
    /// Whether we took a silence for our own outage, and have built no circuit since.
    just_forgave: bool,
}

impl Paths {
    fn guard_set(&mut self) -> &mut PinnedSet {
        &mut self.sets[Kind::Guards as usize]
    }

    fn set_at(&mut self, place: usize, for_service: bool) -> Option<&mut PinnedSet> {
        kind_at(self.config, place, for_service).map(|kind| &mut self.sets[kind as usize])
    }

    /// Notes that a relay did not answer us directly.
    pub(crate) fn guard_missed(&mut self, now: Time, id: Id) {
        if now >= self.outage.excused_until && self.guard_set().missed(now, id, None) {
            self.outage.silent_since.get_or_insert(now);
        }
    }

    /// Whether a guard has answered since one last missed.
    pub(crate) fn is_online(&self) -> bool {
        self.outage.silent_since.is_none()
    }

    /// Notes a guard's answer. True if it ends an outage of ours, during which stand-ins were tried.
    pub(crate) fn ends_outage(&mut self, now: Time) -> bool {
        let outage = &mut self.outage;
        // Many dead guards in a row look the same. Starting over each time would never get past them.
        let since = outage.silent_since.take().filter(|_| !outage.just_forgave);
        if since.is_none_or(|since| now.since(since) < OUTAGE_AFTER) {
            return false;
        }
        (outage.just_forgave, outage.excused_until) = (true, now + AFTER_OUTAGE);
        self.avoided_until.clear();
        self.sets.iter_mut().for_each(PinnedSet::forgive_all);
        true
    }

    /// Notes that the last of `path` took its place in a circuit, and answered after `round_trip`.
    pub(crate) fn reached(&mut self, path: &[Contact], for_service: bool, round_trip: Duration) {
        let (place, id) = (path.len() - 1, path[path.len() - 1].id());
        let is_middle = place > 0 && path.len() < self.config.hops;
        self.outage.just_forgave &= path.len() < self.config.hops;
        self.avoided_until.remove(&id);
        let Some(set) = self.set_at(place, for_service) else {
            return;
        };
        set.served(id);
        // Middles link no one, so among the pinned ones we may pick for speed.
        if let Some(middle) = set.member(id).filter(|_| is_middle) {
            middle.round_trip = Some(
                middle
                    .round_trip
                    .map_or(round_trip, |it| it.min(round_trip)),
            );
        }
    }

    /// Notes that a circuit could not be extended to the hop at `place`, which is past the guard.
    pub(crate) fn missed(&mut self, now: Time, path: &[Contact], place: usize, for_service: bool) {
        if let Some(set) = self.set_at(place, for_service) {
            set.missed(now, path[place].id(), Some(path[0].id()));
        }
    }

    /// Notes that several middles have found a last relay dead.
    pub(crate) fn avoid(&mut self, now: Time, id: Id) {
        if self.avoided_until.len() < MAX_AVOIDED {
            self.avoided_until.insert(id, now + AVOID_FOR);
        }
    }

    /// Notes that a circuit failed beyond its middle.
    pub(crate) fn middle_failed(&mut self, id: Id, for_service: bool) {
        if let Some(set) = self.set_at(1, for_service)
            && let Some(middle) = set.member(id)
        {
            middle.suspicion = middle.suspicion.saturating_add(1);
            if middle.suspicion >= MIDDLE_FAILURES {
                set.remove(id);
            }
        }
    }

    /// Notes that a circuit worked, to a last relay that those through the `failed` middles did not reach.
    pub(crate) fn circuit_worked(&mut self, failed: &[Id], for_service: bool) {
        for middle in self
            .set_at(1, for_service)
            .into_iter()
            .flat_map(|it| &mut it.members)
        {
            middle.suspicion = 0;
            if failed.contains(&middle.contact.id()) {
                middle.round_trip = Some(Duration::MAX);
            }
        }
    }

    pub(crate) fn judge_guard(&mut self, id: Id, verdict: Verdict) {
        let counts = self.config.without != Some(Defence::Suspicion);
        let guards = self.guard_set();
        if let Some(guard) = guards.member(id).filter(|_| counts) {
            let was_suspect = guard.is_suspect();
            guard.suspicion = guard.suspicion.saturating_add_signed(verdict.weight());
            guards.changed |= guard.is_suspect() != was_suspect;
        }
    }

    /// Whether relays on our paths have been found dead in the last minute, or are still.
    pub(crate) fn sees_deaths(&self, now: Time) -> bool {
        let mut members = self.sets.iter().flat_map(|it| &it.members);
        self.avoided_until.values().any(|until| *until > now)
            || members.any(|it| !it.is_answering())
    }

    /// Whether no guard that has served us is trusted.
    pub(crate) fn suspects_all_guards(&self) -> bool {
        let guards = &self.sets[Kind::Guards as usize].members;
        guards
            .iter()
            .filter(|it| it.has_served)
            .all(Member::is_suspect)
    }

    /// Whether a guard can spoil one more last relay and keep our trust. It can work this out itself.
    pub fn has_credit(&self, guard: Id) -> bool {
        let mut guards = self.sets[Kind::Guards as usize].members.iter();
        let limit = SUSPECT_AT.saturating_add_signed(-Verdict::Undelivered.weight());
        guards.any(|it| it.contact.id() == guard && it.suspicion < limit)
    }

    /// Ages the pinned sets. Call it when a relay was heard: time without a network does not count.
    pub(crate) fn note_uptime(&mut self, now: Time) {
        if now.since(self.aged) >= AGE_EVERY {
            self.age(now, AGE_EVERY);
        }
    }

    /// Counts `span` of uptime that ends `now`.
    pub fn age(&mut self, now: Time, span: Duration) {
        self.aged = now;
        self.sets
            .iter_mut()
            .for_each(|set| set.age(span.as_secs() as u32));
    }
}
