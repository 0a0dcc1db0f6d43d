//! Koorde (Kaashoek and Karger): a de Bruijn graph embedded in a Chord ring.
//!
//! A node stands in for every imaginary de Bruijn node from its own ID up to its successor's. A
//! lookup shifts the key's digits into an imaginary node, one digit for each de Bruijn hop.

use std::iter::{once, successors};

use crate::growth::Protocol;
use crate::hosts::{closer, distinct};
use crate::ring::{Ring, clockwise};
use crate::{Baseline, Hosts, Node, Random, Route};

/// A Koorde ring. The table size sets the graph's degree and the number of backups.
pub struct Koorde<'a> {
    hosts: Hosts<'a>,
    shape: Shape,
    ring: Ring,
    de_bruijn: Vec<Vec<Node>>,
}

#[derive(Clone, Copy)]
struct Shape {
    /// The graph's degree is two to this power.
    digit_bits: u32,
    successors: usize,
    /// Nodes kept before the de Bruijn pointer, in case it fails.
    backups: usize,
    /// Nodes kept after it, which cover the other digits.
    followers: usize,
}

/// The state that a lookup carries.
struct Lookup {
    key: u64,
    imaginary: u64,
    /// The key's low bits that are still to be shifted in.
    bits_left: u32,
}

impl<'a> Koorde<'a> {
    fn new(hosts: Hosts<'a>, shape: Shape, seed: u64) -> Self {
        let ring = Ring::new(hosts.len(), shape.successors, 1);
        let de_bruijn = vec![Vec::new(); hosts.len()];
        Self {
            hosts,
            shape,
            ring,
            de_bruijn,
        }
        .grow(hosts.len(), seed)
    }

    fn known(&self, node: Node) -> impl Iterator<Item = Node> {
        self.ring
            .successors(node)
            .iter()
            .chain(&self.de_bruijn[node])
            .copied()
    }

    /// Starts from whichever of the node's imaginary nodes already ends in most of the key.
    fn start(&self, at: Node, key: u64, alive: impl Fn(&Node) -> bool) -> Lookup {
        let id = self.hosts.ids[at];
        let successor = self.ring.successors(at).iter().copied().find(alive);
        let span = successor.map_or(0, |peer| clockwise(id, self.hosts.ids[peer]));
        let mut starts = (0..u64::BITS).step_by(self.shape.digit_bits as usize);
        starts
            .find_map(|bits_left| {
                let offset = clockwise(id, key >> bits_left) & (u64::MAX >> bits_left);
                let imaginary = id.wrapping_add(offset);
                (offset < span).then_some(Lookup {
                    key,
                    imaginary,
                    bits_left,
                })
            })
            .unwrap_or(Lookup {
                key,
                imaginary: key,
                bits_left: 0,
            })
    }

    fn next_hop(
        &self,
        at: Node,
        lookup: &mut Lookup,
        alive: impl Fn(&Node) -> bool + Copy,
    ) -> Option<Node> {
        let ids = self.hosts.ids;
        if let Some(target) = self
            .known(at)
            .filter(alive)
            .find(|&peer| ids[peer] == lookup.key)
        {
            return Some(target);
        }
        loop {
            let to_go = |peer: Node| clockwise(ids[peer], lookup.imaginary);
            let next = closer(at, self.known(at).filter(alive), to_go);
            if next.is_some() || lookup.bits_left == 0 {
                return next;
            }
            let bits = self.shape.digit_bits;
            lookup.bits_left -= bits;
            let digit = (lookup.key >> lookup.bits_left) & ((1 << bits) - 1);
            lookup.imaginary = (lookup.imaginary << bits) | digit;
        }
    }

    /// Whether `at` has no live de Bruijn pointer before `imaginary`, so that the lookup would
    /// have to walk the ring.
    fn is_cut_off(&self, at: Node, imaginary: u64, alive: &[bool]) -> bool {
        let mut pointers = self.de_bruijn[at].iter().filter(|&&peer| alive[peer]);
        !pointers.any(|&peer| clockwise(self.hosts.ids[peer], imaginary) < u64::MAX / 2)
    }

