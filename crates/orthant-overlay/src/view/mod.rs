//! The relay view: the contacts of nearly all relays, from which anything random is drawn.

mod gather;
mod nearest;
mod serve;
mod upkeep;

use std::collections::BTreeMap;
use std::time::Duration;

use orthant_crypto::{NetworkParams, Secret};
use orthant_routing::{Env, Id, Random, Time};
use orthant_wire::view::{Mention, PAGE, Tag};
use orthant_wire::{Contact, FULL_DATAGRAM, IpPrefix};
use rand::RngExt;

pub(crate) use gather::Gatherer;
pub(crate) use upkeep::Upkeep;

/// The most relays that any view holds.
pub const MAX_VIEW: usize = 20_000;
/// The most relays from one IP prefix, in a public network.
const MAX_PER_PREFIX: u8 = 8;
/// The least time for which a relay is listed after anyone last heard from it.
const MIN_LIFETIME: Duration = Duration::from_secs(30 * 60);
/// News of a relay needs several passes over the view to reach everyone, so it lasts for this many.
const LIFETIME_PASSES: u32 = 16;
/// An old member stays until this many passes have not mentioned it, so our own outage costs none.
const MISSED_PASSES: u8 = 4;

/// The settings of the relay view.
#[derive(Clone, Debug)]
pub struct ViewConfig {
    /// The most relays kept, up to [`MAX_VIEW`]. Zero turns the view off.
    pub capacity: usize,
    /// What a relay's slow gathering may cost, its requests and the answers together.
    pub bytes_per_second: u32,
    /// The least time that a relay takes over one pass of its view.
    pub pass: Duration,
}

impl Default for ViewConfig {
    fn default() -> Self {
        Self {
            capacity: MAX_VIEW,
            bytes_per_second: 700,
            pass: Duration::from_secs(60),
        }
    }
}

impl ViewConfig {
    /// How long the budget takes to pay for `cells`.
    fn time_for(&self, cells: u32) -> Duration {
        Duration::from_secs(FULL_DATAGRAM as u64) * cells / self.bytes_per_second.max(1)
    }
}

struct Member {
    tag: Tag,
    contact: Contact,
    /// When it was last heard from, or fell silent, in seconds on our clock.
    heard: i32,
    /// In a full view, the highest rank makes room.
    rank: u16,
    /// Passes since it was last mentioned.
    missed: u8,
    /// It did not answer us, so it is neither used nor listed until there is later news.
    silent: bool,
}

/// Verified contacts of relays. A relay's view holds the relay itself.
pub struct RelayView {
    config: ViewConfig,
    network: NetworkParams,
    rank_key: Secret,
    /// Ordered by tag.
    members: Vec<Member>,
    per_prefix: BTreeMap<IpPrefix, u8>,
    silent: usize,
}

fn seconds(time: Time) -> i32 {
    i32::try_from(time.as_micros() / 1_000_000).unwrap_or(i32::MAX)
}

/// When a relay of this `age` was heard, rounded so that passing news on never freshens it.
fn heard_at(now: Time, age: u16) -> i32 {
    seconds(now) - i32::from(age) - 1
}

