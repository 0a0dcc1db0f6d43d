//! Other overlay geometries, for comparison only.
//!
//! Each overlay builds its tables by its own join and maintenance. Messages are function calls:
//! a node reads another's tables only where the protocol would ask that peer for them, and
//! learns of other nodes in no other way than from its bootstrap contacts.
//!
//! Internal to Orthant: only the `orthant` crate has a stable API.

#![forbid(unsafe_code)]

mod can;
mod chord;
mod dgvh;
mod growth;
mod hosts;
mod kademlia;
mod koorde;
mod partitioned;
mod pastry;
mod ring;
mod skipgraph;
mod symphony;
mod tapestry;
#[cfg(test)]
mod testing;
mod urdht;
mod vhash;
mod zht;

pub use can::Can;
pub use chord::Chord;
pub use hosts::{Hosts, Node, Route};
pub use kademlia::Kademlia;
pub use koorde::Koorde;
pub use partitioned::{Partitioned, Scheme};
pub use pastry::Pastry;
pub use skipgraph::SkipGraph;
pub use symphony::Symphony;
pub use tapestry::Tapestry;
pub use urdht::{Euclidean, Hyperbolic, OneWayRing, Space, UrDht, Xor};
pub use vhash::VHash;
pub use zht::Zht;

/// An overlay that can be built on a set of hosts and then routed on.
pub trait Baseline<'a> {
    /// Builds the overlay with its usual parameters or, given `peers`, with parameters that give
    /// a node about that many.
    fn build(hosts: Hosts<'a>, peers: Option<usize>, seed: u64) -> Self
    where
        Self: Sized;

    /// The distinct nodes in the tables of `node`.
    fn peers(&self, node: Node) -> Vec<Node>;

    /// Sends one message between two live nodes, and gives its route if it arrives. Nodes that are
    /// not `alive` count as dropped from every table, with nothing repaired.
    fn route(&self, from: Node, to: Node, alive: &[bool]) -> Option<Route>;
}

/// Fast, and the same on every platform.
type Random = rand::rngs::Xoshiro256PlusPlus;
