//! A budget for retries, so that a network that is too busy to answer is not sent yet more.

use std::time::Duration;

use orthant_routing::Time;

/// So many retries may go at once.
const BURST: u32 = 256;
/// After those, one may go in each such time.
const GAP: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(crate) struct RetryBudget {
    /// The time by which all retries so far will have been paid for.
    paid_at: Time,
}

impl RetryBudget {
    /// Whether a retry may go now. If so, it is charged.
    pub(crate) fn take(&mut self, now: Time) -> bool {
        let is_allowed = self.paid_at.since(now) < GAP * BURST;
        if is_allowed {
            self.paid_at = self.paid_at.max(now) + GAP;
        }
        is_allowed
    }

    /// Pays for one retry, because an answer has shown that the network keeps up.
    pub(crate) fn refund(&mut self, now: Time) {
        self.paid_at = now + self.paid_at.since(now).saturating_sub(GAP);
    }
}