    fn find_predecessor(&self, start: Node, key: u64) -> Node {
        let mut lookup = self.start(start, key, |_| true);
        let path = successors(Some(start), |&at| {
            (self.hosts.ids[at] != key).then(|| self.next_hop(at, &mut lookup, |_| true))?
        });
        path.last().unwrap_or(start)
    }
}

impl Protocol for Koorde<'_> {
    fn join(&mut self, node: Node, bootstrap: Node, rng: &mut Random) {
        let predecessor = self.find_predecessor(bootstrap, self.hosts.ids[node]);
        self.ring.insert_after(node, predecessor);
        self.de_bruijn[node] = self.de_bruijn[predecessor].clone();
        self.maintain(node, rng);
    }

    /// Looks the de Bruijn pointer up, and asks along the ring for the nodes around it.
    fn maintain(&mut self, node: Node, _: &mut Random) {
        let pointer = self.find_predecessor(node, self.hosts.ids[node] << self.shape.digit_bits);
        let before = successors(Some(pointer), |&at| Some(self.ring.predecessor(at)));
        let after = successors(Some(pointer), |&at| Some(self.ring.successor(at)));
        let around = once(pointer)
            .chain(before.skip(1).take(self.shape.backups))
            .chain(after.skip(1).take(self.shape.followers));
        self.de_bruijn[node] = distinct(node, around);
    }
}

impl<'a> Baseline<'a> for Koorde<'a> {
    /// By default the fault-tolerant form, whose degree and lists grow as log N.
    fn build(hosts: Hosts<'a>, peers: Option<usize>, seed: u64) -> Self {
        let peers = peers.unwrap_or(4 * hosts.len().ilog2() as usize).max(4);
        let (successors, backups) = (peers * 3 / 8, peers / 4);
        let followers = peers - successors - backups - 1;
        let digit_bits = followers.max(2).ilog2();
        Self::new(
            hosts,
            Shape {
                digit_bits,
                successors,
                backups,
                followers,
            },
            seed,
        )
    }

    fn peers(&self, node: Node) -> Vec<Node> {
        distinct(node, self.known(node))
    }

    fn route(&self, from: Node, to: Node, alive: &[bool]) -> Option<Route> {
        let is_alive = |&peer: &Node| alive[peer];
        let key = self.hosts.ids[to];
        let mut lookup = None;
        self.hosts.forward(from, to, |at| {
            let state = lookup.get_or_insert_with(|| self.start(at, key, is_alive));
            let bits_left = state.bits_left;
            let next = self.next_hop(at, state, is_alive)?;
            // Starting afresh from the next node is quicker than walking round the ring.
            if state.bits_left < bits_left && self.is_cut_off(at, state.imaginary, alive) {
                lookup = None;
            }
            Some(next)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Plane;

    #[test]
    fn two_peers_give_logarithmic_routes() {
        let shape = Shape {
            digit_bits: 1,
            successors: 1,
            backups: 0,
            followers: 0,
        };
        for bits in [7, 11] {
            let plane = Plane::new(1 << bits);
            let measured = plane.measure(&Koorde::new(plane.hosts(), shape, 1), 0.0);
            assert_eq!(measured.lost, 0.0);
            assert!(measured.peers <= 2.0, "{measured:?}");
            // One de Bruijn hop and two along the ring for each bit.
            assert!(measured.hops <= 3.0 * f64::from(bits), "{measured:?}");
        }
    }

    #[test]
    fn logarithmic_degree_shortens_routes_and_outlasts_failures() {
        let plane = Plane::new(2048);
        let koorde = Koorde::build(plane.hosts(), None, 1);
        assert!(plane.measure(&koorde, 0.0).hops < 5.5);
        assert!(plane.measure(&koorde, 0.5).lost < 0.005);
    }
}
