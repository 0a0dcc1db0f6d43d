//! The measured round trip that every wait for an answer follows.

use std::time::Duration;

/// How many of the newest samples count.
const SAMPLES: usize = 9;
/// The most that a sample counts for, so that peers who dawdle cannot make us wait without end.
const LONGEST: Duration = Duration::from_secs(3);
/// The round trips allowed for a neighbour's answer: up to two for a handshake, its own, and one to spare.
pub(crate) const ANSWER_TRIPS: u32 = 4;

/// How long neighbours have lately taken to answer.
#[derive(Clone, Copy, Default)]
pub(crate) struct RoundTrips {
    /// In milliseconds, the newest first.
    samples: [u16; SAMPLES],
    len: u8,
}

impl RoundTrips {
    pub(crate) fn note(&mut self, sample: Duration) {
        self.samples.rotate_right(1);
        self.samples[0] = sample.min(LONGEST).as_millis() as u16;
        self.len = (self.len + 1).min(SAMPLES as u8);
    }

    /// The time of so many `trips`, or `least` if that is more. A trip is the median, which a few peers cannot move.
    pub(crate) fn wait(mut self, trips: u32, least: Duration) -> Duration {
        let len = usize::from(self.len);
        self.samples[..len].sort_unstable();
        least.max(Duration::from_millis(self.samples[len / 2].into()) * trips)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_follows_most_answers_within_its_bounds() {
        let (mut trips, ms) = (RoundTrips::default(), Duration::from_millis);
        let mut wait_after = |count, sample| {
            (0..count).for_each(|_| trips.note(ms(sample)));
            trips.wait(4, ms(2000))
        };
        assert_eq!(wait_after(0, 0), ms(2000));
        assert_eq!(wait_after(9, 600), ms(2400));
        assert_eq!(wait_after(4, 100_000), ms(2400));
        assert_eq!(wait_after(1, 100_000), 4 * LONGEST);
        assert_eq!(wait_after(5, 10), ms(2000));
    }
}
