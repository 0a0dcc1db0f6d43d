//! Kademlia (Maymounkov and Mazières): k-buckets under the XOR metric, and iterative, parallel
//! lookups.

use std::borrow::Cow;

use rand::RngExt;

use crate::growth::Protocol;
use crate::{Baseline, Hosts, Node, Random, Route};

/// A Kademlia network. The table size sets the size of a bucket.
pub struct Kademlia<'a> {
    hosts: Hosts<'a>,
    /// The hosts' IDs, unless a scheme on top has changed them.
    ids: Cow<'a, [u64]>,
    parameters: Parameters,
    /// For each node, a bucket for each length of shared prefix.
    buckets: Vec<Vec<Vec<Node>>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Parameters {
    /// The size of a bucket and of an answer.
    pub(crate) k: usize,
    /// Queries in flight at once.
    pub(crate) alpha: usize,
    /// Answers awaited before more queries go out.
    pub(crate) beta: usize,
}

/// A node that a lookup has heard of.
#[derive(Clone, Copy)]
struct Candidate {
    distance: u64,
    node: Node,
    /// The length of the chain of referrals that named it.
    hops: u32,
    asked: bool,
}

/// How a lookup ended.
#[derive(Default)]
pub(crate) struct Lookup {
    /// Whether it met its goal.
    pub(crate) found: bool,
    /// Its cost so far.
    pub(crate) route: Route,
    /// The nodes that answered.
    pub(crate) answered: Vec<Node>,
    /// The `k` closest nodes heard of, the closest first.
    closest: Vec<Candidate>,
}

/// What ends a lookup early.
pub(crate) enum Goal<'g> {
    /// Nothing: it finds the `k` closest nodes.
    Closest,
    /// Hearing of the node whose ID is the key.
    Node,
    /// An answer from one of these holders of a value.
    Value(&'g [Node]),
}

impl Lookup {
    pub(crate) fn closest(&self) -> impl Iterator<Item = Node> {
        self.closest.iter().map(|candidate| candidate.node)
    }
}

/// The bucket that a node with the ID `own` has for `other`.
pub(crate) fn bucket_index(own: u64, other: u64) -> usize {
    (own ^ other).leading_zeros() as usize
}

impl<'a> Kademlia<'a> {
    /// A network that no node has joined yet.
    pub(crate) fn empty(hosts: Hosts<'a>, ids: Cow<'a, [u64]>, parameters: Parameters) -> Self {
        Self {
            hosts,
            ids,
            parameters,
            buckets: vec![Vec::new(); hosts.len()],
        }
    }

    pub(crate) fn id(&self, node: Node) -> u64 {
        self.ids[node]
    }

    /// A full bucket keeps its old contacts, as they all still answer while the network grows.
    fn hear_from(&mut self, node: Node, peer: Node) {
        let index = bucket_index(self.ids[node], self.ids[peer]);
        let buckets = &mut self.buckets[node];
        buckets.resize_with(buckets.len().max(index + 1), Vec::new);
        if buckets[index].len() < self.parameters.k && !buckets[index].contains(&peer) {
            buckets[index].push(peer);
        }
    }

    /// Fills `answer` with the `k` live contacts of `node` that are closest to `key`.
    fn find_node(
        &self,
        node: Node,
        key: u64,
        alive: impl Fn(&Node) -> bool,
        answer: &mut Vec<Node>,
    ) {
        let k = self.parameters.k;
        let buckets = &self.buckets[node];
        let differs = |&index: &usize| ((self.ids[node] ^ key) << index) >> 63 == 1;
        // A bucket beats all deeper ones if the key parts from the node at its bit, else loses.
        let better = (0..buckets.len()).filter(differs);
        let worse = (0..buckets.len()).rev().filter(|index| !differs(index));
        answer.clear();
        for index in better.chain(worse) {
            answer.extend(buckets[index].iter().copied().filter(&alive));
            if answer.len() > k {
                answer.select_nth_unstable_by_key(k, |&peer| self.ids[peer] ^ key);
                answer.truncate(k);
            }
            if answer.len() == k {
                break;
            }
        }
    }

