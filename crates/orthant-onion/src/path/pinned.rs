//! Small, long-lived sets of relays: the guards, and the hops behind them.
//!
//! Drawing these anew for each circuit would soon hand a hostile relay the place.

use std::ops::RangeInclusive;
use std::time::Duration;

use orthant_routing::{Env, Id, Time};
use orthant_wire::Contact;
use rand::RngExt;

use super::draw;
use crate::Relays;

/// The most relays that a set ever holds, however many of them fail.
pub const MAX_PINNED: usize = 12;
/// A guard whose suspicion has reached this is used only after the other.
///
/// A lower mark would let hostile last relays, by a run of luck, frame an honest guard.
pub(crate) const SUSPECT_AT: u8 = 200;
const FIRST_RETRY: Duration = Duration::from_secs(10);
const LONGEST_RETRY: Duration = Duration::from_secs(600);
const DAY: u32 = 86_400;
/// A member gives up its place once it has left the view, and not answered for this many seconds of our uptime.
const DROP_UNLISTED_AFTER: u32 = 2 * 3600;
/// Among fewer relays than this, a guard cannot hide behind a few. Any number may stand in for them.
const SMALL_VIEW: usize = 24;
/// In a full set of hops behind the guard, one that never answered gives way after this many misses.
const GIVE_WAY_AFTER_MISSES: u32 = 3;

pub(crate) struct Member {
    pub(crate) contact: Contact,
    /// Seconds of our uptime left. The wall clock is not used, since a jump would rotate every guard.
    pub(super) lifetime: u32,
    /// For a guard, the weight of the last relays that we gave up on through it. For a middle,
    /// how many of its circuits have failed since one worked through any middle.
    pub(super) suspicion: u8,
    /// Whether it has carried a circuit of ours.
    pub(super) has_served: bool,
    /// Seconds of our uptime since it was seen to be out of the view, unless it has answered since.
    unlisted_for: Option<u32>,
    misses: u32,
    retry_at: Time,
    /// The guard on whose word alone it is silent.
    accuser: Option<Id>,
    /// The quickest that it has answered through a guard in this hour.
    pub(super) round_trip: Option<Duration>,
}

impl Member {
    pub(super) fn new(contact: Contact, lifetime: u32) -> Self {
        Self {
            contact,
            lifetime,
            suspicion: 0,
            has_served: false,
            unlisted_for: None,
            misses: 0,
            retry_at: Time::ZERO,
            accuser: None,
            round_trip: None,
        }
    }

    pub(super) fn is_suspect(&self) -> bool {
        self.suspicion >= SUSPECT_AT
    }

    pub(super) fn is_answering(&self) -> bool {
        self.misses == 0
    }

    /// Whether other relays miss it too, which a flood aimed at our circuits alone cannot bring about.
    fn is_gone(&self) -> bool {
        self.unlisted_for.is_some() && !(self.has_served && self.is_answering())
    }

    /// When it is worth a try through `guard`. One guard's word does not bind the other, or a hostile
    /// one could leave us only hostile middles.
    fn ready_at(&self, now: Time, guard: Option<Id>) -> Time {
        match self.accuser {
            Some(accuser) if Some(accuser) != guard => now,
            _ => self.retry_at.max(now),
        }
    }

    fn back_off(&mut self, now: Time) {
        self.retry_at = now + (FIRST_RETRY * (1 << (self.misses - 1).min(8))).min(LONGEST_RETRY);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Guards,
    /// The second hops of a service's circuits.
    SecondHops,
    /// Those of a client's.
    Middles,
    /// The last hops of a service's circuits, if the setting pins them.
    ThirdHops,
}

impl Kind {
    pub(super) const ALL: [Self; 4] = [
        Self::Guards,
        Self::SecondHops,
        Self::Middles,
        Self::ThirdHops,
    ];

