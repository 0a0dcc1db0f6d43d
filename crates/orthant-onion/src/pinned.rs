//! Small, long-lived sets of relays: the guards, and a service's second hops.
//!
//! Drawing these anew for each circuit would soon hand a hostile relay the place.

use std::time::Duration;

use orthant_routing::{Env, Id, Time};
use orthant_wire::{Codec, Contact, Reader, WireError, Writer};
use rand::RngExt;

use crate::Relays;

/// The most relays that a set ever holds, however many of them fail.
pub const MAX_PINNED: usize = 12;
/// A guard is distrusted once its circuits' failures outweigh their successes by this much.
///
/// A lower mark would let hostile middle and last hops wear out honest guards.
pub(crate) const DISTRUST_AT: u8 = 130;
/// What a failed circuit adds.
pub(crate) const FAILURE_WEIGHT: u8 = 10;
/// What a working one takes off, so that a guard is kept only while two of its circuits in three work.
const SUCCESS_WEIGHT: u8 = 5;
/// A guard is distrusted once this many circuits of our services fail in a row.
///
/// A guard can tell whose service it carries by calling it, so killing gains it nothing. But if each
/// failure counted, one hostile second hop could wear out guard after guard until a hostile one came.
pub(crate) const SERVICE_FAILURES: u8 = 40;
const FIRST_RETRY: Duration = Duration::from_secs(10);
const LONGEST_RETRY: Duration = Duration::from_secs(600);
const DAY: u32 = 86_400;
/// A member that is down, or fails our services, for this many seconds of our uptime gives up its place.
const DROP_AFTER: u32 = 7 * DAY;
/// So does one that has left the view and has not answered for this long. Without that, relays that
/// are gone for good would fill the set.
const DROP_UNLISTED_AFTER: u32 = 2 * 3600;
/// In a full set of second hops of which none works, one that has missed this often does so at once.
const GIVE_WAY_AFTER_MISSES: u32 = 3;

pub(crate) struct Member {
    pub(crate) contact: Contact,
    /// Seconds of our uptime left. The wall clock is not used, since a jump would rotate every guard.
    lifetime: u32,
    unusable_for: u32,
    /// Seconds of our uptime since it was seen to be out of the view, unless it has answered since.
    unlisted_for: Option<u32>,
    suspicion: u8,
    /// The part of it that came from spares, and that spares can therefore work off.
    from_spares: u8,
    service_failures: u8,
    misses: u32,
    retry_at: Time,
}

impl Member {
    fn new(contact: Contact, lifetime: u32) -> Self {
        Self {
            contact,
            lifetime,
            unusable_for: 0,
            unlisted_for: None,
            suspicion: 0,
            from_spares: 0,
            service_failures: 0,
            misses: 0,
            retry_at: Time::ZERO,
        }
    }

    fn is_distrusted(&self) -> bool {
        self.suspicion >= DISTRUST_AT
    }

    /// Services go by their own count. Enough hostile relays can wear out any guard by killing our
    /// other circuits, and a service that followed would soon reach a hostile one.
    fn is_trusted(&self, for_service: bool) -> bool {
        if for_service {
            self.service_failures < SERVICE_FAILURES
        } else {
            !self.is_distrusted()
        }
    }

    fn back_off(&mut self, now: Time) {
        self.retry_at = now + (FIRST_RETRY * (1 << (self.misses - 1).min(8))).min(LONGEST_RETRY);
    }
}

