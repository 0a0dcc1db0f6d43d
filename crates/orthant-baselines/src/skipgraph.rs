//! Skip graphs (Aspnes and Shah): nodes in order of name on a ring that splits in two at each
//! level, by the bits of a random membership vector. A node's name here is its ID.

use std::iter::successors;
use std::ops::RangeInclusive;

use rand::RngExt;

use crate::growth::Protocol;
use crate::hosts::{closer, distinct, last_hop};
use crate::ring::{Ring, clockwise, either_way};
use crate::{Baseline, Hosts, Node, Random, Route};

/// A skip graph. The table size sets the neighbours kept on each side at each level.
pub struct SkipGraph<'a> {
    hosts: Hosts<'a>,
    vectors: Vec<u64>,
    levels: Vec<Ring>,
}

impl SkipGraph<'_> {
    /// The live nodes whose names lie in `names`, in order: a search for the first, then a walk
    /// along the lowest level. `None` if failures have cut the way.
    pub fn range(
        &self,
        from: Node,
        names: RangeInclusive<u64>,
        alive: &[bool],
    ) -> Option<Vec<Node>> {
        let ids = self.hosts.ids;
        let is_alive = |&peer: &Node| alive[peer];
        let after = |at: Node| self.levels[0].successors(at).iter().copied().find(is_alive);
        let before = names.start().wrapping_sub(1);
        let to_go = |peer: Node| clockwise(ids[peer], before);
        let start = last_hop(from, |at| {
            closer(at, self.known(at).filter(is_alive), to_go)
        });
        let mut found: Vec<Node> = Vec::new();
        let mut at = after(start)?;
        while names.contains(&ids[at]) && found.last().is_none_or(|&last| ids[last] < ids[at]) {
            found.push(at);
            at = after(at)?;
        }
        Some(found)
    }

    fn known(&self, node: Node) -> impl Iterator<Item = Node> {
        let joined = self
            .levels
            .iter()
            .take_while(move |level| level.successor(node) != node);
        joined.flat_map(move |level| level.neighbours(node))
    }

    /// The neighbour, at any level and on either side, that is nearest to `name`.
    fn next_hop(&self, at: Node, name: u64, alive: impl Fn(&Node) -> bool) -> Option<Node> {
        closer(at, self.known(at).filter(alive), |peer| {
            either_way(self.hosts.ids[peer], name)
        })
    }
}

impl Protocol for SkipGraph<'_> {
    /// Finds its place by name, then walks each level to the first node that shares one more bit.
    fn join(&mut self, node: Node, bootstrap: Node, _: &mut Random) {
        let name = self.hosts.ids[node];
        let nearest = last_hop(bootstrap, |at| self.next_hop(at, name, |_| true));
        self.levels[0].insert_beside(node, nearest, self.hosts.ids);
        for level in 1..self.levels.len() {
            let below = &self.levels[level - 1];
            let shares_bits = |&peer: &Node| {
                (self.vectors[peer] ^ self.vectors[node]).trailing_zeros() as usize >= level
            };
            let found = successors(Some(node), |&at| Some(below.predecessor(at)))
                .skip(1)
                .take_while(|&peer| peer != node)
                .find(shares_bits);
            let Some(predecessor) = found else { break };
            self.levels[level].insert_after(node, predecessor);
        }
    }
}

impl<'a> Baseline<'a> for SkipGraph<'a> {
    fn build(hosts: Hosts<'a>, peers: Option<usize>, seed: u64) -> Self {
        let bits = (hosts.len() as f64).log2();
        // Half of a level's neighbours are new, and the top levels have too few nodes to fill.
        let expected = |width: usize| width as f64 * (bits - (width as f64).log2() + 1.0);
        let width = peers.map_or(1, |peers| {
            let miss = |width| (expected(width) as usize).abs_diff(peers);
            (1..=peers).min_by_key(|&width| miss(width)).unwrap_or(1)
        });
        let levels = (0..=2 * bits as usize).map(|_| Ring::new(hosts.len(), width, width));
        let vectors = (0..hosts.len())
            .map(|node| hosts.hash(node).random())
            .collect();
        Self {
            hosts,
            vectors,
            levels: levels.collect(),
        }
        .grow(hosts.len(), seed)
    }

    fn peers(&self, node: Node) -> Vec<Node> {
        distinct(node, self.known(node))
    }

    fn route(&self, from: Node, to: Node, alive: &[bool]) -> Option<Route> {
        let name = self.hosts.ids[to];
        self.hosts
            .forward(from, to, |at| self.next_hop(at, name, |&peer| alive[peer]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Plane, assert_near};

    #[test]
    fn peers_and_hops_are_logarithmic() {
        for bits in [8, 11] {
            let plane = Plane::new(1 << bits);
            let measured = plane.measure(&SkipGraph::build(plane.hosts(), None, 1), 0.0);
            assert_eq!(measured.lost, 0.0);
            assert_near(measured.peers, f64::from(bits), 2.0);
            assert!(measured.hops < f64::from(bits), "{measured:?}");
        }
    }

    #[test]
    fn range_queries_give_exactly_the_live_names_in_order() {
        let plane = Plane::new(500);
        let ids = plane.hosts().ids;
        let graph = SkipGraph::build(plane.hosts(), Some(60), 1);
        let alive: Vec<bool> = (0..500).map(|node| node % 4 != 3).collect();
        for names in [0..=u64::MAX, 1 << 60..=1 << 62, ids[8]..=ids[8], 5..=6] {
            let mut expected: Vec<Node> = (0..500)
                .filter(|&node| alive[node] && names.contains(&ids[node]))
                .collect();
            expected.sort_by_key(|&node| ids[node]);
            assert_eq!(graph.range(1, names, &alive), Some(expected));
        }
    }
}
