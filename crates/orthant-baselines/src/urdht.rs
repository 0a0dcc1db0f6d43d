//! UrDHT (Rosen, "Towards a Framework for DHT Distributed Computing", §4.3): one join, gossip and
//! greedy route, which become a particular DHT through the space that they run in.

use rand::{RngExt, SeedableRng};

use crate::chord::finger_offsets;
use crate::dgvh::{Peers, nearest_first, random_subset, take_short_peers};
use crate::growth::Protocol;
use crate::hosts::{closer, last_hop};
use crate::kademlia::bucket_index;
use crate::ring::clockwise;
use crate::{Baseline, Hosts, Node, Random, Route};

/// 3d + 1 in the plane.
const SHORT_PEERS: usize = 7;
/// Gossip cycles once the last node has joined.
const SETTLING_CYCLES: usize = 3;

/// What tells one DHT from another.
pub trait Space: Sized {
    /// A place in the space.
    type Point: Copy;

    /// The space with its usual table sizes, or with about `peers` peers for each of `nodes`.
    fn new(nodes: usize, peers: Option<usize>) -> Self;

    /// Where the node with this ID lies.
    fn point(id: u64) -> Self::Point;

    /// A number that is ordered as the distance is. It need not be symmetric.
    fn distance(from: Self::Point, to: Self::Point) -> u64;

    /// Takes the short peers of `own` out of `candidates`, which come nearest first.
    fn short_peers(
        &self,
        own: Self::Point,
        candidates: &mut Vec<Node>,
        at: &[Self::Point],
    ) -> Vec<Node> {
        take_short_peers(candidates, SHORT_PEERS, |peer, candidate| {
            Self::distance(at[peer], at[candidate]) < Self::distance(own, at[candidate])
        })
    }

    /// Chooses the long peers among the other candidates.
    fn long_peers(
        &self,
        own: Self::Point,
        others: Vec<Node>,
        at: &[Self::Point],
        rng: &mut Random,
    ) -> Vec<Node>;
}

/// Chord's space.
pub struct OneWayRing {
    each_side: usize,
    offsets: Vec<u64>,
}

impl Space for OneWayRing {
    type Point = u64;

    fn new(nodes: usize, peers: Option<usize>) -> Self {
        let Some(peers) = peers else {
            return Self {
                each_side: 1,
                offsets: finger_offsets(1),
            };
        };
        let doublings = (nodes as f64 * 8.0 / peers as f64).log2().max(1.0);
        let per_doubling = (peers as f64 * 0.75 / doublings).round().max(1.0);
        Self {
            each_side: (peers / 8).max(1),
            offsets: finger_offsets(per_doubling as u64),
        }
    }

    fn point(id: u64) -> u64 {
        id
    }

    fn distance(from: u64, to: u64) -> u64 {
        clockwise(from, to)
    }

    fn short_peers(&self, _: u64, candidates: &mut Vec<Node>, _: &[u64]) -> Vec<Node> {
        let mut short = candidates.split_off(candidates.len().saturating_sub(self.each_side));
        short.extend(candidates.drain(..self.each_side.min(candidates.len())));
        short
    }

    /// The last candidate before each finger's point.
    fn long_peers(&self, own: u64, others: Vec<Node>, at: &[u64], _: &mut Random) -> Vec<Node> {
        let finger = |&offset: &u64| {
            let before = others.partition_point(|&peer| clockwise(own, at[peer]) <= offset);
            others[..before].last().copied()
        };
        let mut fingers: Vec<Node> = self.offsets.iter().map_while(finger).collect();
        fingers.dedup();
        fingers
    }
}

/// Kademlia's space.
pub struct Xor {
    bucket_size: usize,
}

impl Space for Xor {
    type Point = u64;

    fn new(nodes: usize, peers: Option<usize>) -> Self {
        // Each bucket also has one short peer.
        let per_bucket = |peers: usize| {
            let buckets = (nodes as f64 * 16.0 / peers as f64).log2().max(1.0);
            (peers as f64 / buckets).round() as usize
        };
        Self {
            bucket_size: peers.map_or(3, |peers| per_bucket(peers).saturating_sub(1)),
        }
    }

    fn point(id: u64) -> u64 {
        id
    }

    fn distance(from: u64, to: u64) -> u64 {
        from ^ to
    }

    fn long_peers(&self, own: u64, others: Vec<Node>, at: &[u64], rng: &mut Random) -> Vec<Node> {
        let bucket = |&peer: &Node| bucket_index(own, at[peer]);
        let buckets = others.chunk_by(|a, b| bucket(a) == bucket(b));
        buckets
            .flat_map(|peers| random_subset(peers.to_vec(), self.bucket_size, rng))
            .collect()
    }
}

/// The unit square.
pub struct Euclidean {
    long_peers: usize,
}

fn squared_gap(a: [f64; 2], b: [f64; 2]) -> f64 {
    (a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2)
}

impl Space for Euclidean {
    type Point = [f64; 2];

    fn new(_: usize, peers: Option<usize>) -> Self {
        let usual = SHORT_PEERS * SHORT_PEERS;
        Self {
            long_peers: peers.map_or(usual, |peers| peers.saturating_sub(SHORT_PEERS)),
        }
    }

    fn point(id: u64) -> [f64; 2] {
        Random::seed_from_u64(id).random()
    }

    fn distance(from: [f64; 2], to: [f64; 2]) -> u64 {
        squared_gap(from, to).to_bits()
    }

    fn long_peers(
        &self,
        _: [f64; 2],
        others: Vec<Node>,
        _: &[[f64; 2]],
        rng: &mut Random,
    ) -> Vec<Node> {
        random_subset(others, self.long_peers, rng)
    }
}