    /// Looks `key` up from `origin`, starting with its own contacts or, if given, with `seeds`.
    pub(crate) fn lookup(
        &self,
        origin: Node,
        key: u64,
        goal: &Goal,
        seeds: Option<&[Node]>,
        alive: impl Fn(&Node) -> bool + Copy,
    ) -> Lookup {
        let Parameters { k, alpha, beta } = self.parameters;
        let mut lookup = Lookup::default();
        let mut in_flight: Vec<(f64, Candidate)> = Vec::new();
        let mut answer = Vec::new();
        match seeds {
            Some(seeds) => answer.extend(seeds.iter().copied().filter(alive)),
            None => self.find_node(origin, key, alive, &mut answer),
        }
        let (mut hops, mut awaited) = (1, 0);
        loop {
            for &node in answer.iter().filter(|&&node| node != origin) {
                let distance = self.ids[node] ^ key;
                if lookup
                    .closest
                    .get(k - 1)
                    .is_none_or(|last| distance < last.distance)
                    && let Err(rank) = lookup
                        .closest
                        .binary_search_by_key(&distance, |c| c.distance)
                {
                    lookup.closest.insert(
                        rank,
                        Candidate {
                            distance,
                            node,
                            hops,
                            asked: false,
                        },
                    );
                    lookup.closest.truncate(k);
                }
            }
            if let (Goal::Node, Some(Candidate { distance: 0, .. })) =
                (goal, lookup.closest.first())
            {
                lookup.route.hops = hops;
                lookup.found = true;
                return lookup;
            }
            if awaited == 0 || in_flight.is_empty() {
                let unasked = lookup
                    .closest
                    .iter_mut()
                    .filter(|candidate| !candidate.asked);
                for candidate in unasked.take(alpha - in_flight.len()) {
                    candidate.asked = true;
                    let round_trip = 2.0 * self.hosts.ping(origin, candidate.node);
                    in_flight.push((lookup.route.latency_ms + round_trip, *candidate));
                    lookup.route.messages += 2;
                }
                in_flight.sort_by(|a, b| b.0.total_cmp(&a.0));
                awaited = beta;
            }
            let Some((now, asked)) = in_flight.pop() else {
                return lookup;
            };
            awaited -= 1;
            hops = asked.hops + 1;
            lookup.route.latency_ms = now;
            lookup.answered.push(asked.node);
            if matches!(goal, Goal::Value(holders) if holders.contains(&asked.node)) {
                lookup.route.hops = asked.hops;
                lookup.found = true;
                return lookup;
            }
            self.find_node(asked.node, key, alive, &mut answer);
        }
    }

    /// The `k` live contacts of `node` that are closest to `key`.
    pub(crate) fn contacts_near(&self, node: Node, key: u64, alive: &[bool]) -> Vec<Node> {
        let mut contacts = Vec::new();
        self.find_node(node, key, |&peer| alive[peer], &mut contacts);
        contacts
    }

    /// A lookup from which both ends of every query learn of each other.
    fn explore(&mut self, node: Node, key: u64) {
        for peer in self
            .lookup(node, key, &Goal::Closest, None, |_| true)
            .answered
        {
            self.hear_from(node, peer);
            self.hear_from(peer, node);
        }
    }

    /// Looks up the node's own ID, then a random key in each bucket that has room. The first
    /// lookup has filled the buckets within the reach of the `k` closest nodes.
    fn refresh(&mut self, node: Node, rng: &mut Random) {
        let id = self.ids[node];
        self.explore(node, id);
        let mut closest = Vec::new();
        self.find_node(node, id, |_| true, &mut closest);
        let covered = closest
            .iter()
            .map(|&peer| bucket_index(id, self.ids[peer]))
            .min();
        for index in 0..covered.map_or(0, |covered| covered + 1) {
            if self.buckets[node][index].len() < self.parameters.k {
                self.explore(node, id ^ ((rng.random::<u64>() | 1 << 63) >> index));
            }
        }
    }
}

impl Protocol for Kademlia<'_> {
    fn join(&mut self, node: Node, bootstrap: Node, rng: &mut Random) {
        self.hear_from(node, bootstrap);
        self.refresh(node, rng);
    }

    fn maintain(&mut self, node: Node, rng: &mut Random) {
        self.refresh(node, rng);
    }
}

impl<'a> Baseline<'a> for Kademlia<'a> {
    fn build(hosts: Hosts<'a>, peers: Option<usize>, seed: u64) -> Self {
        let expected = |k: usize| k as f64 * ((hosts.len() as f64 / k as f64).log2() + 0.8);
        let k = peers.map_or(20, |peers| {
            (1..=peers)
                .min_by_key(|&k| (expected(k) as usize).abs_diff(peers))
                .unwrap_or(1)
        });
        let parameters = Parameters {
            k,
            alpha: 3,
            beta: 1,
        };
        Self::empty(hosts, hosts.ids.into(), parameters).grow(hosts.len(), seed)
    }

    fn peers(&self, node: Node) -> Vec<Node> {
        self.buckets[node].concat()
    }

    /// Looks the target up, then sends the message straight to it.
    fn route(&self, from: Node, to: Node, alive: &[bool]) -> Option<Route> {
        let Lookup {
            found, mut route, ..
        } = self.lookup(from, self.ids[to], &Goal::Node, None, |&peer| alive[peer]);
        route.messages += 1;
        route.latency_ms += self.hosts.ping(from, to);
        found.then_some(route)
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use crate::testing::Plane;

    #[test]
    fn lookups_find_the_k_closest_nodes_in_under_log_n_hops() {
        let plane = Plane::new(1024);
        let hosts = plane.hosts();
        let kademlia = Kademlia::build(hosts, None, 1);
        let mut rng = Random::seed_from_u64(2);
        for origin in 0..50 {
            let key: u64 = rng.random();
            let mut others: Vec<Node> = (0..1024).filter(|&node| node != origin).collect();
            others.sort_by_key(|&node| hosts.ids[node] ^ key);
            let lookup = kademlia.lookup(origin, key, &Goal::Closest, None, |_| true);
            // An answer that names the origin has room for one node fewer.
            assert_eq!(lookup.closest().take(19).collect::<Vec<_>>(), others[..19]);
        }
        let measured = plane.measure(&kademlia, 0.0);
        assert_eq!(measured.lost, 0.0);
        // Each hop gains about log2(k) bits.
        assert!(measured.hops < 1024f64.log(20.0) + 0.5, "{measured:?}");
        assert_eq!(plane.measure(&kademlia, 0.5).lost, 0.0);
    }
}
