//! How slow a path has lately been, so that a queue on it is not taken for its death.

use std::time::Duration;

/// The longest recent wait for an answer.
///
/// Asking again, or building another path, only lengthens a queue; timers that follow this leave it be.
#[derive(Clone, Copy, Default)]
pub struct Lag(Duration);

impl Lag {
    /// Notes that something arrived after `waited`, and whether that was counted from a ping.
    ///
    /// Without one the other end may have had nothing to say, so the wait cannot raise the estimate.
    pub fn heard(&mut self, waited: Duration, since_ping: bool) {
        let sample = if since_ping {
            waited
        } else {
            waited.min(self.0)
        };
        self.0 = sample.max(self.0 * 7 / 8);
    }

    /// How long to wait for an answer on a path whose round trip was once `round_trip`.
    pub fn patience(self, round_trip: Duration) -> Duration {
        2 * self.0.max(round_trip)
    }
}
