//! Charges every byte that we send against the bandwidth cap.

use std::net::SocketAddr;
use std::time::Duration;

use orthant_routing::Time;

/// Unused bandwidth is saved up for this long, which covers a timer that fires late.
const BURST: Duration = Duration::from_millis(20);
/// How far the link's own datagrams, which cannot wait in a queue, may run ahead of the cap.
const MAX_DEBT: Duration = Duration::from_millis(250);
/// The debt that is allowed however low the cap: a handshake and a round of probes.
const MIN_DEBT_BYTES: u64 = 8192;

/// The bytes that a UDP payload of `len` takes with its IP and UDP headers.
pub(crate) fn wire_len(to: SocketAddr, len: usize) -> u64 {
    len as u64 + if to.is_ipv4() { 28 } else { 48 }
}

/// A token bucket that may go into debt, kept as the moment at which all that was sent is paid for.
pub(crate) struct Meter {
    bytes_per_second: u64,
    paid_at: Duration,
}

impl Meter {
    pub(crate) fn new(bytes_per_second: u64) -> Self {
        Self {
            bytes_per_second: bytes_per_second.max(1),
            paid_at: Duration::ZERO,
        }
    }

    /// When the next message may go.
    pub(crate) fn ready_at(&self) -> Time {
        Time::ZERO + self.paid_at.saturating_sub(BURST)
    }

    /// Charges `bytes`, unless the debt is at its limit.
    pub(crate) fn charge(&mut self, now: Time, bytes: u64) -> bool {
        if self.ready_at().since(now) > MAX_DEBT.max(self.cost(MIN_DEBT_BYTES)) {
            return false;
        }
        self.paid_at = self.paid_at.max(now.since(Time::ZERO)) + self.cost(bytes);
        true
    }

    fn cost(&self, bytes: u64) -> Duration {
        Duration::from_nanos(bytes * 1_000_000_000 / self.bytes_per_second)
    }
}
