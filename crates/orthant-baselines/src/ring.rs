//! Successor and predecessor lists, which the ring overlays share.

use std::iter::once;

use crate::Node;

/// The distance from `from` up to `to`, wrapping at the top.
pub(crate) fn clockwise(from: u64, to: u64) -> u64 {
    to.wrapping_sub(from)
}

/// The distance between two points the shorter way round.
pub(crate) fn either_way(a: u64, b: u64) -> u64 {
    clockwise(a, b).min(clockwise(b, a))
}

/// Each node's neighbours on a ring, nearest first. A node that has not joined is a ring of one.
pub(crate) struct Ring {
    successors: Side,
    predecessors: Side,
}

struct Side {
    length: usize,
    lists: Vec<Vec<Node>>,
}

impl Side {
    fn new(nodes: usize, length: usize) -> Self {
        Self {
            length: length.max(1),
            lists: vec![Vec::new(); nodes],
        }
    }

    fn first(&self, node: Node) -> Node {
        self.lists[node].first().copied().unwrap_or(node)
    }

    /// `node` takes `neighbour` and the front of that neighbour's list as its own.
    fn copy(&mut self, node: Node, neighbour: Node) {
        let onward = once(neighbour).chain(self.lists[neighbour].iter().copied());
        self.lists[node] = onward
            .take_while(|&peer| peer != node)
            .take(self.length)
            .collect();
    }

    /// Passes the list of `node` back along the ring for as far as `node` belongs in lists.
    fn spread(&mut self, node: Node, opposite: &Self) {
        let mut source = node;
        for _ in 0..self.length {
            let behind = opposite.first(source);
            if behind == node {
                break;
            }
            self.copy(behind, source);
            source = behind;
        }
    }
}

impl Ring {
    pub(crate) fn new(nodes: usize, successors: usize, predecessors: usize) -> Self {
        Self {
            successors: Side::new(nodes, successors),
            predecessors: Side::new(nodes, predecessors),
        }
    }

    pub(crate) fn successors(&self, node: Node) -> &[Node] {
        &self.successors.lists[node]
    }

    pub(crate) fn predecessors(&self, node: Node) -> &[Node] {
        &self.predecessors.lists[node]
    }

    pub(crate) fn successor(&self, node: Node) -> Node {
        self.successors.first(node)
    }

    pub(crate) fn predecessor(&self, node: Node) -> Node {
        self.predecessors.first(node)
    }

    pub(crate) fn neighbours(&self, node: Node) -> impl Iterator<Item = Node> + Clone {
        self.successors(node)
            .iter()
            .chain(self.predecessors(node))
            .copied()
    }

    /// `node` enters after `predecessor`, and its neighbours stabilise.
    pub(crate) fn insert_after(&mut self, node: Node, predecessor: Node) {
        let successor = self.successor(predecessor);
        self.successors.copy(node, successor);
        self.predecessors.copy(node, predecessor);
        self.successors.copy(predecessor, node);
        self.predecessors.copy(successor, node);
        self.successors.spread(node, &self.predecessors);
        self.predecessors.spread(node, &self.successors);
    }

    /// `node` enters on the proper side of `nearest`, one of its two neighbours to be.
    pub(crate) fn insert_beside(&mut self, node: Node, nearest: Node, ids: &[u64]) {
        let before = self.predecessor(nearest);
        let is_earlier = clockwise(ids[before], ids[node]) < clockwise(ids[before], ids[nearest]);
        self.insert_after(node, if is_earlier { before } else { nearest });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_stay_in_ring_order_as_nodes_enter() {
        let mut ring = Ring::new(6, 3, 2);
        for (node, predecessor) in [(3, 0), (1, 0), (5, 3), (2, 1), (4, 3)] {
            ring.insert_after(node, predecessor);
        }
        for node in 0..6 {
            assert_eq!(
                ring.successors(node),
                [1, 2, 3].map(|step| (node + step) % 6)
            );
            assert_eq!(
                ring.predecessors(node),
                [5, 4].map(|step| (node + step) % 6)
            );
        }
    }
}