fn revision(contact: &Contact) -> u16 {
    contact.body().sequence as u16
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
            per_prefix: BTreeMap::new(),
            silent: 0,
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
        self.members
            .iter()
            .filter(|member| !member.silent)
            .map(|member| &member.contact)
    }

    /// The relays that are set aside because they did not answer us.
    pub fn silent(&self) -> impl Iterator<Item = &Contact> {
        self.members
            .iter()
            .filter(|member| member.silent)
            .map(|member| &member.contact)
    }

    /// The relay with this ID, even if it has lately been silent.
    pub fn get(&self, id: &Id) -> Option<&Contact> {
        self.index_of(id).map(|index| &self.members[index].contact)
    }

    /// A relay drawn uniformly.
    pub fn sample(&self, rng: &mut Random) -> Option<&Contact> {
        let index = (!self.is_empty()).then(|| rng.random_range(0..self.len()))?;
        if self.silent == 0 {
            Some(&self.members[index].contact)
        } else {
            self.iter().nth(index)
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

    /// Takes in a relay that we ourselves have just heard from. Returns whether it is new.
    pub(crate) fn witness(&mut self, now: Time, contact: &Contact) -> bool {
        self.insert(contact, seconds(now).saturating_add(1))
    }

    /// Takes in a relay that was heard from `age` seconds ago. Returns whether it is new.
    pub(crate) fn learn(&mut self, now: Time, contact: &Contact, age: u16) -> bool {
        self.insert(contact, heard_at(now, age))
    }

    /// Sets aside a relay that did not answer.
    pub(crate) fn silence(&mut self, now: Time, id: &Id) {
        if let Some(index) = self
            .index_of(id)
            .filter(|&index| !self.members[index].silent)
        {
            let member = &mut self.members[index];
            self.silent += 1;
            member.silent = true;
            member.heard = seconds(now);
        }
    }

    fn find(&self, tag: Tag) -> Result<usize, usize> {
        self.members.binary_search_by_key(&tag, |member| member.tag)
    }

    fn index_of(&self, id: &Id) -> Option<usize> {
        self.find(Tag::of(id))
            .ok()
            .filter(|&index| self.members[index].contact.id() == *id)
    }

    /// Every member once, starting at `tag` and wrapping round.
    fn starting_at(&self, tag: Tag) -> impl Iterator<Item = &Member> {
        let (Ok(start) | Err(start)) = self.find(tag);
        let (before, after) = self.members.split_at(start);
        after.iter().chain(before)
    }

    fn room(&self) -> usize {
        self.config.capacity - self.members.len()
    }

    fn pages(&self) -> u32 {
        self.members.len().div_ceil(PAGE).max(1) as u32
    }

    /// The seconds for which news of a relay holds.
    fn lifetime(&self) -> i32 {
        let pass = self.config.time_for(2 * self.pages()).max(self.config.pass);
        MIN_LIFETIME
            .max(pass * LIFETIME_PASSES)
            .as_secs()
            .min(u16::MAX.into()) as i32
    }

    /// Notes a mention in a listing. Returns whether its contact should be fetched.
    ///
    /// Listings are in our own order, so the member is usually at `next`, just after the one before.
    fn note(&mut self, now: Time, mention: &Mention, next: &mut usize) -> bool {
        let found = match self.members.get(*next) {
            Some(member) if member.tag == mention.tag => Ok(*next),
            _ => self.find(mention.tag),
        };
        *next = found.map_or_else(|gap| gap, |index| index + 1);
        match found {
            Ok(index) if revision(&self.members[index].contact) == mention.revision => {
                self.refresh(index, heard_at(now, mention.age));
                false
            }
            _ => true,
        }
    }

    fn refresh(&mut self, index: usize, heard: i32) {
        let member = &mut self.members[index];
        member.missed = 0;
        if heard > member.heard {
            member.heard = heard;
            self.silent -= usize::from(std::mem::take(&mut member.silent));
        }
    }

    fn insert(&mut self, contact: &Contact, heard: i32) -> bool {
        let tag = Tag::of(&contact.id());
        let known = self.find(tag).ok();
        if let Some(index) = known {
            let old = &self.members[index].contact;
            if old == contact {
                self.refresh(index, heard);
                return false;
            }
            if old.id() != contact.id() || old.body().sequence >= contact.body().sequence {
                return false;
            }
        }
        if self.is_off() || !self.network.verify(contact) {
            return false;
        }
        if let Some(index) = known {
            self.remove(index);
        }
        let rank = self.rank(contact);
        if self.is_crowded(contact) || !self.make_room(rank) {
            return false;
        }
        if !self.network.is_private() {
            contact
                .prefixes()
                .for_each(|prefix| *self.per_prefix.entry(prefix).or_default() += 1);
        }
        let (Ok(index) | Err(index)) = self.find(tag);
        self.members.insert(
            index,
            Member {
                tag,
                contact: contact.clone(),
                heard,
                rank,
                missed: 0,
                silent: false,
            },
        );
        true
    }

    /// A keyed hash of the IP prefix, so that many keys in one prefix have one chance between them.
    fn rank(&self, contact: &Contact) -> u16 {
        let prefix = contact
            .prefixes()
            .next()
            .filter(|_| !self.network.is_private());
        let input = prefix.map_or(Tag::of(&contact.id()).0, IpPrefix::to_u64);
        u16::from_be_bytes(self.rank_key.mac(&input.to_be_bytes()))
    }

    fn is_crowded(&self, contact: &Contact) -> bool {
        contact.prefixes().any(|prefix| {
            self.per_prefix
                .get(&prefix)
                .is_some_and(|&count| count >= MAX_PER_PREFIX)
        })
    }

    fn make_room(&mut self, rank: u16) -> bool {
        if self.room() == 0 {
            let ranks = self.members.iter().map(|member| member.rank).zip(0..);
            if let Some((_, worst)) = ranks.max().filter(|&(worst, _)| worst > rank) {
                self.remove(worst);
            }
        }
        self.room() > 0
    }

    fn remove(&mut self, index: usize) {
        let member = self.members.remove(index);
        self.silent -= usize::from(member.silent);
        for prefix in member.contact.prefixes() {
            match self.per_prefix.get_mut(&prefix) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(self.per_prefix.remove(&prefix)),
            }
        }
    }

    /// Drops the relays that are both old and no longer mentioned.
    fn end_pass(&mut self, now: Time) {
        let oldest = seconds(now) - self.lifetime();
        for index in (0..self.members.len()).rev() {
            let member = &mut self.members[index];
            member.missed = member.missed.saturating_add(1);
            if member.missed > MISSED_PASSES && member.heard < oldest {
                self.remove(index);
            }
        }
    }
}
