//! The hops of a route-join.

use super::{Choice, HopOptions, RouteState};
use crate::{Id, Tables};

impl<P> Tables<P> {
    /// The next hop of a route-join. It follows prefixes for as long as it can, since the tables of
    /// the nodes on such a route suit the joiner best (§6.2.1).
    pub fn join_hop(&self, joiner: &Id, state: &mut RouteState) -> Option<&P> {
        let options = HopOptions {
            ignore_exact: true,
            ..HopOptions::default()
        };
        let choice = Choice {
            heuristic_factor: 0.0,
            ..Choice::new(self, joiner, &options, 1)
        };
        choice
            .decide(state)
            .indices()
            .next()
            .map(|index| self.peer_at(index))
    }
}
