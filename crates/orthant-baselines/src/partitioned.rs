//! Kademlia biased toward locality, after Monteiro, "A Multi Level DHT Approach Through
//! Hierarchical Naming", with the parameters of its §4.3.2.
//!
//! Every node has a label, such as its region. A query finds a pointer to some content and then
//! fetches the content from its publisher.

use std::collections::BTreeMap;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::growth::Protocol;
use crate::kademlia::{Goal, Kademlia, Parameters};
use crate::{Hosts, Node, Random, Route};

const PARAMETERS: Parameters = Parameters {
    k: 3,
    alpha: 2,
    beta: 2,
};
/// Contacts that a node caches for each other partition.
const CACHE_SIZE: usize = 3;
/// Rounds of ten seconds after which an unused cache entry expires.
const CACHE_ROUNDS: u32 = 6;
/// The first nodes to start also run the index service.
const INDEX_SERVERS: usize = 3;
/// Contacts that an index server holds for each partition.
const INDEX_SIZE: usize = 5;
/// The chance in each round that a node offers itself to an index server.
const OFFER_PROBABILITY: f64 = 0.3;
/// Rounds of maintenance between the last join and the first store.
const SETTLING_ROUNDS: usize = 6;

/// How labels shape the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    /// One Kademlia that ignores labels.
    Flat,
    /// One Kademlia in which IDs and keys start with the label.
    Soft,
    /// A Kademlia for each label, and an index service that names contacts in each.
    Hard,
}

/// A network of labelled nodes, each of which has published a few items.
pub struct Partitioned<'a> {
    hosts: Hosts<'a>,
    labels: &'a [usize],
    scheme: Scheme,
    kademlia: Kademlia<'a>,
    /// Each node's items: their keys, and the nodes that hold the pointer.
    items: Vec<Vec<(u64, Vec<Node>)>>,
    /// Each node's contacts in other partitions, by label.
    caches: Vec<BTreeMap<usize, Cached>>,
    /// Each index server's contacts, by label.
    indexes: Vec<BTreeMap<usize, Vec<Node>>>,
    round: u32,
    rng: Random,
}

#[derive(Default)]
struct Cached {
    contacts: Vec<Node>,
    expires: u32,
}

impl<'a> Partitioned<'a> {
    /// How many items each node publishes.
    pub const ITEMS_PER_NODE: usize = 5;

    /// Joins the nodes in turn, lets them settle, and has each publish its items.
    pub fn build(hosts: Hosts<'a>, labels: &'a [usize], scheme: Scheme, seed: u64) -> Self {
        let label_bits = match (scheme, labels.iter().max()) {
            (Scheme::Soft, Some(highest)) => usize::BITS - highest.leading_zeros(),
            _ => 0,
        };
        let labelled = |node: Node, hash: u64| {
            (labels[node] as u64).unbounded_shl(u64::BITS - label_bits) | hash >> label_bits
        };
        let ids = (0..hosts.len())
            .map(|node| labelled(node, hosts.ids[node]))
            .collect();
        let mut network = Self {
            hosts,
            labels,
            scheme,
            kademlia: Kademlia::empty(hosts, ids, PARAMETERS),
            items: Vec::new(),
            caches: (0..hosts.len()).map(|_| BTreeMap::new()).collect(),
            indexes: vec![BTreeMap::new(); INDEX_SERVERS.min(hosts.len())],
            round: 0,
            rng: Random::seed_from_u64(seed),
        };
        (0..hosts.len()).for_each(|node| network.join(node));
        for node in (0..SETTLING_ROUNDS).flat_map(|_| 0..hosts.len()) {
            network.kademlia.maintain(node, &mut network.rng);
        }
        for node in 0..hosts.len() {
            let mut hash = hosts.hash(node);
            let keys = (0..Self::ITEMS_PER_NODE).map(|_| labelled(node, hash.random()));
            let items = keys.map(|key| (key, network.holders(node, key))).collect();
            network.items.push(items);
        }
        network
    }

    /// Ten seconds pass, in which some live nodes offer themselves to an index server.
    pub fn next_round(&mut self, alive: &[bool]) {
        self.round += 1;
        for node in (0..alive.len()).filter(|&node| alive[node]) {
            if self.scheme == Scheme::Hard && self.rng.random_bool(OFFER_PROBABILITY) {
                let server = self.rng.random_range(0..self.indexes.len());
                self.offer(node, server);
            }
        }
    }

    /// `from` fetches the `item`th item of `publisher`. Index servers never fail.
    pub fn fetch(
        &mut self,
        from: Node,
        publisher: Node,
        item: usize,
        alive: &[bool],
    ) -> Option<Route> {
        let mut route = Route::default();
        if !self.items[publisher][item].1.contains(&from) {
            let key = self.items[publisher][item].0;
            let seeds = self.first_contacts(from, self.labels[publisher], key, alive, &mut route);
            let goal = Goal::Value(&self.items[publisher][item].1);
            let lookup = self
                .kademlia
                .lookup(from, key, &goal, Some(&seeds), |&peer| alive[peer]);
            if self.scheme == Scheme::Soft {
                for &peer in &lookup.answered {
                    self.remember(from, peer, alive);
                    self.remember(peer, from, alive);
                }
            }
            if !lookup.found {
                return None;
            }
            route.hops += lookup.route.hops;
            route.messages += lookup.route.messages;
            route.latency_ms += lookup.route.latency_ms;
        }
        self.add_round_trip(&mut route, from, publisher);
        Some(route)
    }