/// The Poincaré disc. Peers are chosen as in the Euclidean square.
pub struct Hyperbolic(Euclidean);

impl Space for Hyperbolic {
    type Point = [f64; 2];

    fn new(nodes: usize, peers: Option<usize>) -> Self {
        Self(Euclidean::new(nodes, peers))
    }

    fn point(id: u64) -> [f64; 2] {
        let mut hash = Random::seed_from_u64(id);
        loop {
            let point = hash.random::<[f64; 2]>().map(|unit| 2.0 * unit - 1.0);
            if squared_gap(point, [0.0; 2]) < 1.0 {
                return point;
            }
        }
    }

    /// The distance is arcosh(1 + 2x) of this x.
    fn distance(from: [f64; 2], to: [f64; 2]) -> u64 {
        let room = |point| 1.0 - squared_gap(point, [0.0; 2]);
        (squared_gap(from, to) / (room(from) * room(to))).to_bits()
    }

    fn long_peers(
        &self,
        own: [f64; 2],
        others: Vec<Node>,
        at: &[[f64; 2]],
        rng: &mut Random,
    ) -> Vec<Node> {
        self.0.long_peers(own, others, at, rng)
    }
}

/// UrDHT in the space `S`. The table size sets the number of long peers.
pub struct UrDht<'a, S: Space> {
    hosts: Hosts<'a>,
    space: S,
    points: Vec<S::Point>,
    peers: Vec<Peers>,
    /// For each node, those that have notified it since its last cycle.
    notified: Vec<Vec<Node>>,
}

impl<S: Space> UrDht<'_, S> {
    fn seek(&self, at: Node, target: Node, alive: impl Fn(&Node) -> bool) -> Option<Node> {
        let distance = |peer: Node| S::distance(self.points[peer], self.points[target]);
        closer(at, self.peers[at].all().filter(alive), distance)
    }

    /// Chooses the node's peers again from all that it has heard of.
    fn choose_peers(&mut self, node: Node, heard: Vec<Node>, rng: &mut Random) {
        let own = self.points[node];
        let known = self.peers[node].all().chain(heard);
        let mut candidates = nearest_first(node, known, |peer| S::distance(own, self.points[peer]));
        let short = self.space.short_peers(own, &mut candidates, &self.points);
        let long = self.space.long_peers(own, candidates, &self.points, rng);
        self.peers[node] = Peers { short, long };
    }
}

impl<S: Space> Protocol for UrDht<'_, S> {
    /// Starts from the peers of the node that was responsible for its point. Its short peers take
    /// notice at once, as they would in the cycle before the next join.
    fn join(&mut self, node: Node, bootstrap: Node, rng: &mut Random) {
        let parent = last_hop(bootstrap, |at| self.seek(at, node, |_| true));
        self.peers[node].short = vec![parent, bootstrap];
        self.maintain(node, rng);
        self.maintain(node, rng);
        for peer in self.peers[node].short.clone() {
            let notified = std::mem::take(&mut self.notified[peer]);
            self.choose_peers(peer, notified, rng);
        }
    }

    /// Asks the short peers for their lists, chooses again, and notifies those chosen.
    fn maintain(&mut self, node: Node, rng: &mut Random) {
        let mut heard = std::mem::take(&mut self.notified[node]);
        heard.extend(
            self.peers[node]
                .short
                .iter()
                .flat_map(|&peer| self.peers[peer].all()),
        );
        self.choose_peers(node, heard, rng);
        for peer in self.peers[node].all() {
            self.notified[peer].push(node);
        }
    }
}

impl<'a, S: Space> Baseline<'a> for UrDht<'a, S> {
    fn build(hosts: Hosts<'a>, peers: Option<usize>, seed: u64) -> Self {
        let nodes = hosts.len();
        let mut urdht = Self {
            hosts,
            space: S::new(nodes, peers),
            points: hosts.ids.iter().map(|&id| S::point(id)).collect(),
            peers: vec![Peers::default(); nodes],
            notified: vec![Vec::new(); nodes],
        }
        .grow(nodes, seed);
        let rng = &mut Random::seed_from_u64(!seed);
        for node in (0..SETTLING_CYCLES).flat_map(|_| 0..nodes) {
            urdht.maintain(node, rng);
        }
        urdht
    }

    fn peers(&self, node: Node) -> Vec<Node> {
        self.peers[node].all().collect()
    }

    fn route(&self, from: Node, to: Node, alive: &[bool]) -> Option<Route> {
        self.hosts
            .forward(from, to, |at| self.seek(at, to, |&peer| alive[peer]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Measured, Plane, assert_near};

    /// The paper's networks have 500 nodes, and every one of them can be reached.
    fn measure<S: Space>() -> Measured {
        let plane = Plane::new(500);
        let measured = plane.measure(&UrDht::<S>::build(plane.hosts(), None, 1), 0.0);
        assert_eq!(measured.lost, 0.0);
        measured
    }

    #[test]
    fn the_ring_behaves_as_chord() {
        let measured = measure::<OneWayRing>();
        assert_near(measured.hops, 500f64.log2() / 2.0, 1.0);
        assert_near(measured.peers, 500f64.log2(), 2.0);
    }

    #[test]
    fn xor_takes_about_three_hops() {
        assert_near(measure::<Xor>().hops, 3.0, 0.6);
    }

    #[test]
    fn the_plane_and_the_disc_fill_their_tables_and_take_few_hops() {
        for measured in [measure::<Euclidean>(), measure::<Hyperbolic>()] {
            assert_near(measured.peers, 56.0, 1.0);
            assert!(measured.hops < 3.0, "{measured:?}");
        }
    }
}
