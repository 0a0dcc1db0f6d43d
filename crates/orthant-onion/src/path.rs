//! The choice of a circuit's relays, and what failures teach it.

use std::collections::BTreeMap;
use std::time::Duration;

use orthant_crypto::NetworkParams;
use orthant_routing::{Env, Id, Random, Time};
use orthant_wire::{Contact, Reader, WireError, Writer};
use rand::seq::IndexedRandom;

use crate::pinned::{Kind, MAX_PINNED, Member, PinnedSet};
use crate::{OnionConfig, Relays};

/// Random draws before a search of the whole view.
const DRAWS: usize = 32;
/// A relay that could not be reached is avoided for this long.
const AVOID_FOR: Duration = Duration::from_secs(60);
/// Few, so that a guard who blames honest relays hardly shifts the draw.
const MAX_AVOIDED: usize = 16;
/// Guards that all stay silent for this long point at our own network.
const OUTAGE_AFTER: Duration = Duration::from_secs(5);
/// For this long after an outage, a miss may be the last of a dial that began during it.
const AFTER_OUTAGE: Duration = Duration::from_secs(2);
const AGE_EVERY: Duration = Duration::from_secs(3600);
const STORED_VERSION: u8 = 1;

/// Why no path exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PathError {
    /// The view is too small.
    #[error("this circuit needs {needed} relays but only {known} can be used ({} missing); add relays to the network", needed - known)]
    TooFewRelays {
        /// How many it takes.
        needed: usize,
        /// How many there are, ourselves left out.
        known: usize,
    },
    /// The relays share IP prefixes, or lack a common address family.
    #[error(
        "a circuit needs {needed} relays in different IP prefixes that can reach each other, and the known ones are not; add relays elsewhere"
    )]
    TooAlike {
        /// How many it takes.
        needed: usize,
    },
    /// A cap was reached.
    #[error("this node already has {0} circuits open; close some")]
    TooManyCircuits(usize),
}

/// What a path must look like.
#[derive(Clone, Copy, Default)]
pub struct Wish<'a> {
    /// The second hop comes from the pinned set.
    pub for_service: bool,
    /// The gateway that will follow the last hop.
    pub gateway: Option<&'a Contact>,
    /// The last hop, if it is not to be drawn.
    pub last: Option<&'a Contact>,
    /// Relays to leave out if others will do.
    pub rather_not: &'a [Id],
}

/// A random relay among those that `accept` passes.
pub(crate) fn draw(
    rng: &mut Random,
    relays: &dyn Relays,
    accept: &dyn Fn(&Contact) -> bool,
) -> Option<Contact> {
    (0..DRAWS)
        .find_map(|_| relays.sample(rng).filter(accept))
        .or_else(|| {
            let accepted: Vec<Contact> = relays.all().into_iter().filter(accept).collect();
            accepted.choose(rng).cloned()
        })
}

/// The rules that hold for every path of one node.
struct Rules {
    own: Option<Contact>,
    one_per_prefix: bool,
}

impl Rules {
    fn apart(&self, a: &Contact, b: &Contact) -> bool {
        a.id() != b.id() && !(self.one_per_prefix && a.shares_prefix(b))
    }

    fn is_foreign(&self, relay: &Contact) -> bool {
        self.own.as_ref().is_none_or(|own| self.apart(own, relay))
    }
}

fn has_family(relay: &Contact, ipv4: bool) -> bool {
    relay
        .addresses()
        .iter()
        .any(|address| address.is_ipv4() == ipv4)
}

fn can_link(a: &Contact, b: &Contact) -> bool {
    a.addresses()
        .iter()
        .any(|address| has_family(b, address.is_ipv4()))
}

/// One node's guards and pinned hops, and the paths that it draws through them.
pub struct Paths {
    config: OnionConfig,
    rules: Rules,
    guards: PinnedSet,
    second_hops: PinnedSet,
    avoided_until: BTreeMap<Id, Time>,
    /// When a guard first missed, with none answering since.
    silent_since: Option<Time>,
    excused_until: Time,
    /// Whether we took a silence for our own outage, and have built no circuit since.
    just_forgave: bool,
    aged: Time,
}