    fn add_round_trip(&self, route: &mut Route, from: Node, to: Node) {
        route.add_hop(2.0 * self.hosts.ping(from, to));
        route.messages += 1;
    }

    /// Everyone joins through node 0, which under the hard scheme is asked as an index server.
    fn join(&mut self, node: Node) {
        let mut bootstrap = (node != 0).then_some(0);
        if self.scheme == Scheme::Hard {
            let members = self.indexes[0].get(&self.labels[node]);
            bootstrap = members
                .and_then(|members| members.choose(&mut self.rng))
                .copied();
            (0..self.indexes.len()).for_each(|server| self.offer(node, server));
        }
        if let Some(bootstrap) = bootstrap {
            self.kademlia.join(node, bootstrap, &mut self.rng);
        }
    }

    /// The server lists `node`, in place of a random contact if it has enough.
    fn offer(&mut self, node: Node, server: usize) {
        let contacts = self.indexes[server].entry(self.labels[node]).or_default();
        if !contacts.contains(&node) {
            if contacts.len() == INDEX_SIZE {
                contacts.swap_remove(self.rng.random_range(0..INDEX_SIZE));
            }
            contacts.push(node);
        }
    }

    /// The nodes closest to `key` that the publisher can find, itself among them.
    fn holders(&self, publisher: Node, key: u64) -> Vec<Node> {
        let lookup = self
            .kademlia
            .lookup(publisher, key, &Goal::Closest, None, |_| true);
        let mut holders: Vec<Node> = lookup.closest().chain([publisher]).collect();
        holders.sort_by_key(|&node| self.kademlia.id(node) ^ key);
        holders.truncate(PARAMETERS.k);
        holders
    }

    /// The node's cache for `label`, less what has expired or failed.
    fn cache(&mut self, node: Node, label: usize, alive: &[bool]) -> &mut Cached {
        let cached = self.caches[node].entry(label).or_default();
        cached
            .contacts
            .retain(|&peer| alive[peer] && self.round < cached.expires);
        cached.expires = self.round + CACHE_ROUNDS;
        cached
    }

    fn remember(&mut self, node: Node, peer: Node, alive: &[bool]) {
        if self.labels[peer] != self.labels[node] {
            let contacts = &mut self.cache(node, self.labels[peer], alive).contacts;
            if contacts.len() < CACHE_SIZE && !contacts.contains(&peer) {
                contacts.push(peer);
            }
        }
    }

    /// Where a lookup starts. A trip to the nearest index server is added to `route`.
    fn first_contacts(
        &mut self,
        from: Node,
        label: usize,
        key: u64,
        alive: &[bool],
        route: &mut Route,
    ) -> Vec<Node> {
        let own = self.kademlia.contacts_near(from, key, alive);
        if self.scheme == Scheme::Flat || label == self.labels[from] {
            return own;
        }
        let cached = self.cache(from, label, alive).contacts.clone();
        if self.scheme == Scheme::Soft {
            return [own, cached].concat();
        }
        if !cached.is_empty() {
            return cached;
        }
        let servers = 0..self.indexes.len();
        let server = servers.min_by_key(|&server| self.hosts.ping(from, server).to_bits());
        let server = server.unwrap_or(0);
        self.add_round_trip(route, from, server);
        let listed = self.indexes[server]
            .get(&label)
            .cloned()
            .unwrap_or_default();
        let kept = listed.sample(&mut self.rng, CACHE_SIZE).copied().collect();
        self.cache(from, label, alive).contacts = kept;
        listed
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Baseline;
    use crate::testing::Plane;

    const NODES: usize = 400;

    fn labels() -> Vec<usize> {
        (0..NODES).map(|node| node % 8).collect()
    }

    #[test]
    fn labels_bias_soft_tables_and_confine_hard_ones() {
        let (plane, labels) = (Plane::new(NODES), labels());
        let [flat, soft, hard] = [Scheme::Flat, Scheme::Soft, Scheme::Hard].map(|scheme| {
            let kademlia = Partitioned::build(plane.hosts(), &labels, scheme, 1).kademlia;
            let links = (0..NODES).flat_map(|a| kademlia.peers(a).into_iter().map(move |b| (a, b)));
            let is_local: Vec<bool> = links.map(|(a, b)| labels[a] == labels[b]).collect();
            is_local.iter().filter(|&&local| local).count() as f64 / is_local.len() as f64
        });
        assert!(
            flat < 0.2 && soft > 0.5 && hard == 1.0,
            "{flat}, {soft}, {hard}"
        );
    }

    #[test]
    fn the_index_is_asked_only_when_the_cache_is_cold() {
        let (plane, labels, alive) = (Plane::new(NODES), labels(), [true; NODES]);
        let mut network = Partitioned::build(plane.hosts(), &labels, Scheme::Hard, 1);
        let asks_index = |network: &mut Partitioned| {
            let mut route = Route::default();
            assert!(
                !network
                    .first_contacts(100, 7, 0, &alive, &mut route)
                    .is_empty()
            );
            route.hops == 1
        };
        assert!(asks_index(&mut network));
        assert!(!asks_index(&mut network));
        (0..CACHE_ROUNDS).for_each(|_| network.next_round(&alive));
        assert!(asks_index(&mut network));
    }
}
