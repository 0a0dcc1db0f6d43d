//! Who a relay knows: joining, liveness, recovery, lookup and search (Olszak §5, §6).

mod admission;
mod answer;
mod branch;
mod config;
mod join;
mod keepalive;
mod query;
mod query_options;
mod recovery;

use std::collections::VecDeque;
use std::time::Duration;

use orthant_crypto::NetworkParams;
use orthant_routing::{Env, HopOptions, Id, RouteState, Table, Tables, Time};
use orthant_wire::membership::MembershipMessage;
use orthant_wire::{Contact, Peer};

pub use config::{MembershipConfig, Recovery};
#[cfg(feature = "thesis")]
pub use join::JoinMethod;
pub use query::{Queries, QueryId};
pub use query_options::{QueryKind, QueryOptions};

use crate::round_trips::{ANSWER_TRIPS, RoundTrips};
use admission::Probes;
use join::Joining;
use keepalive::{Keepalive, Watched};
use recovery::Recoveries;

/// What membership tells its owner.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MembershipEvent {
    /// The relay has found its place, for the first time or after being isolated.
    Joined,
    /// No peer answers. The relay keeps trying its bootstrap and remembered peers.
    Isolated,
    /// A peer entered the tables, or one in them has a newer contact.
    PeerAdded(Contact),
    /// A peer is in no table any more. It may be dead, or merely displaced.
    PeerRemoved(Contact),
    /// A lookup or search has ended.
    QueryDone {
        /// Which one.
        id: QueryId,
        /// The nearest relays that answered, nearest first. The asking relay counts as one.
        nearest: Vec<Contact>,
        /// How many requests it sent.
        requests: usize,
    },
}

/// One relay's tables, and the exchanges that fill them and keep them true.
///
/// After each input, drain [`poll_message`](Self::poll_message) and [`poll_event`](Self::poll_event).
pub struct Membership {
    config: MembershipConfig,
    network: NetworkParams,
    own: Contact,
    tables: Tables<Watched>,
    keepalive: Keepalive,
    probes: Probes,
    recoveries: Recoveries,
    joining: Joining,
    queries: Queries,
    has_left: bool,
    outbox: VecDeque<(Peer, MembershipMessage)>,
    events: VecDeque<MembershipEvent>,
}

impl Membership {
    /// A relay that knows no one yet.
    pub fn new(
        env: &mut Env,
        mut config: MembershipConfig,
        network: NetworkParams,
        own: Contact,
    ) -> Self {
        if network.is_private() {
            config.routing.prefix_limit = None;
        }
        Self {
            tables: Tables::new(env, own.id(), config.routing.clone()),
            keepalive: Keepalive::new(env, &config),
            probes: Probes::default(),
            recoveries: Recoveries::new(env, &config),
            joining: Joining::default(),
            queries: Queries::for_relay(network.clone(), own.clone()),
            has_left: false,
            outbox: VecDeque::new(),
            events: VecDeque::new(),
            config,
            network,
            own,
        }
    }

    /// The settings in force.
    pub fn config(&self) -> &MembershipConfig {
        &self.config
    }

    /// This relay's contact.
    pub fn own(&self) -> &Contact {
        &self.own
    }

    /// The active peers of all tables.
    pub fn peers(&self) -> impl Iterator<Item = &Contact> {
        self.tables.active().map(|(_, peer)| &peer.contact)
    }

    /// The active peers of one table.
    pub fn table(&self, table: Table) -> impl Iterator<Item = &Contact> {
        self.tables.active_in(table).map(|(_, peer)| &peer.contact)
    }

    /// The active members of the neighbourhood set.
    pub fn neighbours(&self) -> impl Iterator<Item = &Contact> {
        self.table(Table::Neighbourhood)
    }

    /// The active peer with this ID.
    pub fn peer(&self, id: &Id) -> Option<&Contact> {
        self.tables
            .get(id)
            .filter(|_| self.tables.is_active(id))
            .map(|peer| &peer.contact)
    }

    /// The `count` active peers nearest to `target`, nearest first. This relay is not among them.
    pub fn nearest_known(&self, target: &Id, count: usize) -> Vec<Contact> {
        nearest_of(self.tables.active(), target, count)
    }

    /// The peer to which a message for `target` goes next, or `None` if it ends here.
    pub fn next_hop(
        &self,
        env: &mut Env,
        target: &Id,
        state: &mut RouteState,
        options: &HopOptions,
    ) -> Option<Contact> {
        self.tables
            .next_hop(env, target, state, options)
            .map(|peer| peer.contact.clone())
    }

    /// Applies the rule of Olszak's equation 8.1 to an anonymous message that starts here.
    pub fn conceal_origin(&self, target: &Id, state: &mut RouteState) {
        self.tables.conceal_origin(target, state);
    }

    /// Starts a lookup or search, which ends in [`MembershipEvent::QueryDone`].
    pub fn query(&mut self, env: &mut Env, target: Id, options: QueryOptions) -> QueryId {
        let count = options
            .width
            .max(options.count)
            .saturating_mul(options.branches);
        let seeds = if options.secure {
            let secure = self.tables.active_in(Table::Secure);
            nearest_of(
                secure.chain(self.tables.active_in(Table::Neighbourhood)),
                &target,
                count,
            )
        } else {
            self.nearest_known(&target, count)
        };
        let id = self.queries.start(env, target, options, seeds);
        self.settle(env);
        id
    }

