//! The work that holders under load ask of our operations.

use orthant_crypto::Puzzle;
use orthant_overlay::Overlay;
use orthant_routing::Env;
use orthant_wire::Proof;

use super::{Running, Store};

impl Running {
    /// Replication never pays, or any neighbour could keep us working.
    pub(super) fn puzzles(&self) -> impl Iterator<Item = Puzzle> {
        self.task.puzzles().filter(|_| self.pull.is_none())
    }
}

impl Store {
    /// Whether a holder has named a price since this was last asked.
    pub fn take_priced(&mut self) -> bool {
        std::mem::take(&mut self.is_priced)
    }

    /// The work that running operations wait for.
    pub fn puzzles(&self) -> impl Iterator<Item = Puzzle> {
        self.running.values().flat_map(Running::puzzles)
    }

    /// Pays for the operation that still waits for `puzzle`, if any does.
    pub fn solved(&mut self, env: &mut Env, overlay: &mut Overlay, puzzle: Puzzle, proof: Proof) {
        for id in self.running_where(|running| running.puzzles().any(|it| it == puzzle)) {
            self.drive(env, overlay, id, |task, cx| {
                task.pay(cx, puzzle, proof);
                task.advance(cx)
            });
        }
    }
}
