//! The rate limiter that every layer shares.

use std::time::Duration;

use crate::Time;

/// Tokens are kept in millionths, so that a microsecond earns a whole number of them.
const SCALE: u64 = 1_000_000;

/// Allows `rate` tokens a second, and up to `burst` at once.
#[derive(Clone, Debug)]
pub struct TokenBucket {
    rate: u64,
    capacity: u64,
    level: u64,
    refilled: Time,
}

impl TokenBucket {
    /// A full bucket.
    pub fn new(now: Time, rate: u64, burst: u64) -> Self {
        let capacity = burst.saturating_mul(SCALE);
        Self {
            rate,
            capacity,
            level: capacity,
            refilled: now,
        }
    }

    /// Takes `tokens` if all of them are there.
    pub fn take(&mut self, now: Time, tokens: u64) -> bool {
        self.level = self.level_at(now);
        self.refilled = self.refilled.max(now);
        let left = self.level.checked_sub(tokens.saturating_mul(SCALE));
        self.level = left.unwrap_or(self.level);
        left.is_some()
    }

    /// Whole tokens that could be taken at `now`.
    pub fn available(&self, now: Time) -> u64 {
        self.level_at(now) / SCALE
    }

    /// Whether the bucket is as new, so that forgetting it changes nothing.
    pub fn is_full(&self, now: Time) -> bool {
        self.level_at(now) == self.capacity
    }

    /// When `tokens`, at most the burst, will be there.
    pub fn ready_at(&self, tokens: u64) -> Time {
        let missing = tokens.saturating_mul(SCALE).saturating_sub(self.level);
        self.refilled + Duration::from_micros(missing.div_ceil(self.rate.max(1)))
    }

    fn level_at(&self, now: Time) -> u64 {
        let elapsed = now.as_micros().saturating_sub(self.refilled.as_micros());
        let earned = elapsed.saturating_mul(self.rate);
        self.level.saturating_add(earned).min(self.capacity)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holds_the_burst_and_then_the_rate() {
        let mut bucket = TokenBucket::new(Time::ZERO, 10, 3);
        assert!(bucket.take(Time::ZERO, 3));
        assert!(!bucket.take(Time::from_micros(99_999), 1));
        assert_eq!(bucket.ready_at(1), Time::from_micros(100_000));
        assert!(bucket.take(Time::from_micros(100_000), 1));
        assert_eq!(bucket.available(Time::from_micros(u64::MAX)), 3);
    }
}
