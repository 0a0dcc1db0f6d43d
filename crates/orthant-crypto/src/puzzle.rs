//! Hashcash on BLAKE3. Attempt `n` is block `n` of one keyed output, which the library computes many at a time.

use blake3::{BLOCK_LEN, Hasher, OutputReader};
use orthant_wire::{Price, Proof};

use crate::hash;

/// A price above this is not paid. It is tens of seconds of one core.
pub const MAX_EFFORT: u64 = 1 << 31;
/// Attempts are numbered modulo this, so that their positions in the output cannot overflow.
const ATTEMPTS: u64 = 1 << 56;
const BATCH: usize = 64;

/// The work that one request owes. The cheapest sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Puzzle {
    effort: u64,
    key: [u8; 32],
}

impl Puzzle {
    /// For the request that `subject` stands for.
    pub fn new(price: &Price, subject: &[u8]) -> Self {
        Self {
            effort: price.effort.max(1),
            key: hash("orthant v2 puzzle", &[&price.seed, subject]),
        }
    }

    /// The same, unless it costs more than `limit`.
    pub fn within(limit: u64, price: &Price, subject: &[u8]) -> Option<Self> {
        (price.effort <= limit).then(|| Self::new(price, subject))
    }

    /// Makes `count` attempts, from number `first` on.
    pub fn search(&self, first: u64, count: u64) -> Option<Proof> {
        let (first, mut blocks) = (first % ATTEMPTS, [0; BATCH * BLOCK_LEN]);
        let (end, mut output) = (
            first.saturating_add(count).min(ATTEMPTS),
            self.output(first),
        );
        let highest = u64::MAX / self.effort;
        (first..end).step_by(BATCH).find_map(|start| {
            let blocks = &mut blocks[..BLOCK_LEN * (end - start).min(BATCH as u64) as usize];
            output.fill(blocks);
            let (words, _) = blocks.as_chunks::<8>();
            let mut scores = words.iter().step_by(BLOCK_LEN / 8);
            let found = scores.position(|score| u64::from_be_bytes(*score) <= highest)?;
            Some(Proof(start + found as u64))
        })
    }

    /// The score of a proof that solves it. No other proof is likely to have the same.
    pub(crate) fn check(&self, proof: Proof) -> Option<u64> {
        let mut score = [0; 8];
        self.output(proof.0 % ATTEMPTS).fill(&mut score);
        Some(u64::from_be_bytes(score)).filter(|&score| score <= u64::MAX / self.effort)
    }

    fn output(&self, attempt: u64) -> OutputReader {
        let mut output = Hasher::new_keyed(&self.key).finalize_xof();
        output.set_position(attempt * BLOCK_LEN as u64);
        output
    }
}
