//! The sliding window that accepts each counter once (RFC 6479).

/// Remembers the newest `64 * (WORDS - 1)` counters; older ones count as seen.
#[derive(Clone, Debug)]
pub struct ReplayWindow<const WORDS: usize> {
    newest: u64,
    seen: [u64; WORDS],
}

impl<const WORDS: usize> Default for ReplayWindow<WORDS> {
    fn default() -> Self {
        Self {
            newest: 0,
            seen: [0; WORDS],
        }
    }
}

impl<const WORDS: usize> ReplayWindow<WORDS> {
    const RING: u64 = WORDS as u64;

    /// Whether `counter` is new. Ask before decrypting.
    pub fn is_fresh(&self, counter: u64) -> bool {
        counter > self.newest
            || (self.newest - counter < 64 * (Self::RING - 1)
                && self.seen[Self::word(counter / 64)] & 1 << (counter % 64) == 0)
    }

    /// Marks a fresh `counter` as seen. Call it only once its message is authenticated.
    pub fn record(&mut self, counter: u64) {
        for block in (self.newest / 64 + 1..=counter / 64).take(WORDS) {
            self.seen[Self::word(block)] = 0;
        }
        self.newest = self.newest.max(counter);
        self.seen[Self::word(counter / 64)] |= 1 << (counter % 64);
    }

    /// The highest counter recorded, or zero.
    pub fn newest(&self) -> u64 {
        self.newest
    }

    fn word(block: u64) -> usize {
        (block % Self::RING) as usize
    }
}