    /// Takes a message from a relay or a client.
    pub fn handle_message(&mut self, env: &mut Env, from: &Peer, message: MembershipMessage) {
        if self.has_left
            || matches!(from, Peer::Tunnel(_))
            || from
                .contact()
                .is_some_and(|relay| relay.id() == self.own.id())
        {
            return;
        }
        if let Peer::Relay(relay) = from {
            self.note_sender(env, relay, &message);
        }
        match (message, from.contact()) {
            (MembershipMessage::Ping { nonce }, relay) => {
                let pong = MembershipMessage::Pong {
                    nonce,
                    from_relay: relay.is_some(),
                };
                self.outbox.push_back((from.clone(), pong));
            }
            (MembershipMessage::Find(find), _) => self.answer_find(from, &find),
            (MembershipMessage::ListPeers, _) => self.answer_list(from),
            (MembershipMessage::Fetch(wanted), _) => self.answer_fetch(from, &wanted),
            (MembershipMessage::Notify, _) | (_, None) => {}
            (MembershipMessage::Pong { nonce, from_relay }, Some(relay)) => {
                self.handle_pong(env, relay, nonce, from_relay)
            }
            (MembershipMessage::Found(found), Some(relay)) => {
                if self.queries.handle_found(env, relay, found) {
                    self.admit(env, relay, None);
                }
            }
            (MembershipMessage::PeerList(peers), Some(relay)) => {
                self.handle_peer_list(relay, peers)
            }
            (MembershipMessage::Contacts { last, contacts }, Some(relay)) => {
                self.handle_contacts(env, relay, last, contacts)
            }
            #[cfg(feature = "thesis")]
            (MembershipMessage::Join(join), Some(_)) => self.relay_join(join),
            #[cfg(feature = "thesis")]
            (MembershipMessage::JoinReply { nonce, last, peers }, Some(relay)) => {
                self.handle_join_reply(env, relay, nonce, last, peers)
            }
            #[cfg(not(feature = "thesis"))]
            (MembershipMessage::Join(_) | MembershipMessage::JoinReply { .. }, _) => {}
            (MembershipMessage::Leave(heirs), Some(relay)) => self.handle_leave(env, relay, heirs),
        }
        self.settle(env);
    }

    /// Takes the link layer's hint that a peer has not answered. It may yet be back.
    pub fn peer_unresponsive(&mut self, env: &mut Env, peer: &Peer) {
        let Some(relay) = peer.contact().filter(|_| !self.has_left) else {
            return;
        };
        self.suspect(env, &relay.id());
        self.fail_probe(env, &relay.id());
        self.recoveries.give_up_on(&relay.id());
        self.queries.peer_unresponsive(env, peer);
        self.settle(env);
    }

    /// Takes the news that a link has closed. A peer that still lives answers on a new one.
    pub fn peer_closed(&mut self, env: &mut Env, peer: &Peer) {
        if let Some(relay) = peer.contact().filter(|_| !self.has_left) {
            self.suspect(env, &relay.id());
        }
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, env: &mut Env) {
        if self.has_left {
            return;
        }
        self.run_keepalive(env);
        self.run_probes(env);
        self.queries.handle_timeout(env);
        self.run_recoveries(env);
        self.run_join(env);
        self.settle(env);
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Option<Time> {
        let timers = [
            Some(self.keepalive.next_timeout()),
            self.probes.next_timeout(),
            self.queries.poll_timeout(),
            self.recoveries.next_timeout(),
            self.joining.next_timeout(),
        ];
        timers
            .into_iter()
            .flatten()
            .min()
            .filter(|_| !self.has_left)
    }

    /// The next message to send.
    pub fn poll_message(&mut self) -> Option<(Peer, MembershipMessage)> {
        self.outbox
            .pop_front()
            .or_else(|| self.queries.poll_message())
    }

    /// The next event.
    pub fn poll_event(&mut self) -> Option<MembershipEvent> {
        self.events.pop_front()
    }

    pub(crate) fn round_trips(&self) -> RoundTrips {
        self.queries.round_trips
    }

    /// How long an answer is waited for.
    pub(crate) fn answer_timeout(&self) -> Duration {
        (self.round_trips()).wait(ANSWER_TRIPS, self.config.answer_timeout)
    }

    fn send(&mut self, to: &Contact, message: MembershipMessage) {
        self.outbox.push_back((Peer::Relay(to.clone()), message));
    }

    /// Moves on whatever the last input has unblocked.
    fn settle(&mut self, env: &mut Env) {
        while let Some(outcome) = self.queries.poll_outcome() {
            if self.joining.is_search(outcome.id) {
                self.finish_search_join(env, outcome);
            } else {
                self.events.push_back(outcome.into());
            }
        }
        self.advance_round(env);
    }
}

fn nearest_of<'a>(
    peers: impl Iterator<Item = (&'a Id, &'a Watched)>,
    target: &Id,
    count: usize,
) -> Vec<Contact> {
    let mut ranked: Vec<_> = peers
        .map(|(id, peer)| ((id.distance_squared(target).to_bits(), id), peer))
        .collect();
    ranked.sort_unstable_by_key(|(key, _)| *key);
    ranked.dedup_by_key(|(key, _)| *key);
    ranked
        .into_iter()
        .take(count)
        .map(|(_, peer)| peer.contact.clone())
        .collect()
}
