//! The state of registered routes, which no one peer can fill.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use orthant_crypto::Secret;
use orthant_routing::{Env, Time};
use orthant_wire::routed::{Course, Heading, Label, Strand};
use orthant_wire::{Peer, PeerKey};

/// A relay keeps a route for at least this long after its last message in either direction.
pub const ROUTE_IDLE: Duration = Duration::from_secs(120);
/// How often idle routes are looked for.
const SWEEP: Duration = Duration::from_secs(60);
/// The most routes kept for others.
const MAX_ROUTES: usize = 32_768;
/// The most routes kept for one peer.
const MAX_ROUTES_PER_PEER: usize = 4096;
/// The most routes that start here.
const MAX_OWN_ROUTES: usize = 16_384;
/// How many of the newest routes keep their first payload, to send again if the next hop is dead.
const MAX_OPENERS: usize = 256;
/// A first payload that is older than this has surely passed the next hop, so it is not sent again.
const OPENER_LIFETIME: Duration = Duration::from_secs(10);

/// Where a route comes from.
#[derive(Clone)]
pub(crate) enum Upstream {
    /// This node, perhaps with a forced first hop.
    Own { via: Option<Peer> },
    /// A peer, with its label for the route and its strand for the walk.
    Peer {
        peer: Peer,
        label: Label,
        strand: Option<Strand>,
    },
}

/// A next hop, with the course or the strand that it is sent.
#[derive(Clone)]
pub(crate) struct Hop {
    pub peer: Peer,
    pub course: Option<Course>,
    pub strand: Option<Strand>,
}

pub(crate) struct Route {
    pub upstream: Upstream,
    pub heading: Heading,
    /// The course as it came.
    pub arrived: Option<Course>,
    /// `None` if the route ends here.
    pub next: Option<Hop>,
    pub messages: u64,
    /// Whether a reply has passed. If so the route is not repaired, since new hops might end at another relay.
    pub answered: bool,
    pub repairs: u8,
    pub used: Time,
    /// When it was last put at the back of its peer's eviction queue.
    queued: Time,
}

impl Route {
    pub(crate) fn new(
        now: Time,
        upstream: Upstream,
        heading: Heading,
        arrived: Option<Course>,
        next: Option<Hop>,
    ) -> Self {
        Self {
            upstream,
            heading,
            arrived,
            next,
            messages: 0,
            answered: false,
            repairs: 0,
            used: now,
            queued: now,
        }
    }

    pub(crate) fn previous(&self) -> Option<(PeerKey, Label)> {
        match &self.upstream {
            Upstream::Own { .. } => None,
            Upstream::Peer { peer, label, .. } => Some((peer.key(), *label)),
        }
    }

    pub(crate) fn leads_to(&self, peer: PeerKey) -> bool {
        self.next.as_ref().is_some_and(|hop| hop.peer.key() == peer)
    }
}

/// Routes by our own label for them.
pub(crate) struct RouteTable {
    secret: Secret,
    routes: BTreeMap<Label, Box<Route>>,
    /// Each peer's routes, oldest first.
    queues: BTreeMap<PeerKey, VecDeque<Label>>,
    /// The queues by length.
    lengths: BTreeSet<(usize, PeerKey)>,
    own: usize,
    openers: VecDeque<(Label, Time, Vec<u8>)>,
    next_sweep: Option<Time>,
}

/// Bytes that tell all peers apart.
pub(crate) fn peer_bytes(peer: PeerKey) -> [u8; 17] {
    let (kind, name) = match peer {
        PeerKey::Relay(id) => (
            0,
            id.coordinates()
                .into_iter()
                .fold(0, |all, part| all << 32 | u128::from(part)),
        ),
        PeerKey::Client(client) => (1, client.0.into()),
        PeerKey::Tunnel(tunnel) => (2, tunnel.0.into()),
    };
    let mut bytes = [kind; 17];
    bytes[1..].copy_from_slice(&name.to_be_bytes());
    bytes
}

impl RouteTable {
    pub(crate) fn new(env: &mut Env) -> Self {
        Self {
            secret: Secret::random(&mut env.rng),
            routes: BTreeMap::new(),
            queues: BTreeMap::new(),
            lengths: BTreeSet::new(),
            own: 0,
            openers: VecDeque::new(),
            next_sweep: None,
        }
    }