    /// How many are kept, and for how many days each.
    fn terms(self) -> (usize, RangeInclusive<u32>) {
        match self {
            Self::Guards => (2, 300..=400),
            Self::Middles => (3, 60..=120),
            Self::SecondHops => (2, 60..=120),
            Self::ThirdHops => (4, 20..=40),
        }
    }
}

/// Which relays may take a place in a path.
pub(crate) struct Place<'a> {
    /// Those that may join the set.
    pub(crate) eligible: &'a dyn Fn(&Contact) -> bool,
    /// Those that go with the rest of this path.
    pub(crate) fits: &'a dyn Fn(&Contact) -> bool,
    /// The guard of this path, if the place is behind it.
    pub(crate) guard: Option<Id>,
    /// Those to leave out if another member will do.
    pub(crate) rather_not: &'a [Id],
}

pub(crate) struct PinnedSet {
    kind: Kind,
    pub(crate) members: Vec<Member>,
    /// Set when what is stored changed.
    pub(super) changed: bool,
    /// Set when no member answers and no other may stand in.
    pub(super) is_stuck: bool,
}

impl PinnedSet {
    pub(crate) fn new(kind: Kind) -> Self {
        Self {
            kind,
            members: Vec::new(),
            changed: false,
            is_stuck: false,
        }
    }

    /// The member for a place: one of the usual few or, while they are all silent, a stand-in.
    pub(crate) fn pick(
        &mut self,
        env: &mut Env,
        relays: &dyn Relays,
        place: &Place<'_>,
    ) -> Option<Contact> {
        for member in &mut self.members {
            let listed = relays.get(&member.contact.id());
            member.unlisted_for = listed.is_none().then(|| member.unlisted_for.unwrap_or(0));
            if let Some(newer) =
                listed.filter(|it| it.body().sequence > member.contact.body().sequence)
            {
                (member.contact, self.changed) = (newer, true);
            }
        }
        let (usual, _) = self.kind.terms();
        while self.standing().count() < usual && self.grow(env, relays, place.eligible) {}
        let is_suited = |relay: &Contact| (place.eligible)(relay) && (place.fits)(relay);
        let may_add = self.may_add() || (self.kind != Kind::Guards && relays.count() < SMALL_VIEW);
        let last_usual = self
            .standing()
            .nth(usual - 1)
            .map_or(usize::MAX, |(index, _)| index);
        // It takes two middles to show that a last relay is dead.
        let is_up = |(index, it): &(usize, &Member)| {
            it.is_answering() && (*index <= last_usual || it.has_served)
        };
        let lacks_witness = self.kind == Kind::Middles && self.standing().filter(is_up).count() < 2;
        let turn = match self.kind {
            Kind::ThirdHops => env.rng.random_range(0..usual),
            _ => 0,
        };
        let suited = self
            .members
            .iter()
            .enumerate()
            .filter(|(_, it)| is_suited(&it.contact));
        let none_suits = suited.clone().next().is_none();
        let best = suited
            .filter(|(index, it)| *index <= last_usual || it.has_served || may_add)
            .min_by_key(|&(index, it)| {
                let is_unwanted = place.rather_not.contains(&it.contact.id());
                let ready_at = it.ready_at(env.now, place.guard);
                let is_extra = index > last_usual;
                let is_untouched = is_extra && !it.has_served && !lacks_witness;
                // A middle that was never timed comes first, so that each is timed once.
                let merit = (it.is_suspect(), it.round_trip, index < turn);
                (ready_at, is_untouched, is_unwanted, is_extra, merit)
            })
            .map(|(index, it)| (index, it.ready_at(env.now, place.guard) <= env.now));
        let index = match best {
            Some((index, true))
                if !(lacks_witness
                    && place.rather_not.contains(&self.members[index].contact.id())) =>
            {
                index
            }
            _ if (may_add || none_suits) && self.grow(env, relays, &is_suited) => {
                self.members.len() - 1
            }
            _ => {
                self.is_stuck |= best.is_none_or(|(_, is_ready)| !is_ready);
                best?.0
            }
        };
        let member = &mut self.members[index];
        if member.misses > 0 {
            // One circuit finds out whether it is back; the next ones go elsewhere meanwhile.
            member.back_off(env.now);
        }
        Some(member.contact.clone())
    }

