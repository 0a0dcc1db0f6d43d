//! The choice of a circuit's relays.
//!
//! The ends, which are the guard and the last relay, link a user to a target. They are drawn and never
//! picked, so nothing that a relay says or does wins it either place.

mod memory;
pub(crate) mod pinned;
mod stored;

use std::collections::BTreeMap;

use orthant_crypto::NetworkParams;
use orthant_routing::{Env, Id, Random, Time};
use orthant_wire::Contact;
use rand::seq::IndexedRandom;

use self::memory::Outage;
pub(crate) use self::memory::Verdict;
use self::pinned::{Kind, PinnedSet, Place};
use crate::{Defence, OnionConfig, Relays};

/// Random draws before a search of the whole view.
const DRAWS: usize = 32;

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
pub(crate) struct Wish<'a> {
    /// It takes a service's pinned hops, and not a client's.
    pub(crate) for_service: bool,
    /// The gateway that will follow the last hop. It has no say in the guard, or a service could
    /// test for a visitor's guard by the gateways that it lists.
    pub(crate) gateway: Option<&'a Contact>,
    /// The last hop, if it is not to be drawn.
    pub(crate) last: Option<&'a Contact>,
    /// Relays to leave out if others will do.
    pub(crate) rather_not: &'a [Id],
}

/// A random relay among those that `accept` passes; a slow one only if no other will do.
fn draw(
    rng: &mut Random,
    relays: &dyn Relays,
    accept: &dyn Fn(&Contact) -> bool,
) -> Option<Contact> {
    let is_fit = |relay: &Contact| !relays.is_slow(relay) && accept(relay);
    (0..DRAWS)
        .find_map(|_| relays.sample(rng).filter(is_fit))
        .or_else(|| {
            let accepted = relays.all().into_iter().filter(accept);
            let (slow, fit): (Vec<_>, Vec<_>) = accepted.partition(|it| relays.is_slow(it));
            fit.choose(rng).or_else(|| slow.choose(rng)).cloned()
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

/// Whether a circuit's last relay, if it is `last`, can pass cells on to `gateway`.
pub(crate) fn leads_to(last: &Contact, gateway: &Contact) -> bool {
    last.id() != gateway.id() && can_link(last, gateway)
}

/// One node's guards and pinned hops, and the paths that it draws through them.
pub struct Paths {
    config: OnionConfig,
    rules: Rules,
    /// In the order of [`Kind::ALL`].
    sets: [PinnedSet; 4],
    /// Last relays that were found dead.
    avoided_until: BTreeMap<Id, Time>,
    outage: Outage,
    aged: Time,
}

impl Paths {
    /// No guards yet. A relay passes its `own` contact, which no path may hold.
    pub(crate) fn new(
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
            sets: Kind::ALL.map(PinnedSet::new),
            avoided_until: BTreeMap::new(),
            outage: Outage::default(),
            aged: now,
        }
    }

    /// The relays of a new circuit, the guard first.
    pub(crate) fn choose(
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
        let (config, rules) = (self.config, &self.rules);
        let mut path: Vec<Contact> = Vec::new();
        let drawn = config.hops - usize::from(wish.last.is_some());
        for place in 0..drawn {
            let is_last = place + 1 == config.hops;
            let guards = &self.sets[Kind::Guards as usize].members;
            // A guard in a set behind the guards would be of no use there half of the time.
            let is_roomy = place > 0 && relays.count() > 2 * (guards.len() + config.hops);
            let guards: Vec<Id> = guards
                .iter()
                .filter(|_| is_roomy)
                .map(|it| it.contact.id())
                .collect();
            let eligible = |relay: &Contact| {
                let is_dialable = || {
                    (config.ipv4 && has_family(relay, true))
                        || (config.ipv6 && has_family(relay, false))
                };
                rules.is_foreign(relay)
                    && (place > 0 || is_dialable())
                    && !guards.contains(&relay.id())
            };
            let fits = |relay: &Contact| {
                path.iter().chain(wish.last).all(|other| rules.apart(relay, other))
                    && path.last().is_none_or(|previous| can_link(previous, relay))
                    && wish.last.is_none_or(|last| place + 1 < drawn || can_link(relay, last))
                    // A relay neither passes cells to itself nor back to the hop before it.
                    && wish.gateway.is_none_or(|gateway| match is_last {
                        true => leads_to(relay, gateway),
                        false => place + 2 < config.hops || relay.id() != gateway.id(),
                    })
            };
            let relay = if let Some(kind) = kind_at(config, place, wish.for_service) {
                let place = Place {
                    eligible: &eligible,
                    fits: &fits,
                    guard: path.first().map(Contact::id),
                    rather_not: wish.rather_not,
                };
                self.sets[kind as usize].pick(env, relays, &place)
            } else {
                let allowed = |relay: &Contact| eligible(relay) && fits(relay);
                let alive = |relay: &Contact| {
                    allowed(relay) && !self.avoided_until.contains_key(&relay.id())
                };
                let wanted =
                    |relay: &Contact| alive(relay) && !wish.rather_not.contains(&relay.id());
                let tests: [&dyn Fn(&Contact) -> bool; 3] = [&wanted, &alive, &allowed];
                tests
                    .into_iter()
                    .find_map(|test| draw(&mut env.rng, relays, test))
            };
            path.push(relay?);
        }
        path.extend(wish.last.cloned());
        Some(path)
    }

    /// The guards that are believed to work, the one in use first.
    pub(crate) fn guards(&self) -> impl Iterator<Item = &Contact> {
        let answering = |is_suspect| {
            let guards = self.sets[Kind::Guards as usize].members.iter();
            guards.filter(move |it| it.is_answering() && it.is_suspect() == is_suspect)
        };
        answering(false)
            .chain(answering(true))
            .map(|it| &it.contact)
    }

    /// Every guard, working or not.
    pub fn all_guards(&self) -> impl Iterator<Item = &Contact> {
        self.sets[Kind::Guards as usize]
            .members
            .iter()
            .map(|it| &it.contact)
    }

    pub(crate) fn take_changed(&mut self) -> bool {
        self.sets
            .iter_mut()
            .fold(false, |any, set| any | std::mem::take(&mut set.changed))
    }

    /// Whether a set has had no member to offer, so that a newer view may help.
    pub(crate) fn take_stuck(&mut self) -> bool {
        self.sets
            .iter_mut()
            .fold(false, |any, set| any | std::mem::take(&mut set.is_stuck))
    }
}

/// The set that a place in a path is filled from, unless it is drawn for each.
fn kind_at(config: OnionConfig, place: usize, for_service: bool) -> Option<Kind> {
    match (place, place + 1 == config.hops, for_service) {
        (0, ..) => Some(Kind::Guards),
        (_, false, _) if config.without == Some(Defence::PinnedMiddles) => None,
        (_, false, false) => Some(Kind::Middles),
        (_, false, true) => Some(Kind::SecondHops),
        (_, true, _) => (for_service && config.pin_third_hops).then_some(Kind::ThirdHops),
    }
}
