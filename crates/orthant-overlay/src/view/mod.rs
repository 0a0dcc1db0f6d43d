//! The relay view: the cards of nearly all relays, from which anything random is drawn.
//!
//! A relay lists those that have answered its own greetings. A client holds what most of its sources list.

mod capacity;
mod gather;
mod greet;
mod legacy;
mod members;
mod nearest;
mod poll;
mod roll;
mod rounds;
mod upkeep;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;
use std::time::Duration;

use orthant_crypto::{NetworkParams, Secret};
use orthant_routing::{Env, Id, Random};
use orthant_wire::view::{Card, Tag};
use orthant_wire::{Contact, IpPrefix, RelayProfile};
use rand::RngExt;

pub use capacity::capacity_floor;
pub(crate) use gather::Gatherer;
pub(crate) use greet::Greeter;
use members::Member;
pub use roll::{Roll, card_hash};
pub(crate) use rounds::Rounds;

/// The most relays that any view holds.
pub const MAX_VIEW: usize = 20_000;

/// The settings of the relay view.
#[derive(Clone, Debug)]
pub struct ViewConfig {
    /// The most relays kept, up to [`MAX_VIEW`]. Zero turns the view off.
    pub capacity: usize,
    /// What a relay's rounds of comparing views may cost, requests and answers together.
    pub bytes_per_second: u32,
    /// The least time between two such rounds.
    pub round: Duration,
    /// The most greetings that a relay opens in a second, as it does when it has just started.
    pub greetings_per_second: u32,
}

impl Default for ViewConfig {
    fn default() -> Self {
        Self {
            capacity: MAX_VIEW,
            bytes_per_second: 700,
            round: Duration::from_secs(30),
            greetings_per_second: 10,
        }
    }
}

/// Verified cards of relays. A relay's view holds the relay itself.
pub struct RelayView {
    config: ViewConfig,
    network: NetworkParams,
    rank_key: Secret,
    /// Ordered by tag.
    members: Vec<Member>,
    /// Those that are proven and not silent.
    roll: Roll,
    /// The proven prefix of each member, and its seat there. Empty in a private network.
    seats: BTreeSet<(IpPrefix, u64)>,
    silent: usize,
    /// The [`capacity_floor`], unless the members have changed since.
    floor: OnceLock<u32>,
}

impl RelayView {
    pub(crate) fn new(env: &mut Env, config: ViewConfig, network: NetworkParams) -> Self {
        Self {
            config: ViewConfig {
                capacity: config.capacity.min(MAX_VIEW),
                ..config
            },
            network,
            rank_key: Secret::random(&mut env.rng),
            members: Vec::new(),
            roll: Roll::default(),
            seats: BTreeSet::new(),
            silent: 0,
            floor: OnceLock::new(),
        }
    }

    /// How many relays are known.
    pub fn len(&self) -> usize {
        self.members.len() - self.silent
    }

    /// Whether no relay is known.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// All relays, in the order of their IDs.
    pub fn iter(&self) -> impl Iterator<Item = &Contact> {
        self.cards().map(|card| &card.contact)
    }

    /// The cards of all relays, in the order of their IDs.
    pub fn cards(&self) -> impl Iterator<Item = &Card> {
        let members = self.members.iter().filter(|member| !member.silent);
        members.map(|member| &member.card)
    }

    /// The relays that are set aside because they did not answer us.
    pub fn silent(&self) -> impl Iterator<Item = &Contact> {
        self.members
            .iter()
            .filter(|member| member.silent)
            .map(|member| &member.card.contact)
    }

    /// The relay with this ID, even if it has lately been silent.
    pub fn get(&self, id: &Id) -> Option<&Contact> {
        self.index_of(id)
            .map(|index| &self.members[index].card.contact)
    }

    /// The verified profile of the relay with this ID. A relay of protocol 1 has none.
    pub fn profile(&self, id: &Id) -> Option<&RelayProfile> {
        self.member(id)?.card.profile.as_ref()
    }

    /// How many of the known relays have each protocol as their newest.
    pub fn by_protocol(&self) -> BTreeMap<u8, usize> {
        let mut counts = BTreeMap::new();
        for card in self.cards() {
            let profile = card.profile.as_ref();
            let newest = profile.map_or(1, |profile| *profile.body().protocols.end());
            *counts.entry(newest).or_default() += 1;
        }
        counts
    }

    /// The network's floor, which every known relay meets.
    pub fn min_protocol(&self) -> u8 {
        self.network.min_protocol()
    }

    /// A random relay. Each proven IP prefix is as likely as any other, however many keys are in it.
    pub fn sample(&self, rng: &mut Random) -> Option<&Contact> {
        loop {
            let index = (!self.is_empty()).then(|| rng.random_range(0..self.len()))?;
            let member = match self.silent {
                0 => &self.members[index],
                _ => self.members.iter().filter(|it| !it.silent).nth(index)?,
            };
            // A relay is kept with a chance of one in the size of its prefix, which is at most 8.
            let crowd = self.crowd(&member.card).count();
            if crowd <= 1 || rng.random_range(0..crowd) == 0 {
                return Some(&member.card.contact);
            }
        }
    }

    /// The `count` relays nearest to `key`, nearest first.
    pub fn nearest(&self, key: &Id, count: usize) -> Vec<Contact> {
        let mut all: Vec<_> = self
            .iter()
            .map(|contact| (contact.id().distance_squared(key).to_bits(), contact))
            .collect();
        if count < all.len() {
            all.select_nth_unstable_by_key(count, |&(distance, _)| distance);
            all.truncate(count);
        }
        all.sort_by_key(|&(distance, _)| distance);
        all.into_iter()
            .map(|(_, contact)| contact.clone())
            .collect()
    }

    pub(crate) fn is_off(&self) -> bool {
        self.config.capacity == 0
    }

    pub(crate) fn is_silent(&self, id: &Id) -> bool {
        self.silent > 0
            && self
                .index_of(id)
                .is_some_and(|index| self.members[index].silent)
    }

    fn find(&self, tag: Tag) -> Result<usize, usize> {
        self.members.binary_search_by_key(&tag, |member| member.tag)
    }

    fn index_of(&self, id: &Id) -> Option<usize> {
        self.find(Tag::of(id))
            .ok()
            .filter(|&index| self.members[index].card.contact.id() == *id)
    }

    fn member(&self, id: &Id) -> Option<&Member> {
        self.index_of(id).map(|index| &self.members[index])
    }

    fn tagged(&self, tag: Tag) -> Option<&Member> {
        self.find(tag).ok().map(|index| &self.members[index])
    }
}
