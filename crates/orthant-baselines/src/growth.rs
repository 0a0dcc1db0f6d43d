//! The order in which nodes join and run their maintenance.

use rand::{RngExt, SeedableRng};

use crate::{Node, Random};

/// How nodes enter an overlay and keep their tables fresh.
pub(crate) trait Protocol {
    /// `node` joins, knowing only `bootstrap`.
    fn join(&mut self, node: Node, bootstrap: Node, rng: &mut Random);

    /// One round of the node's periodic upkeep, if the overlay has any.
    fn maintain(&mut self, _node: Node, _rng: &mut Random) {}

    /// Node 0 founds the network and the others join in turn, each through a random member. Every
    /// member runs its maintenance whenever the network has doubled, the last time at full size.
    fn grow(mut self, nodes: usize, seed: u64) -> Self
    where
        Self: Sized,
    {
        let rng = &mut Random::seed_from_u64(seed);
        let mut members = 1;
        for halvings in (0..nodes.max(1).ilog2()).rev() {
            let size = nodes >> halvings;
            for node in members..size {
                self.join(node, rng.random_range(0..node), rng);
            }
            members = size;
            for node in 0..members {
                self.maintain(node, rng);
            }
        }
        self
    }
}
