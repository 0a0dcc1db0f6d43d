//! The Distributed Greedy Voronoi Heuristic, on which VHash and UrDHT are built. From Rosen,
//! "Towards a Framework for DHT Distributed Computing", algorithms 3 and 6.

use rand::seq::SliceRandom;

use crate::{Node, Random};

/// A node's two peer lists.
#[derive(Clone, Default)]
pub(crate) struct Peers {
    /// Approximate Voronoi neighbours, which make greedy routes arrive.
    pub(crate) short: Vec<Node>,
    /// Shortcuts.
    pub(crate) long: Vec<Node>,
}

impl Peers {
    pub(crate) fn all(&self) -> impl Iterator<Item = Node> {
        self.short.iter().chain(&self.long).copied()
    }
}

/// `candidates` by rising `distance`, without repeats and without `own`.
pub(crate) fn nearest_first(
    own: Node,
    candidates: impl Iterator<Item = Node>,
    distance: impl Fn(Node) -> u64,
) -> Vec<Node> {
    let others = candidates.filter(|&node| node != own);
    let mut ranked: Vec<(u64, Node)> = others.map(|node| (distance(node), node)).collect();
    ranked.sort_unstable();
    ranked.dedup();
    ranked.into_iter().map(|(_, node)| node).collect()
}

/// Takes the short peers out of `candidates`, which come nearest first: each one that no earlier
/// short peer `hides`, and then the nearest others up to `minimum`.
pub(crate) fn take_short_peers(
    candidates: &mut Vec<Node>,
    minimum: usize,
    hides: impl Fn(Node, Node) -> bool,
) -> Vec<Node> {
    let mut short = Vec::new();
    candidates.retain(|&candidate| {
        let is_hidden = short.iter().any(|&peer| hides(peer, candidate));
        if !is_hidden {
            short.push(candidate);
        }
        is_hidden
    });
    let missing = minimum.saturating_sub(short.len()).min(candidates.len());
    short.extend(candidates.drain(..missing));
    short
}

/// Up to `count` of `candidates`, chosen at random.
pub(crate) fn random_subset(
    mut candidates: Vec<Node>,
    count: usize,
    rng: &mut Random,
) -> Vec<Node> {
    // Shuffling is done on whichever part is smaller.
    match candidates.len().saturating_sub(count) {
        excess if excess < count => candidates.partial_shuffle(rng, excess).1.to_vec(),
        _ => candidates.partial_shuffle(rng, count).0.to_vec(),
    }
}
