//! VHash (Rosen, "Towards a Framework for DHT Distributed Computing", chapter 4): Voronoi regions
//! on a torus, found by gossip, with nodes placed so that distance stands for latency.

use std::array::from_fn;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::dgvh::{Peers, nearest_first, random_subset, take_short_peers};
use crate::hosts::{closer, distinct};
use crate::{Baseline, Hosts, Node, Random, Route};

/// In each of its first cycles a node is given this many random contacts.
const BOOTSTRAP_CONTACTS: usize = 10;
const BOOTSTRAP_CYCLES: usize = 2;
const GOSSIP_CYCLES: usize = 30;
const SPRING_CYCLES: usize = 50;
/// The latency that one lap of the torus stands for: so long that no spring wraps round.
const LAP_MS: f64 = 4000.0;

type Point<const D: usize> = [f64; D];

/// A VHash network in `D` dimensions. The table size sets the number of long peers.
pub struct VHash<'a, const D: usize> {
    hosts: Hosts<'a>,
    long_peers: usize,
    points: Vec<Point<D>>,
    peers: Vec<Peers>,
    rng: Random,
}

/// The shortest vector between two points of the unit torus.
fn offset<const D: usize>(from: &Point<D>, to: &Point<D>) -> Point<D> {
    from_fn(|axis| match to[axis] - from[axis] {
        gap if gap > 0.5 => gap - 1.0,
        gap if gap < -0.5 => gap + 1.0,
        gap => gap,
    })
}

fn dot<const D: usize>(a: &Point<D>, b: &Point<D>) -> f64 {
    (0..D).map(|axis| a[axis] * b[axis]).sum()
}

impl<'a, const D: usize> VHash<'a, D> {
    const SHORT_PEERS: usize = 3 * D + 1;

    /// Nodes at the hashes of their IDs, which know only their random first contacts.
    fn bootstrap(hosts: Hosts<'a>, peers: Option<usize>, seed: u64) -> Self {
        let short = Self::SHORT_PEERS;
        let long_peers = peers.map_or(short * short, |peers| peers.saturating_sub(short));
        let mut rng = Random::seed_from_u64(seed);
        let point = |node| {
            let mut hash = hosts.hash(node);
            from_fn(|_| hash.random())
        };
        let contacts = |node| {
            let drawn = (0..BOOTSTRAP_CYCLES * BOOTSTRAP_CONTACTS)
                .map(|_| rng.random_range(0..hosts.len()));
            Peers {
                short: distinct(node, drawn),
                long: Vec::new(),
            }
        };
        let peers = (0..hosts.len()).map(contacts).collect();
        Self {
            hosts,
            long_peers,
            points: (0..hosts.len()).map(point).collect(),
            peers,
            rng,
        }
    }

    /// The force-directed embedding: starting near the centre, each node moves as if tied to each
    /// peer by a spring as long as their latency, in ever smaller steps.
    fn embed(&mut self) {
        for point in &mut self.points {
            *point = point.map(|coordinate| 0.5 + coordinate / LAP_MS);
        }
        for cycle in 0..SPRING_CYCLES {
            let stiffness = 0.5 * (1.0 - cycle as f64 / SPRING_CYCLES as f64);
            for node in 0..self.hosts.len() {
                for peer in self.peers[node].all() {
                    let toward = offset(&self.points[node], &self.points[peer]);
                    let length = dot(&toward, &toward).sqrt().max(f64::EPSILON);
                    let pull = stiffness * (1.0 - self.hosts.ping(node, peer) / LAP_MS / length);
                    let point = &mut self.points[node];
                    *point = from_fn(|axis| (point[axis] + pull * toward[axis]).rem_euclid(1.0));
                }
            }
        }
    }

    /// Ordered as the distance is.
    fn distance(&self, node: Node, point: &Point<D>) -> u64 {
        let gap = offset(&self.points[node], point);
        dot(&gap, &gap).to_bits()
    }