impl Paths {
    /// No guards yet. A relay passes its `own` contact, which no path may hold.
    pub fn new(
        now: Time,
        config: OnionConfig,
        network: &NetworkParams,
        own: Option<Contact>,
    ) -> Self {
        Self {
            config,
            rules: Rules {
                own,
                one_per_prefix: !network.is_private(),
            },
            guards: PinnedSet::new(Kind::Guards),
            second_hops: PinnedSet::new(Kind::SecondHops),
            avoided_until: BTreeMap::new(),
            silent_since: None,
            excused_until: now,
            just_forgave: false,
            aged: now,
        }
    }

    /// The relays of a new circuit, the guard first.
    pub fn choose(
        &mut self,
        env: &mut Env,
        relays: &dyn Relays,
        wish: Wish<'_>,
    ) -> Result<Vec<Contact>, PathError> {
        let own = self
            .rules
            .own
            .as_ref()
            .filter(|own| relays.get(&own.id()).is_some());
        let known = relays.count() - usize::from(own.is_some());
        let in_view = |gateway: &&Contact| {
            relays.get(&gateway.id()).is_some() && own.is_none_or(|own| own.id() != gateway.id())
        };
        let needed = self.config.hops + usize::from(wish.gateway.filter(in_view).is_some());
        if known < needed {
            return Err(PathError::TooFewRelays { needed, known });
        }
        self.avoided_until.retain(|_, until| *until > env.now);
        // An early choice can leave no relay for a later place, in a small or mixed network.
        (0..8)
            .find_map(|_| self.try_path(env, relays, wish))
            .ok_or(PathError::TooAlike { needed })
    }

    fn try_path(
        &mut self,
        env: &mut Env,
        relays: &dyn Relays,
        wish: Wish<'_>,
    ) -> Option<Vec<Contact>> {
        let mut path: Vec<Contact> = Vec::new();
        let drawn = self.config.hops - usize::from(wish.last.is_some());
        let beyond = wish.last.or(wish.gateway);
        for place in 0..drawn {
            let last = place + 1 == drawn;
            let foreign = |relay: &Contact| self.rules.is_foreign(relay);
            let fits = |relay: &Contact| {
                path.iter()
                    .chain(beyond)
                    .all(|other| self.rules.apart(relay, other))
                    && path.last().is_none_or(|previous| can_link(previous, relay))
                    && beyond.is_none_or(|beyond| !last || can_link(relay, beyond))
            };
            let welcome = |relay: &Contact| !self.avoided_until.contains_key(&relay.id());
            let relay = if place == 0 {
                let dialable = |relay: &Contact| {
                    (self.config.ipv4 && has_family(relay, true))
                        || (self.config.ipv6 && has_family(relay, false))
                };
                self.guards.pick(
                    env,
                    relays,
                    wish.for_service,
                    &|relay| foreign(relay) && dialable(relay),
                    &fits,
                )
            } else if place == 1 && !last && wish.for_service && self.config.pin_second_hops {
                self.second_hops.pick(env, relays, true, &foreign, &fits)
            } else {
                let allowed = |relay: &Contact| foreign(relay) && fits(relay);
                let wanted =
                    |relay: &Contact| welcome(relay) && !wish.rather_not.contains(&relay.id());
                draw(&mut env.rng, relays, &|relay| {
                    allowed(relay) && wanted(relay)
                })
                .or_else(|| {
                    draw(&mut env.rng, relays, &|relay| {
                        allowed(relay) && welcome(relay)
                    })
                })
                .or_else(|| draw(&mut env.rng, relays, &allowed))
            };
            path.push(relay?);
        }
        path.extend(wish.last.cloned());
        Some(path)
    }

    /// Whether a circuit built ahead can lead to `gateway`.
    pub(crate) fn can_reach(&self, path: &[Contact], gateway: &Contact) -> bool {
        path.iter().all(|relay| self.rules.apart(relay, gateway))
            && path.last().is_some_and(|last| can_link(last, gateway))
    }

    /// Notes that a relay did not answer us directly.
    pub(crate) fn guard_missed(&mut self, now: Time, id: Id) {
        if now >= self.excused_until && self.guards.missed(now, id) {
            self.silent_since.get_or_insert(now);
            self.unreachable(now, id);
        }
    }

    /// Whether a guard has answered since one last missed.
    pub(crate) fn is_online(&self) -> bool {
        self.silent_since.is_none()
    }

