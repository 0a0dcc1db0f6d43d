//! The machines that an overlay runs on, and the way a message takes across them.

use rand::SeedableRng;

use crate::Random;

/// A route that is still under way after this many hops is lost.
const MAX_HOPS: u32 = 255;

/// A node's address: its index among the hosts.
pub type Node = usize;

/// The nodes' IDs and the delays between them.
#[derive(Clone, Copy)]
pub struct Hosts<'a> {
    /// Each node's ID. They are distinct and uniformly spread.
    pub ids: &'a [u64],
    /// The one-way delay between two nodes, as a ping would show it.
    pub latency_ms: &'a dyn Fn(Node, Node) -> f64,
}

/// What it took to deliver one message.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Route {
    /// Overlay hops from sender to target.
    pub hops: u32,
    /// Messages sent, those of searches and parallel queries included.
    pub messages: u32,
    /// Time from sending to arrival.
    pub latency_ms: f64,
}

impl Route {
    pub(crate) fn add_hop(&mut self, latency_ms: f64) {
        self.hops += 1;
        self.messages += 1;
        self.latency_ms += latency_ms;
    }
}

impl Hosts<'_> {
    pub(crate) fn len(&self) -> usize {
        self.ids.len()
    }

    pub(crate) fn ping(&self, from: Node, to: Node) -> f64 {
        (self.latency_ms)(from, to)
    }

    /// A stand-in for hashing the node's ID into some other space.
    pub(crate) fn hash(&self, node: Node) -> Random {
        Random::seed_from_u64(self.ids[node])
    }

    /// Forwards a message by `next_hop` until it arrives or a node has nowhere to send it.
    pub(crate) fn forward(
        &self,
        from: Node,
        to: Node,
        mut next_hop: impl FnMut(Node) -> Option<Node>,
    ) -> Option<Route> {
        let mut route = Route::default();
        let mut at = from;
        while at != to {
            let next = next_hop(at).filter(|_| route.hops < MAX_HOPS)?;
            route.add_hop(self.ping(at, next));
            at = next;
        }
        Some(route)
    }
}

/// Follows `next_hop` from `start` to the node where it ends.
pub(crate) fn last_hop(start: Node, mut next_hop: impl FnMut(Node) -> Option<Node>) -> Node {
    let mut at = start;
    while let Some(next) = next_hop(at) {
        at = next;
    }
    at
}

/// The greedy step: the peer with the least `distance`, if that is less than the node's own.
pub(crate) fn closer<D: Ord>(
    at: Node,
    peers: impl IntoIterator<Item = Node>,
    distance: impl Fn(Node) -> D,
) -> Option<Node> {
    let (least, peer) = peers.into_iter().map(|peer| (distance(peer), peer)).min()?;
    (least < distance(at)).then_some(peer)
}

/// `nodes` in order of address, without repeats and without `own`.
pub(crate) fn distinct(own: Node, nodes: impl IntoIterator<Item = Node>) -> Vec<Node> {
    let mut nodes: Vec<Node> = nodes.into_iter().filter(|&node| node != own).collect();
    nodes.sort_unstable();
    nodes.dedup();
    nodes
}
