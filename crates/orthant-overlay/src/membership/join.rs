//! Joining, rejoining and leaving (Olszak §6.2, §6.3), and finding the far side of a partition.

#[cfg(feature = "thesis")]
mod thesis;

use std::time::Duration;

use orthant_routing::{Env, Id, Table, Time};
use orthant_wire::membership::{MAX_CONTACTS, MembershipMessage, pack_contacts};
use orthant_wire::{Contact, Peer};
use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};

use super::admission::Purpose;
use super::query::Outcome;
use super::{Membership, MembershipEvent, QueryId, QueryOptions, Recovery};
#[cfg(feature = "thesis")]
pub use thesis::JoinMethod;

/// The most lost or stored peers that are remembered.
const MAX_REMEMBERED: usize = 64;
/// How many bootstrap peers, and how many remembered ones, one attempt tries.
const SEEDS_PER_KIND: usize = 8;
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(10);

#[derive(Default)]
enum Stage {
    /// No attempt is under way or planned.
    #[default]
    Idle,
    Waiting(Time),
    Searching {
        query: QueryId,
        seeds: Vec<Contact>,
    },
    /// The replies to a route-join, and the pings that follow them, have until `until`.
    #[cfg(feature = "thesis")]
    Routing {
        nonce: u32,
        until: Time,
        answered: bool,
    },
}

#[derive(Default)]
pub(super) struct Joining {
    bootstrap: Vec<Contact>,
    remembered: Vec<Contact>,
    stage: Stage,
    failures: u32,
    /// It may run alone, since its bootstrap list is empty or names it.
    is_founder: bool,
    has_joined: bool,
    is_isolated: bool,
}

impl Joining {
    pub(super) fn next_timeout(&self) -> Option<Time> {
        match self.stage {
            Stage::Waiting(until) => Some(until),
            #[cfg(feature = "thesis")]
            Stage::Routing { until, .. } => Some(until),
            Stage::Idle | Stage::Searching { .. } => None,
        }
    }

    pub(super) fn is_search(&self, id: QueryId) -> bool {
        matches!(self.stage, Stage::Searching { query, .. } if query == id)
    }

    /// Keeps a peer for later joins. A full list drops one at random, so that some old peers outlast a burst of new ones.
    pub(super) fn remember(&mut self, env: &mut Env, contact: Contact) {
        match self
            .remembered
            .iter()
            .position(|known| known.id() == contact.id())
        {
            Some(index) => self.remembered[index] = contact,
            None if self.remembered.len() < MAX_REMEMBERED => self.remembered.push(contact),
            None => self.remembered[env.rng.random_range(0..MAX_REMEMBERED)] = contact,
        }
    }
}

impl Membership {
    /// Joins through `bootstrap` and the remembered peers, and keeps trying until one answers.
    /// A relay whose list is empty or names itself founds the network if none does.
    pub fn join(&mut self, env: &mut Env, mut bootstrap: Vec<Contact>) {
        let own = self.own.id();
        self.joining.is_founder =
            bootstrap.is_empty() || bootstrap.iter().any(|contact| contact.id() == own);
        bootstrap.retain(|contact| contact.id() != own);
        self.joining.bootstrap = bootstrap;
        self.joining.failures = 0;
        self.has_left = false;
        if !matches!(self.joining.stage, Stage::Searching { .. }) {
            self.attempt_join(env);
        }
        self.settle(env);
    }

    /// Adds peers from an earlier run to those that a join tries.
    pub fn remember(&mut self, env: &mut Env, contacts: Vec<Contact>) {
        for contact in contacts
            .into_iter()
            .filter(|contact| contact.id() != self.own.id())
        {
            self.joining.remember(env, contact);
        }
    }

    /// Whether the relay has found its place, or founded the network, and has not left.
    pub fn is_ready(&self) -> bool {
        self.joining.has_joined && !self.has_left
    }

    /// Says goodbye to every peer, and names to each neighbour the others nearest to it.
    pub fn leave(&mut self, _env: &mut Env) {
        if std::mem::replace(&mut self.has_left, true) {
            return;
        }
        let neighbours = || self.tables.active_in(Table::Neighbourhood);
        for (id, peer) in self.tables.active() {
            let count = if neighbours().any(|(neighbour, _)| neighbour == id) {
                MAX_CONTACTS
            } else {
                0
            };
            let heirs =
                super::nearest_of(neighbours().filter(|(other, _)| *other != id), id, count);
            let goodbye = MembershipMessage::Leave(pack_contacts(heirs).swap_remove(0));
            self.outbox
                .push_back((Peer::Relay(peer.contact.clone()), goodbye));
        }
    }

    pub(super) fn handle_leave(&mut self, env: &mut Env, relay: &Contact, heirs: Vec<Contact>) {
        if self.tables.get(&relay.id()).is_some() {
            self.drop_peer(env, &relay.id());
            heirs.into_iter().for_each(|heir| self.consider(env, heir));
        }
    }

    pub(super) fn finish_search_join(&mut self, env: &mut Env, outcome: Outcome) {
        let Stage::Searching { mut seeds, .. } = std::mem::take(&mut self.joining.stage) else {
            return;
        };
        if outcome.answered.is_empty() {
            return self.fail_attempt(env);
        }
        // The seeds are asked for their peers too: being far from our ID, they know relays that our neighbours do not.
        seeds.retain(|seed| outcome.answered.contains(&seed.id()));
        self.complete_join(env, &seeds, outcome.unasked);
    }