    /// Notes a guard's answer. True if it ends an outage of ours, during which stand-ins were tried.
    pub(crate) fn guard_answered(&mut self, now: Time, id: Id) -> bool {
        self.guards.answered(id);
        // Many dead guards in a row look the same. Starting over each time would never get past them.
        let outage = self
            .silent_since
            .take()
            .is_some_and(|since| now.since(since) >= OUTAGE_AFTER && !self.just_forgave);
        if outage {
            self.just_forgave = true;
            self.excused_until = now + AFTER_OUTAGE;
            self.avoided_until.clear();
            self.second_hops.forgive_all();
            self.guards.forgive_all();
        }
        outage
    }

    pub(crate) fn circuit_built(&mut self) {
        self.just_forgave = false;
    }

    /// Notes that a circuit could not be extended to a relay.
    fn unreachable(&mut self, now: Time, id: Id) {
        self.second_hops.missed(now, id);
        if self.avoided_until.len() < MAX_AVOIDED {
            self.avoided_until.insert(id, now + AVOID_FOR);
        }
    }

    /// Notes that `path` could not be built past its first `hops` relays, and whether the last of those
    /// `reported` that. Returns whether it counts against the guard.
    pub fn build_failed(
        &mut self,
        now: Time,
        path: &[Contact],
        hops: usize,
        reported: bool,
    ) -> bool {
        if hops == 0 {
            self.guard_missed(now, path[0].id());
            return false;
        }
        self.unreachable(now, path[hops].id());
        // Only the second hop's word is one that the guard cannot forge.
        !reported || hops == 1
    }

    /// Notes that a circuit was extended to a relay.
    pub fn reached(&mut self, id: Id) {
        self.second_hops.answered(id);
        self.avoided_until.remove(&id);
    }

    /// Counts a circuit for or against its guard. True if that ended our trust in the guard.
    pub fn judge_guard(&mut self, id: Id, for_service: bool, worked: bool) -> bool {
        self.config.track_path_bias && self.guards.judge(id, for_service, worked)
    }

    /// The same for a spare that died or lasted its whole life.
    pub(crate) fn judge_spare(&mut self, id: Id, lasted: bool) -> bool {
        self.config.track_path_bias && self.guards.judge_spare(id, lasted)
    }

    /// How many more of a client's circuits a guard can kill and keep our trust. It can count this itself.
    pub fn kills_tolerated(&self, guard: Id) -> u8 {
        self.guards.kills_tolerated(guard)
    }

    /// Ages the pinned sets. Call it when a relay was heard: time without a network does not count.
    pub fn note_uptime(&mut self, now: Time) {
        if now.since(self.aged) >= AGE_EVERY {
            self.age(now, AGE_EVERY);
        }
    }

    /// Counts `span` of uptime that ends `now`.
    pub fn age(&mut self, now: Time, span: Duration) {
        self.aged = now;
        self.guards.age(span.as_secs() as u32);
        self.second_hops.age(span.as_secs() as u32);
    }

    pub(crate) fn guards(&self) -> impl Iterator<Item = &Contact> {
        self.guards.usable()
    }

    /// Every guard, working or not.
    pub fn all_guards(&self) -> impl Iterator<Item = &Contact> {
        self.guards.members.iter().map(|member| &member.contact)
    }

    pub(crate) fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.guards.changed) | std::mem::take(&mut self.second_hops.changed)
    }

    pub(crate) fn save(&self) -> Vec<u8> {
        let mut writer = Writer::default();
        writer
            .u8(STORED_VERSION)
            .list(&self.guards.members)
            .list(&self.second_hops.members);
        writer.into_bytes()
    }

    pub(crate) fn restore(
        &mut self,
        network: &NetworkParams,
        stored: &[u8],
    ) -> Result<(), WireError> {
        let mut reader = Reader::new(stored);
        if reader.u8("guard file version")? != STORED_VERSION {
            return Err(WireError::Invalid {
                field: "guard file version",
            });
        }
        let mut sets: [Vec<Member>; 2] = [
            reader.list(MAX_PINNED, "guards")?,
            reader.list(MAX_PINNED, "second hops")?,
        ];
        reader.finish()?;
        for members in &mut sets {
            members.retain(|member| network.verify(&member.contact));
        }
        [self.guards.members, self.second_hops.members] = sets;
        Ok(())
    }
}