    /// Each node swaps short peers with one of them, and both choose their peers again.
    fn gossip(&mut self) {
        for node in 0..self.hosts.len() {
            let Some(&partner) = self.peers[node].short.choose(&mut self.rng) else {
                continue;
            };
            let sent = [&self.peers[node].short[..], &[node]].concat();
            self.choose_peers(node, &self.peers[partner].short.clone());
            self.choose_peers(partner, &sent);
        }
    }

    fn choose_peers(&mut self, node: Node, heard: &[Node]) {
        let own = &self.points[node];
        let known = self.peers[node].all().chain(heard.iter().copied());
        let mut candidates = nearest_first(node, known, |peer| self.distance(peer, own));
        // A peer at p is closer than the origin to the midpoint c/2 exactly when p·p < p·c.
        let short = take_short_peers(&mut candidates, Self::SHORT_PEERS, |peer, candidate| {
            let p = offset(own, &self.points[peer]);
            dot(&p, &p) < dot(&p, &offset(own, &self.points[candidate]))
        });
        let long = random_subset(candidates, self.long_peers, &mut self.rng);
        self.peers[node] = Peers { short, long };
    }

    fn next_hop(&self, at: Node, point: &Point<D>, alive: impl Fn(&Node) -> bool) -> Option<Node> {
        closer(at, self.peers[at].all().filter(alive), |peer| {
            self.distance(peer, point)
        })
    }
}

impl<'a, const D: usize> Baseline<'a> for VHash<'a, D> {
    fn build(hosts: Hosts<'a>, peers: Option<usize>, seed: u64) -> Self {
        let mut vhash = Self::bootstrap(hosts, peers, seed);
        vhash.embed();
        (0..GOSSIP_CYCLES).for_each(|_| vhash.gossip());
        vhash
    }

    fn peers(&self, node: Node) -> Vec<Node> {
        self.peers[node].all().collect()
    }

    /// A node's address is its place in the embedding.
    fn route(&self, from: Node, to: Node, alive: &[bool]) -> Option<Route> {
        self.hosts.forward(from, to, |at| {
            self.next_hop(at, &self.points[to], |&peer| alive[peer])
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Chord;
    use crate::hosts::last_hop;
    use crate::testing::Plane;

    const NODES: usize = 500;

    /// The share of lookups for random points that end at the nearest node.
    fn hit_rate<const D: usize>(vhash: &VHash<D>) -> f64 {
        let mut rng = Random::seed_from_u64(2);
        let hits = (0..NODES).filter(|&start| {
            let point = from_fn(|_| rng.random());
            let nearest = (0..NODES).min_by_key(|&node| vhash.distance(node, &point));
            nearest == Some(last_hop(start, |at| vhash.next_hop(at, &point, |_| true)))
        });
        hits.count() as f64 / NODES as f64
    }

    fn check_convergence<const D: usize>() {
        let plane = Plane::new(NODES);
        let mut vhash = VHash::<D>::bootstrap(plane.hosts(), None, 1);
        assert!(hit_rate(&vhash) < 0.2);
        (0..20).for_each(|_| vhash.gossip());
        assert!(hit_rate(&vhash) >= 0.9, "{D} dimensions");
        (20..30).for_each(|_| vhash.gossip());
        assert!(hit_rate(&vhash) >= 0.99, "{D} dimensions");
    }

    #[test]
    fn gossip_converges_from_a_random_start() {
        check_convergence::<2>();
        check_convergence::<3>();
        check_convergence::<4>();
        check_convergence::<5>();
    }

    #[test]
    fn the_embedding_makes_hops_and_routes_quicker_than_chords() {
        let plane = Plane::new(NODES);
        let vhash = plane.measure(&VHash::<4>::build(plane.hosts(), None, 1), 0.0);
        let chord = plane.measure(&Chord::new(plane.hosts(), 1, 1, 1), 0.0);
        assert_eq!(vhash.lost, 0.0);
        assert!(vhash.hops < chord.hops, "{vhash:?}");
        assert!(
            vhash.latency_ms / vhash.hops < 0.7 * chord.latency_ms / chord.hops,
            "{vhash:?}"
        );
    }
}
