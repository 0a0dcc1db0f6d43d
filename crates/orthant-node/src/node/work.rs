//! The work that others under load ask for, which the driver does away from the node.

use orthant_crypto::Puzzle;
use orthant_routing::Env;
use orthant_wire::Proof;
use rand::RngExt;

use crate::Node;
use crate::session::Io;

/// A turn at one puzzle. It borrows nothing, so any thread can take it.
#[derive(Clone, Copy)]
pub struct Job {
    puzzle: Puzzle,
    first: u64,
}

/// What a [`Job`] found, for [`Node::solved`].
pub struct Solution(Puzzle, Proof);

impl Job {
    /// Makes this many attempts. Each is as likely to succeed as any other, so stopping loses nothing.
    pub fn run(self, attempts: u64) -> Option<Solution> {
        Some(Solution(
            self.puzzle,
            self.puzzle.search(self.first, attempts)?,
        ))
    }
}

impl Node {
    /// A turn at the cheapest puzzle that anything still waits for. Ask anew after each short turn,
    /// and the work ends with the call that needed it.
    pub fn next_job(&self, env: &mut Env) -> Option<Job> {
        let stack = &self.core.stack;
        let puzzles = self.core.sessions.puzzles().chain(stack.store.puzzles());
        Some(Job {
            puzzle: puzzles.chain(stack.onion.puzzles()).min()?,
            first: env.rng.random(),
        })
    }

    /// Pays for the request that still waits for this, if any does.
    pub fn solved(&mut self, env: &mut Env, Solution(puzzle, proof): Solution) {
        let stack = &mut self.core.stack;
        stack.onion.solved(env, puzzle, proof);
        stack.store.solved(env, &mut stack.overlay, puzzle, proof);
        (self.core.sessions).solved(&mut Io::new(stack, env), puzzle, proof);
    }
}
