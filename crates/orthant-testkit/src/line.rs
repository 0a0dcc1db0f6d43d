//! A host's connection to the network: its rates, queues, loss and largest datagram.

use std::time::Duration;

use orthant_routing::Time;

/// A queue drops a packet that would wait longer than this, unless it holds under [`LEAST_QUEUE`].
const LONGEST_WAIT: Duration = Duration::from_millis(50);
/// Bytes that every queue has room for: 32 Ethernet frames.
const LEAST_QUEUE: f64 = 32.0 * 1500.0;

/// How a host is connected. The default has no limit and loses nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Line {
    /// IP bytes a second toward the network.
    pub up: Option<f64>,
    /// IP bytes a second from the network.
    pub down: Option<f64>,
    /// The share of packets lost, in each direction.
    pub loss: f64,
    /// The longest UDP payload that passes.
    pub mtu: Option<usize>,
}

/// The drop-tail queue in front of one direction of a line.
#[derive(Clone, Copy, Default)]
pub(crate) struct Queue {
    /// When the last packet will have left, in seconds. A fast line needs finer steps than [`Time`] has.
    free_at: f64,
}

impl Queue {
    /// When a packet that comes `now` has crossed the line, or `None` if the queue is full.
    pub(crate) fn cross(&mut self, now: Time, rate: Option<f64>, bytes: usize) -> Option<Time> {
        let Some(rate) = rate else { return Some(now) };
        let seconds = now.since(Time::ZERO).as_secs_f64();
        let wait = (self.free_at - seconds).max(0.0);
        if wait > LONGEST_WAIT.as_secs_f64() && wait * rate > LEAST_QUEUE {
            return None;
        }
        self.free_at = seconds + wait + bytes as f64 / rate;
        Some(Time::from_micros((self.free_at * 1e6).round() as u64))
    }
}
