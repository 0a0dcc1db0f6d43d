//! Symphony (Manku et al.): a ring with two-way long links drawn from a harmonic distribution.

use rand::RngExt;

use crate::growth::Protocol;
use crate::hosts::{closer, distinct, last_hop};
use crate::ring::{Ring, clockwise, either_way};
use crate::{Baseline, Hosts, Node, Random, Route};

const RING_LENGTH: f64 = u64::MAX as f64;
/// Draws for each long link before a node does without it.
const DRAWS_PER_LINK: usize = 4;

/// A Symphony ring with one step of lookahead. The table size sets the number of long links and
/// of ring neighbours.
pub struct Symphony<'a> {
    hosts: Hosts<'a>,
    links: usize,
    ring: Ring,
    nodes: Vec<Links>,
}

#[derive(Clone, Default)]
struct Links {
    outgoing: Vec<Node>,
    incoming: Vec<Node>,
    /// The network's estimated size when the outgoing links were drawn.
    drawn_for: f64,
}

impl<'a> Symphony<'a> {
    fn new(hosts: Hosts<'a>, links: usize, each_side: usize, seed: u64) -> Self {
        let ring = Ring::new(hosts.len(), each_side, each_side);
        let nodes = vec![Links::default(); hosts.len()];
        Self {
            hosts,
            links,
            ring,
            nodes,
        }
        .grow(hosts.len(), seed)
    }

    fn known(&self, node: Node) -> impl Iterator<Item = Node> {
        let Links {
            outgoing, incoming, ..
        } = &self.nodes[node];
        self.ring
            .neighbours(node)
            .chain(outgoing.iter().chain(incoming).copied())
    }

    fn find_nearest(&self, start: Node, key: u64) -> Node {
        let distance = |peer: Node| either_way(self.hosts.ids[peer], key);
        last_hop(start, |at| closer(at, self.known(at), distance))
    }

    /// Estimates the network's size from three arcs: the node's and its two neighbours'.
    fn estimate_size(&self, node: Node) -> f64 {
        let ids = self.hosts.ids;
        let arc = |owner: Node| clockwise(ids[self.ring.predecessor(owner)], ids[owner]) as f64;
        let owners = [self.ring.predecessor(node), node, self.ring.successor(node)];
        3.0 * RING_LENGTH / owners.map(arc).iter().sum::<f64>()
    }

    /// The peer that is, or has a peer that is, nearest to `key`. Peers' lists come with their
    /// keepalives.
    fn look_ahead(&self, at: Node, key: u64, alive: &[bool]) -> Option<Node> {
        let distance = |peer: Node| either_way(self.hosts.ids[peer], key);
        let live = |node: Node| self.known(node).filter(|&peer| alive[peer]);
        let promise = |peer: Node| live(peer).chain([peer]).map(distance).min();
        let (promised, _, peer) = live(at)
            .filter_map(|peer| Some((promise(peer)?, distance(peer), peer)))
            .min()?;
        (promised < distance(at)).then_some(peer)
    }
}

impl Protocol for Symphony<'_> {
    fn join(&mut self, node: Node, bootstrap: Node, rng: &mut Random) {
        let nearest = self.find_nearest(bootstrap, self.hosts.ids[node]);
        self.ring.insert_beside(node, nearest, self.hosts.ids);
        self.maintain(node, rng);
    }

    /// Draws the long links again if the estimate has halved or doubled since they were drawn.
    fn maintain(&mut self, node: Node, rng: &mut Random) {
        let size = self.estimate_size(node);
        if (0.5..=2.0).contains(&(self.nodes[node].drawn_for / size)) {
            return;
        }
        self.nodes[node].drawn_for = size;
        for peer in std::mem::take(&mut self.nodes[node].outgoing) {
            self.nodes[peer].incoming.retain(|&source| source != node);
        }
        for _ in 0..self.links * DRAWS_PER_LINK {
            let offset = RING_LENGTH * size.powf(rng.random::<f64>() - 1.0);
            let peer = self.find_nearest(node, self.hosts.ids[node].wrapping_add(offset as u64));
            let is_new = peer != node && self.known(node).all(|known| known != peer);
            if is_new && self.nodes[peer].incoming.len() < 2 * self.links {
                self.nodes[peer].incoming.push(node);
                self.nodes[node].outgoing.push(peer);
            }
            if self.nodes[node].outgoing.len() == self.links {
                break;
            }
        }
    }
}

impl<'a> Baseline<'a> for Symphony<'a> {
    fn build(hosts: Hosts<'a>, peers: Option<usize>, seed: u64) -> Self {
        let half = peers.map_or(6, |peers| peers / 2).max(2);
        let each_side = (half / 3).max(1);
        Self::new(hosts, half - each_side, each_side, seed)
    }

    fn peers(&self, node: Node) -> Vec<Node> {
        distinct(node, self.known(node))
    }

    fn route(&self, from: Node, to: Node, alive: &[bool]) -> Option<Route> {
        self.hosts.forward(from, to, |at| {
            self.look_ahead(at, self.hosts.ids[to], alive)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Plane, assert_near};

    #[test]
    fn k_links_give_2k_plus_2_peers_and_log_squared_over_k_hops() {
        let plane = Plane::new(2048);
        let [one, four] = [1, 4].map(|links| {
            let measured = plane.measure(&Symphony::new(plane.hosts(), links, 1, 1), 0.0);
            assert_eq!(measured.lost, 0.0);
            assert_near(measured.peers, 2.0 * links as f64 + 2.0, 0.2);
            assert!(
                measured.hops < 2048f64.ln().powi(2) / 2.0 / links as f64,
                "{measured:?}"
            );
            measured.hops
        });
        assert!(
            four < one / 2.0,
            "{one} hops with one link, {four} with four"
        );
    }
}