impl Codec for Member {
    fn write(&self, writer: &mut Writer) {
        writer
            .value(&self.contact)
            .u32(self.lifetime)
            .u32(self.unusable_for)
            .u8(self.suspicion);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let fresh = Self::new(Contact::read(reader)?, reader.u32("lifetime")?);
        Ok(Self {
            unusable_for: reader.u32("time unusable")?,
            suspicion: reader.u8("suspicion")?,
            ..fresh
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Three, of which the first that works is used; each kept 60 to 120 days.
    Guards,
    /// Four, used at random; each kept 1 to 12 days, mostly over a week.
    SecondHops,
}

pub(crate) struct PinnedSet {
    kind: Kind,
    pub(crate) members: Vec<Member>,
    /// Set when what is stored changed.
    pub(crate) changed: bool,
}

impl PinnedSet {
    pub(crate) fn new(kind: Kind) -> Self {
        Self {
            kind,
            members: Vec::new(),
            changed: false,
        }
    }

    fn usual_len(&self) -> usize {
        if self.kind == Kind::Guards { 3 } else { 4 }
    }

    /// A member that `fits`. The set grows, by relays that are `eligible`, only if none will do.
    pub(crate) fn pick(
        &mut self,
        env: &mut Env,
        relays: &dyn Relays,
        for_service: bool,
        eligible: &dyn Fn(&Contact) -> bool,
        fits: &dyn Fn(&Contact) -> bool,
    ) -> Option<Contact> {
        for member in &mut self.members {
            let unlisted = relays.get(&member.contact.id()).is_none();
            member.unlisted_for = unlisted.then(|| member.unlisted_for.unwrap_or(0));
        }
        while self.members.len() < self.usual_len() && self.grow(env, relays, eligible) {}
        let fitting =
            |(_, member): &(usize, &Member)| eligible(&member.contact) && fits(&member.contact);
        let usable = |(_, member): &(usize, &Member)| {
            member.is_trusted(for_service) && member.retry_at <= env.now
        };
        let ready: Vec<usize> = self
            .members
            .iter()
            .enumerate()
            .filter(fitting)
            .filter(usable)
            .map(|(index, _)| index)
            .collect();
        if ready.is_empty() && self.kind == Kind::SecondHops {
            self.make_room();
        }
        let index = match ready[..] {
            [first, ..] if self.kind == Kind::Guards => first,
            [_, ..] => ready[env.rng.random_range(0..ready.len())],
            [] if self.grow(env, relays, &|relay| eligible(relay) && fits(relay)) => {
                self.members.len() - 1
            }
            [] => {
                self.members
                    .iter()
                    .enumerate()
                    .filter(fitting)
                    .min_by_key(|(_, member)| (member.retry_at.max(env.now), member.suspicion))?
                    .0
            }
        };
        let member = &mut self.members[index];
        if member.misses > 0 {
            // One circuit finds out whether it is back; the next ones go elsewhere meanwhile.
            member.back_off(env.now);
        }
        if let Some(newer) = relays
            .get(&member.contact.id())
            .filter(|known| known.body().sequence > member.contact.body().sequence)
        {
            member.contact = newer;
            self.changed = true;
        }
        Some(member.contact.clone())
    }

    /// Without this, a dozen second hops that left would keep a service offline for a week.
    fn make_room(&mut self) {
        let deadest = (0..self.members.len()).max_by_key(|&index| self.members[index].misses);
        if let Some(index) = deadest
            && self.members.len() >= MAX_PINNED
            && self.members[index].misses >= GIVE_WAY_AFTER_MISSES
        {
            self.members.remove(index);
            self.changed = true;
        }
    }

    fn grow(
        &mut self,
        env: &mut Env,
        relays: &dyn Relays,
        accept: &dyn Fn(&Contact) -> bool,
    ) -> bool {
        if self.members.len() >= MAX_PINNED {
            return false;
        }
        let is_new = |relay: &Contact| {
            self.members
                .iter()
                .all(|member| member.contact.id() != relay.id())
        };
        let Some(contact) = crate::path::draw(&mut env.rng, relays, &|relay| {
            is_new(relay) && accept(relay)
        }) else {
            return false;
        };
        let lifetime = match self.kind {
            Kind::Guards => env.rng.random_range(60 * DAY..=120 * DAY),
            Kind::SecondHops => env
                .rng
                .random_range(DAY..=12 * DAY)
                .max(env.rng.random_range(DAY..=12 * DAY)),
        };
        self.members.push(Member::new(contact, lifetime));
        self.changed = true;
        true
    }

    fn member(&mut self, id: Id) -> Option<&mut Member> {
        self.members
            .iter_mut()
            .find(|member| member.contact.id() == id)
    }

    /// Notes that a member did not answer. False if it is no member.
    pub(crate) fn missed(&mut self, now: Time, id: Id) -> bool {
        let Some(member) = self.member(id) else {
            return false;
        };
        member.misses = member.misses.saturating_add(1);
        member.back_off(now);
        true
    }

    pub(crate) fn answered(&mut self, id: Id) {
        if let Some(member) = self.member(id) {
            (member.misses, member.retry_at, member.unlisted_for) = (0, Time::ZERO, None);
        }
    }

    /// Forgets every miss, as the fault was ours.
    pub(crate) fn forgive_all(&mut self) {
        for member in &mut self.members {
            (member.misses, member.retry_at) = (0, Time::ZERO);
        }
    }

    /// Counts a circuit through a guard for or against it. True if that ended our trust in it.
    pub(crate) fn judge(&mut self, id: Id, for_service: bool, worked: bool) -> bool {
        let Some(member) = self
            .member(id)
            .filter(|member| member.is_trusted(for_service))
        else {
            return false;
        };
        match (for_service, worked) {
            (false, true) => {
                member.suspicion = member.suspicion.saturating_sub(SUCCESS_WEIGHT);
                member.from_spares = member.from_spares.min(member.suspicion);
            }
            (false, false) => member.suspicion += FAILURE_WEIGHT,
            (true, true) => member.service_failures = 0,
            (true, false) => member.service_failures += 1,
        }
        let distrusted = !member.is_trusted(for_service);
        if distrusted && for_service {
            member.suspicion = DISTRUST_AT;
        } else if distrusted {
            self.pardon_if_all_fail(id);
        }
        self.changed |= distrusted;
        distrusted
    }

    /// When three guards have failed alike, the later hops are the likelier cause. Drawing more would
    /// end at a hostile one, so we go back to the two that failed before `latest`.
    fn pardon_if_all_fail(&mut self, latest: Id) {
        let usual_len = self.usual_len();
        let worn_out = |member: &&mut Member| member.is_distrusted() && member.is_trusted(true);
        let worn_out: Vec<&mut Member> = self.members.iter_mut().filter(worn_out).collect();
        if worn_out.len() >= usual_len {
            for member in worn_out {
                if member.contact.id() != latest {
                    (member.suspicion, member.from_spares) = (0, 0);
                }
            }
        }
    }

    /// The same for a spare that died, or that lasted unused until it was replaced.
    ///
    /// An idle node builds only spares, so without credit for them churn alone would wear its guard out.
    /// They pay off only their own failures, or they would hide a guard that kills circuits once used.
    pub(crate) fn judge_spare(&mut self, id: Id, lasted: bool) -> bool {
        let Some(member) = self.member(id).filter(|member| !member.is_distrusted()) else {
            return false;
        };
        if !lasted {
            member.from_spares += FAILURE_WEIGHT;
            return self.judge(id, false, false);
        }
        let credit = member.from_spares.min(SUCCESS_WEIGHT);
        member.from_spares -= credit;
        member.suspicion -= credit;
        false
    }

    pub(crate) fn kills_tolerated(&self, id: Id) -> u8 {
        let member = self.members.iter().find(|member| member.contact.id() == id);
        member.map_or(0, |member| {
            (DISTRUST_AT - 1).saturating_sub(member.suspicion) / FAILURE_WEIGHT
        })
    }

    /// Lets `seconds` pass during which our own network worked.
    pub(crate) fn age(&mut self, seconds: u32) {
        self.changed |= !self.members.is_empty();
        self.members.retain_mut(|member| {
            member.lifetime = member.lifetime.saturating_sub(seconds);
            // One that is only distrusted stays, or wearing out guards would bring new draws after all.
            let unusable = member.misses > 0 || !member.is_trusted(true);
            member.unusable_for = if unusable {
                member.unusable_for.saturating_add(seconds)
            } else {
                0
            };
            member.unlisted_for = member.unlisted_for.map(|span| span.saturating_add(seconds));
            member.lifetime > 0
                && member.unusable_for < DROP_AFTER
                && member
                    .unlisted_for
                    .is_none_or(|span| span < DROP_UNLISTED_AFTER)
        });
    }

    /// The members that are worth sending to, best first.
    pub(crate) fn usable(&self) -> impl Iterator<Item = &Contact> {
        let usable = self
            .members
            .iter()
            .filter(|member| member.misses == 0 && !member.is_distrusted());
        usable.map(|member| &member.contact)
    }
}
