//! ZHT (Li et al.): every node holds the whole membership table, so every route is one hop.
//!
//! Only membership is modelled. How partitions of the key space are shared out has no bearing on
//! a route between two nodes.

use crate::growth::Protocol;
use crate::{Baseline, Hosts, Node, Random, Route};

/// A ZHT cluster. Its table size cannot be set.
pub struct Zht<'a> {
    hosts: Hosts<'a>,
    /// For each node, a bit for each member that it knows.
    tables: Vec<Vec<u64>>,
}

impl Zht<'_> {
    fn knows(&self, node: Node, peer: Node) -> bool {
        self.tables[node][peer / 64] & (1 << (peer % 64)) != 0
    }

    fn learn(&mut self, node: Node, peer: Node) {
        self.tables[node][peer / 64] |= 1 << (peer % 64);
    }
}

impl Protocol for Zht<'_> {
    /// Copies a member's table and announces itself to everyone in it.
    fn join(&mut self, node: Node, bootstrap: Node, _: &mut Random) {
        self.tables[node] = self.tables[bootstrap].clone();
        self.learn(node, bootstrap);
        for peer in self.peers(node) {
            self.learn(peer, node);
        }
    }
}

impl<'a> Baseline<'a> for Zht<'a> {
    fn build(hosts: Hosts<'a>, _: Option<usize>, seed: u64) -> Self {
        let tables = vec![vec![0; hosts.len().div_ceil(64)]; hosts.len()];
        Self { hosts, tables }.grow(hosts.len(), seed)
    }

    fn peers(&self, node: Node) -> Vec<Node> {
        (0..self.hosts.len())
            .filter(|&peer| self.knows(node, peer))
            .collect()
    }

    fn route(&self, from: Node, to: Node, _: &[bool]) -> Option<Route> {
        self.hosts
            .forward(from, to, |at| self.knows(at, to).then_some(to))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Plane;

    #[test]
    fn joins_give_everyone_the_whole_table_and_one_hop() {
        let plane = Plane::new(300);
        let measured = plane.measure(&Zht::build(plane.hosts(), None, 1), 0.9);
        assert_eq!(
            (measured.lost, measured.hops, measured.peers),
            (0.0, 1.0, 299.0)
        );
    }
}
