//! Time and randomness, which every state machine takes from its caller.

use std::ops::{Add, AddAssign};
use std::time::Duration;

use rand::{Rng, SeedableRng};

/// The generator behind every random choice and every key.
pub type Random = rand::rngs::ChaCha12Rng;

/// A moment on a monotonic clock, in microseconds from an arbitrary start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(u64);

impl Time {
    /// The clock's start.
    pub const ZERO: Self = Self(0);

    /// The moment `micros` after the start.
    pub const fn from_micros(micros: u64) -> Self {
        Self(micros)
    }

    /// Microseconds from the start.
    pub const fn as_micros(self) -> u64 {
        self.0
    }

    /// The time since `earlier`, or zero if that is later.
    pub const fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let micros = u64::try_from(span.as_micros()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(micros))
    }
}

impl AddAssign<Duration> for Time {
    fn add_assign(&mut self, span: Duration) {
        *self = *self + span;
    }
}

/// All that a state machine may know of the world, so that a seed replays a run.
pub struct Env {
    /// The monotonic clock. Every timer runs on it.
    pub now: Time,
    /// Wall-clock seconds since 1970. It may be wrong, and may jump.
    pub unix_time: u64,
    /// Seeded by the operating system in a real node.
    pub rng: Random,
}

impl Env {
    /// Where the wall clock of a [`seeded`](Self::seeded) environment starts.
    pub const SEEDED_UNIX_TIME: u64 = 1_800_000_000;

    /// A reproducible environment, for tests and the simulator only.
    pub fn seeded(seed: u64) -> Self {
        Self {
            now: Time::ZERO,
            unix_time: Self::SEEDED_UNIX_TIME,
            rng: Random::seed_from_u64(seed),
        }
    }

    /// Moves both clocks forward to `now`; never back.
    pub fn advance_to(&mut self, now: Time) {
        if now > self.now {
            self.unix_time += now.0 / 1_000_000 - self.now.0 / 1_000_000;
            self.now = now;
        }
    }

    /// `N` random bytes.
    pub fn random_bytes<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        self.rng.fill_bytes(&mut bytes);
        bytes
    }
}