    /// Our label for the route that `peer` calls `label`. A route that is forgotten and set up
    /// again gets the same one, and so finds the state that later hops still hold.
    pub(crate) fn relabel(&self, peer: PeerKey, label: Label) -> Label {
        let mut input = [0; 25];
        let (name, number) = input.split_at_mut(17);
        name.copy_from_slice(&peer_bytes(peer));
        number.copy_from_slice(&label.0.to_be_bytes());
        Label(u64::from_be_bytes(self.secret.mac(&input)))
    }

    pub(crate) fn get_mut(&mut self, label: Label) -> Option<&mut Route> {
        self.routes.get_mut(&label).map(Box::as_mut)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Label, &Route)> {
        self.routes
            .iter()
            .map(|(&label, route)| (label, route.as_ref()))
    }

    pub(crate) fn has_room_for_own(&self) -> bool {
        self.own < MAX_OWN_ROUTES
    }

    /// Registers a route. At a cap, the peer that has the most routes loses its least used.
    pub(crate) fn insert(&mut self, label: Label, route: Route) {
        self.remove(label);
        self.next_sweep.get_or_insert(route.used + SWEEP);
        if let Some((peer, _)) = route.previous() {
            if self
                .queues
                .get(&peer)
                .is_some_and(|queue| queue.len() >= MAX_ROUTES_PER_PEER)
            {
                self.evict(peer);
            } else if self.routes.len() - self.own >= MAX_ROUTES
                && let Some(&(_, greediest)) = self.lengths.last()
            {
                self.evict(greediest);
            }
            self.edit_queue(peer, |queue, _| queue.push_back(label));
        } else {
            self.own += 1;
        }
        self.routes.insert(label, Box::new(route));
    }

    pub(crate) fn remove(&mut self, label: Label) -> Option<Route> {
        let route = *self.routes.remove(&label)?;
        match route.previous() {
            Some((peer, _)) => {
                self.edit_queue(peer, |queue, _| queue.retain(|&other| other != label))
            }
            None => self.own -= 1,
        }
        Some(route)
    }

    /// Forgets the routes that come from `peer`.
    pub(crate) fn remove_from(&mut self, peer: PeerKey) {
        self.edit_queue(peer, |queue, routes| {
            queue
                .drain(..)
                .for_each(|label| drop(routes.remove(&label)))
        });
    }

    pub(crate) fn keep_opener(&mut self, now: Time, label: Label, payload: Vec<u8>) {
        if self.openers.len() == MAX_OPENERS {
            self.openers.pop_front();
        }
        self.openers.push_back((label, now, payload));
        self.next_sweep.get_or_insert(now + SWEEP);
    }

    pub(crate) fn opener(&self, now: Time, label: Label) -> Option<&Vec<u8>> {
        let (_, sent, payload) = self.openers.iter().rfind(|(other, ..)| *other == label)?;
        (now.since(*sent) < OPENER_LIFETIME).then_some(payload)
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.next_sweep
    }

    pub(crate) fn handle_timeout(&mut self, now: Time) {
        if self.next_sweep.is_none_or(|due| now < due) {
            return;
        }
        self.routes
            .retain(|_, route| route.previous().is_none() || now.since(route.used) < ROUTE_IDLE);
        for peer in self.queues.keys().copied().collect::<Vec<_>>() {
            self.edit_queue(peer, |queue, routes| {
                queue.retain(|label| routes.contains_key(label))
            });
        }
        self.openers
            .retain(|(_, sent, _)| now.since(*sent) < OPENER_LIFETIME);
        self.next_sweep =
            (!self.queues.is_empty() || !self.openers.is_empty()).then(|| now + SWEEP);
    }

    /// Drops the oldest of a peer's routes that has not been used since it was last passed over.
    fn evict(&mut self, peer: PeerKey) {
        self.edit_queue(peer, |queue, routes| {
            while let Some(label) = queue.pop_front() {
                match routes.get_mut(&label) {
                    Some(route) if route.used > route.queued => {
                        route.queued = route.used;
                        queue.push_back(label);
                    }
                    _ => return drop(routes.remove(&label)),
                }
            }
        });
    }

    fn edit_queue(
        &mut self,
        peer: PeerKey,
        edit: impl FnOnce(&mut VecDeque<Label>, &mut BTreeMap<Label, Box<Route>>),
    ) {
        let mut queue = self.queues.remove(&peer).unwrap_or_default();
        self.lengths.remove(&(queue.len(), peer));
        edit(&mut queue, &mut self.routes);
        if !queue.is_empty() {
            self.lengths.insert((queue.len(), peer));
            self.queues.insert(peer, queue);
        }
    }
}
