//! Chord (Stoica et al.): a one-way ring with fingers at doubling distances.

use crate::growth::Protocol;
use crate::hosts::{closer, distinct, last_hop};
use crate::ring::{Ring, clockwise};
use crate::{Baseline, Hosts, Node, Random, Route};

/// A Chord ring. The table size sets the successor list's length and the fingers' density.
pub struct Chord<'a> {
    hosts: Hosts<'a>,
    ring: Ring,
    fingers: Vec<Vec<Node>>,
    offsets: Vec<u64>,
}

/// The distances at which a node keeps fingers, the longest first.
pub(crate) fn finger_offsets(per_doubling: u64) -> Vec<u64> {
    let octave = |bit: u32| {
        let start = 1u64 << bit;
        (0..per_doubling)
            .rev()
            .map(move |step| start + start / per_doubling * step)
    };
    (0..u64::BITS).rev().flat_map(octave).collect()
}

impl<'a> Chord<'a> {
    pub(crate) fn new(hosts: Hosts<'a>, successors: usize, per_doubling: u64, seed: u64) -> Self {
        Self {
            hosts,
            ring: Ring::new(hosts.len(), successors, 1),
            fingers: vec![Vec::new(); hosts.len()],
            offsets: finger_offsets(per_doubling),
        }
        .grow(hosts.len(), seed)
    }

    fn known(&self, node: Node) -> impl Iterator<Item = Node> {
        self.ring
            .neighbours(node)
            .chain(self.fingers[node].iter().copied())
    }

    fn closest_preceding(&self, at: Node, key: u64, alive: impl Fn(&Node) -> bool) -> Option<Node> {
        closer(at, self.known(at).filter(alive), |peer| {
            clockwise(self.hosts.ids[peer], key)
        })
    }

    fn find_predecessor(&self, start: Node, key: u64) -> Node {
        last_hop(start, |at| self.closest_preceding(at, key, |_| true))
    }
}

impl Protocol for Chord<'_> {
    fn join(&mut self, node: Node, bootstrap: Node, rng: &mut Random) {
        let predecessor = self.find_predecessor(bootstrap, self.hosts.ids[node]);
        self.ring.insert_after(node, predecessor);
        self.maintain(node, rng);
    }

    /// Looks every finger up again, down to those that are simply the successor.
    fn maintain(&mut self, node: Node, _: &mut Random) {
        let id = self.hosts.ids[node];
        let gap = clockwise(id, self.hosts.ids[self.ring.successor(node)]);
        let starts = self.offsets.iter().take_while(|&&offset| offset > gap);
        let fingers = starts
            .map(|&offset| self.find_predecessor(node, id.wrapping_add(offset - 1)))
            .map(|before| self.ring.successor(before));
        self.fingers[node] = distinct(node, fingers);
    }
}

impl<'a> Baseline<'a> for Chord<'a> {
    fn build(hosts: Hosts<'a>, peers: Option<usize>, seed: u64) -> Self {
        let bits = hosts.len().ilog2() as usize;
        let Some(peers) = peers else {
            return Self::new(hosts, 2 * bits, 1, seed);
        };
        // Half for successors, half for the doublings that the successors do not span.
        let doublings = (hosts.len() as f64 * 2.0 / peers as f64).log2().max(1.0);
        let per_doubling = (peers as f64 / 2.0 / doublings).round().max(1.0);
        let successors = peers.saturating_sub((per_doubling * doublings) as usize + 1);
        Self::new(hosts, successors, per_doubling as u64, seed)
    }

    fn peers(&self, node: Node) -> Vec<Node> {
        distinct(node, self.known(node))
    }

    fn route(&self, from: Node, to: Node, alive: &[bool]) -> Option<Route> {
        let key = self.hosts.ids[to];
        self.hosts.forward(from, to, |at| {
            self.closest_preceding(at, key, |&peer| alive[peer])
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Plane, assert_near};

    #[test]
    fn takes_half_of_log2_n_hops() {
        for bits in [8, 11] {
            let plane = Plane::new(1 << bits);
            let measured = plane.measure(&Chord::new(plane.hosts(), 1, 1, 1), 0.0);
            assert_eq!(measured.lost, 0.0);
            assert_near(measured.hops, f64::from(bits) / 2.0, 0.5);
        }
    }

    #[test]
    fn successor_lists_outlast_half_of_the_nodes() {
        let plane = Plane::new(1000);
        assert_eq!(
            plane
                .measure(&Chord::build(plane.hosts(), None, 1), 0.5)
                .lost,
            0.0
        );
        assert!(plane.measure(&Chord::new(plane.hosts(), 1, 1, 1), 0.5).lost > 0.2);
    }
}