    pub(super) fn run_join(&mut self, env: &mut Env) {
        match self.joining.stage {
            Stage::Waiting(until) if env.now >= until => self.attempt_join(env),
            #[cfg(feature = "thesis")]
            Stage::Routing {
                until, answered, ..
            } if env.now >= until => self.end_route_join(env, answered),
            _ => {}
        }
    }

    /// Starts to rejoin if peers were known and none is left.
    pub(super) fn check_isolation(&mut self, env: &mut Env) {
        let joining = &self.joining;
        let knows_any =
            self.tables.ids().len() + joining.remembered.len() + joining.bootstrap.len() > 0;
        if joining.has_joined
            && matches!(joining.stage, Stage::Idle)
            && knows_any
            && self.peers().next().is_none()
        {
            if !std::mem::replace(&mut self.joining.is_isolated, true) {
                self.events.push_back(MembershipEvent::Isolated);
            }
            self.attempt_join(env);
        }
    }

    /// Pings one relay that we have lost. If it answers, it may have been cut off with many others.
    pub(super) fn seek_lost_peer(&mut self, env: &mut Env) {
        self.joining
            .remembered
            .retain(|contact| !self.tables.is_active(&contact.id()));
        // Bootstrap peers are tried only rarely, since every relay knows the same few and would swamp them.
        let list = if env.rng.random_ratio(1, MAX_REMEMBERED as u32) {
            &self.joining.bootstrap
        } else {
            &self.joining.remembered
        };
        if let Some(lost) = list
            .choose(&mut env.rng)
            .filter(|lost| !self.tables.is_active(&lost.id()))
        {
            self.probe(env, lost.clone(), Purpose::Heal);
        }
    }

    /// Looks for our place among the peers of `relay`, who may know none of ours.
    pub(super) fn rejoin_through(&mut self, env: &mut Env, relay: Contact) {
        if matches!(self.joining.stage, Stage::Idle) {
            self.joining
                .remembered
                .retain(|contact| contact.id() != relay.id());
            self.start_search(env, vec![relay]);
        }
    }

    fn attempt_join(&mut self, env: &mut Env) {
        let known = self
            .tables
            .iter()
            .map(|peer| &peer.contact)
            .chain(&self.joining.remembered);
        let mut seeds: Vec<Contact> = self
            .joining
            .bootstrap
            .sample(&mut env.rng, SEEDS_PER_KIND)
            .cloned()
            .collect();
        seeds.extend(
            known
                .sample(&mut env.rng, SEEDS_PER_KIND)
                .into_iter()
                .cloned(),
        );
        seeds.retain(|seed| self.network.verify(seed));
        match seeds.choose(&mut env.rng) {
            None => self.fail_attempt(env),
            #[cfg(feature = "thesis")]
            Some(seed) if self.config.join == JoinMethod::Route => self.start_route_join(env, seed),
            Some(_) => self.start_search(env, seeds),
        }
    }

    fn start_search(&mut self, env: &mut Env, seeds: Vec<Contact>) {
        // All seeds are asked at once, so that dead ones cost one wait between them.
        let parallelism = self.config.join_search.parallelism.max(seeds.len());
        let query = self.queries.start(
            env,
            self.own.id(),
            QueryOptions {
                parallelism,
                ..self.config.join_search
            },
            seeds.clone(),
        );
        self.joining.stage = Stage::Searching { query, seeds };
    }

    fn complete_join(&mut self, env: &mut Env, also_ask: &[Contact], candidates: Vec<Contact>) {
        self.joining.stage = Stage::Idle;
        self.joining.failures = 0;
        self.start_recovery(
            env,
            Recovery::Neighbourhood,
            usize::MAX,
            also_ask,
            candidates,
        );
        // One peer is pinged, because its pong says whether we can be reached at our contact's address.
        let witness = self.peers().next().map(Contact::id);
        if let Some(peer) = witness {
            self.ping(env, &peer);
        }
        if std::mem::take(&mut self.joining.is_isolated) || !self.joining.has_joined {
            let inactive: Vec<Id> = self
                .tables
                .ids()
                .filter(|id| !self.tables.is_active(id))
                .copied()
                .collect();
            inactive.iter().for_each(|id| self.ping(env, id));
            self.announce_joined();
        }
    }

    fn fail_attempt(&mut self, env: &mut Env) {
        if self.joining.is_founder && !self.joining.has_joined {
            self.announce_joined();
        }
        let joining = &mut self.joining;
        let is_done = joining.has_joined && !joining.is_isolated;
        let backoff = FIRST_BACKOFF
            .saturating_mul(1 << joining.failures.min(8))
            .min(MAX_BACKOFF);
        joining.stage = if is_done {
            Stage::Idle
        } else {
            Stage::Waiting(env.now + backoff.mul_f64(env.rng.random_range(0.5..1.0)))
        };
        joining.failures = joining.failures.saturating_add(1);
    }

    fn announce_joined(&mut self) {
        self.joining.has_joined = true;
        self.events.push_back(MembershipEvent::Joined);
    }
}
