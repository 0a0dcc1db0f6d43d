//! Pastry (Rowstron and Druschel): prefix routing in base 16 that ends in a leaf set.
//!
//! Routes use the routing table and the leaf set. There is no neighbourhood set: a newcomer finds
//! a nearby member by pinging its way through the tables.

use crate::growth::Protocol;
use crate::hosts::{closer, distinct, last_hop};
use crate::ring::{Ring, clockwise, either_way};
use crate::{Baseline, Hosts, Node, Random, Route};

const DIGIT_BITS: u32 = 4;
pub(crate) const BASE: usize = 1 << DIGIT_BITS;

/// The digit of `id` at `position`, counted from the most significant.
pub(crate) fn digit(id: u64, position: usize) -> usize {
    ((id << (position as u32 * DIGIT_BITS)) >> (u64::BITS - DIGIT_BITS)) as usize
}

/// How many leading digits two IDs share.
pub(crate) fn shared_digits(a: u64, b: u64) -> usize {
    ((a ^ b).leading_zeros() / DIGIT_BITS) as usize
}

/// The peers expected in a prefix table whose slots hold up to `per_slot` nodes each.
pub(crate) fn expected_entries(nodes: usize, per_slot: usize) -> f64 {
    let candidates = (1..8).map(|row| nodes as f64 / (BASE as f64).powi(row));
    candidates
        .map(|count| count.min(per_slot as f64))
        .sum::<f64>()
        * (BASE - 1) as f64
}

/// For each next digit, a peer and its latency.
type Row = [Option<(Node, f64)>; BASE];

/// A Pastry network. The table size sets the size of the leaf set.
pub struct Pastry<'a> {
    hosts: Hosts<'a>,
    leaves: Ring,
    /// For each node, a row for each length of shared prefix.
    tables: Vec<Vec<Row>>,
}

impl Pastry<'_> {
    fn row(&self, node: Node, row: usize) -> impl Iterator<Item = Node> {
        self.tables[node]
            .get(row)
            .into_iter()
            .flatten()
            .flatten()
            .map(|&(peer, _)| peer)
    }

    fn known(&self, node: Node) -> impl Iterator<Item = Node> {
        let rows = (0..self.tables[node].len()).flat_map(move |row| self.row(node, row));
        self.leaves.neighbours(node).chain(rows)
    }

    /// Gives `peer` its slot, if that is empty or holds a peer with a longer latency.
    fn consider(&mut self, node: Node, peer: Node) {
        if peer == node {
            return;
        }
        let id = self.hosts.ids[peer];
        let row = shared_digits(self.hosts.ids[node], id);
        let table = &mut self.tables[node];
        table.resize(table.len().max(row + 1), [None; BASE]);
        let latency = self.hosts.ping(node, peer);
        let slot = &mut table[row][digit(id, row)];
        if slot.is_none_or(|(_, sitting)| latency < sitting) {
            *slot = Some((peer, latency));
        }
    }

    fn next_hop(&self, at: Node, key: u64, alive: impl Fn(&Node) -> bool + Copy) -> Option<Node> {
        let ids = self.hosts.ids;
        let distance = |peer: Node| either_way(ids[peer], key);
        let farthest = |side: &[Node]| ids[side.iter().copied().rfind(alive).unwrap_or(at)];
        let (low, high) = (self.leaves.predecessors(at), self.leaves.successors(at));
        if clockwise(ids[at], key) <= clockwise(ids[at], farthest(high))
            || clockwise(key, ids[at]) <= clockwise(farthest(low), ids[at])
        {
            return closer(at, self.leaves.neighbours(at).filter(alive), distance);
        }
        let shared = shared_digits(ids[at], key);
        let slot = self.tables[at]
            .get(shared)
            .and_then(|row| row[digit(key, shared)]);
        let keeps_prefix = |&peer: &Node| shared_digits(ids[peer], key) >= shared;
        slot.map(|(peer, _)| peer).filter(alive).or_else(|| {
            closer(
                at,
                self.known(at).filter(alive).filter(keeps_prefix),
                distance,
            )
        })
    }
}

impl Protocol for Pastry<'_> {
    fn join(&mut self, node: Node, bootstrap: Node, rng: &mut Random) {
        let id = self.hosts.ids[node];
        let latency = |peer: Node| self.hosts.ping(node, peer).to_bits();
        let nearby = last_hop(bootstrap, |at| closer(at, self.known(at), latency));
        let mut heard = Vec::new();
        let root = last_hop(nearby, |at| {
            heard.extend(self.known(at).chain([at]));
            self.next_hop(at, id, |_| true)
        });
        self.leaves.insert_beside(node, root, self.hosts.ids);
        for peer in heard {
            self.consider(node, peer);
        }
        self.maintain(node, rng);
        for peer in self.peers(node) {
            self.consider(peer, node);
        }
    }

    /// Asks the peers in each row for their own such row, in search of nearer entries.
    fn maintain(&mut self, node: Node, _: &mut Random) {
        for row in 0..self.tables[node].len() {
            let offered: Vec<Node> = self
                .row(node, row)
                .flat_map(|peer| self.row(peer, row))
                .collect();
            for peer in offered {
                self.consider(node, peer);
            }
        }
    }
}

impl<'a> Baseline<'a> for Pastry<'a> {
    fn build(hosts: Hosts<'a>, peers: Option<usize>, seed: u64) -> Self {
        // The last row and a half of the table are leaves too.
        let beside_leaves = expected_entries(hosts.len(), 1) as usize * 3 / 4;
        let each_side = peers.map_or(BASE, |peers| peers.saturating_sub(beside_leaves)) / 2;
        let leaves = Ring::new(hosts.len(), each_side, each_side);
        Self {
            hosts,
            leaves,
            tables: vec![Vec::new(); hosts.len()],
        }
        .grow(hosts.len(), seed)
    }

    fn peers(&self, node: Node) -> Vec<Node> {
        distinct(node, self.known(node))
    }

    fn route(&self, from: Node, to: Node, alive: &[bool]) -> Option<Route> {
        let key = self.hosts.ids[to];
        self.hosts
            .forward(from, to, |at| self.next_hop(at, key, |&peer| alive[peer]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{MEAN_LATENCY_MS, Plane, assert_near};

    #[test]
    fn matches_olszaks_implementation_at_10_000_nodes() {
        let plane = Plane::new(10_000);
        let ids = plane.hosts().ids;
        // Without geography, which makes nearby nodes choose the same peers and lose them together.
        let latency_ms = |a: Node, b: Node| ((ids[a] ^ ids[b]) % 1000) as f64;
        let pastry = Pastry::build(
            Hosts {
                ids,
                latency_ms: &latency_ms,
            },
            None,
            1,
        );
        assert_near(plane.measure(&pastry, 0.0).hops, 3.23, 0.1);
        for (failed, lost) in [(0.5, 0.004), (0.7, 0.095), (0.8, 0.37), (0.9, 0.84)] {
            assert_near(
                plane.measure(&pastry, failed).lost,
                lost,
                f64::max(0.2 * lost, 0.005),
            );
        }
    }

    #[test]
    fn routes_are_little_longer_than_the_direct_path() {
        let plane = Plane::new(1000);
        let measured = plane.measure(&Pastry::build(plane.hosts(), None, 1), 0.0);
        assert_eq!(measured.lost, 0.0);
        assert!(measured.latency_ms < 1.5 * MEAN_LATENCY_MS, "{measured:?}");
    }
}