    fn standing(&self) -> impl Iterator<Item = (usize, &Member)> {
        self.members
            .iter()
            .enumerate()
            .filter(|(_, it)| !it.is_gone())
    }

    /// Whether one more relay may carry our circuits. Only one stands in for members that are still in
    /// the view, or a flood would move us on until we met a hostile relay. Members that have really
    /// left show that relays are dying, and each allows two more.
    fn may_add(&self) -> bool {
        let gone = self.members.iter().filter(|it| it.is_gone()).count();
        let serving = self.standing().filter(|(_, it)| it.has_served).count();
        serving < self.kind.terms().0 + 1 + 2 * gone
    }

    fn grow(
        &mut self,
        env: &mut Env,
        relays: &dyn Relays,
        accept: &dyn Fn(&Contact) -> bool,
    ) -> bool {
        // Silent guards stay while they are in the view, or blocking them would buy endless draws.
        let gives_way = |it: &Member| {
            it.is_gone()
                || (self.kind != Kind::Guards
                    && !it.has_served
                    && it.misses >= GIVE_WAY_AFTER_MISSES)
        };
        let is_full = self.members.len() >= MAX_PINNED;
        let leaver = self.members.iter().rposition(gives_way).filter(|_| is_full);
        if is_full && leaver.is_none() {
            return false;
        }
        let is_new = |relay: &Contact| self.members.iter().all(|it| it.contact.id() != relay.id());
        let Some(contact) = draw(&mut env.rng, relays, &|relay| {
            is_new(relay) && accept(relay)
        }) else {
            return false;
        };
        leaver.map(|index| self.members.remove(index));
        let days = self.kind.terms().1;
        let lifetime = env.rng.random_range(days.start() * DAY..=days.end() * DAY);
        self.members.push(Member::new(contact, lifetime));
        self.changed = true;
        true
    }

    pub(super) fn member(&mut self, id: Id) -> Option<&mut Member> {
        self.members.iter_mut().find(|it| it.contact.id() == id)
    }

    pub(super) fn remove(&mut self, id: Id) {
        self.members.retain(|it| it.contact.id() != id);
        self.changed = true;
    }

    /// Notes that a member did not answer us, or by its word `guard`. False if it is no member.
    pub(crate) fn missed(&mut self, now: Time, id: Id, guard: Option<Id>) -> bool {
        let Some(member) = self.member(id) else {
            return false;
        };
        member.accuser = guard.filter(|_| member.misses == 0 || member.accuser == guard);
        member.misses = member.misses.saturating_add(1);
        member.back_off(now);
        true
    }

    /// Notes that a member has taken its place in a circuit.
    pub(crate) fn served(&mut self, id: Id) {
        if let Some(member) = self.member(id) {
            (member.misses, member.retry_at, member.unlisted_for) = (0, Time::ZERO, None);
            self.changed |= !std::mem::replace(&mut member.has_served, true);
        }
    }

    /// Forgets every miss, as the fault was ours.
    pub(super) fn forgive_all(&mut self) {
        for member in &mut self.members {
            (member.misses, member.retry_at) = (0, Time::ZERO);
        }
    }

    /// Lets `seconds` pass during which our own network worked.
    pub(crate) fn age(&mut self, seconds: u32) {
        self.changed |= !self.members.is_empty();
        self.members.retain_mut(|member| {
            member.lifetime = member.lifetime.saturating_sub(seconds);
            member.round_trip = None;
            member.unlisted_for = member.unlisted_for.map(|span| span.saturating_add(seconds));
            member.lifetime > 0
                && member
                    .unlisted_for
                    .is_none_or(|span| span < DROP_UNLISTED_AFTER)
        });
    }
}
