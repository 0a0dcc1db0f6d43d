//! Means over the routes of a baseline.

use std::ops::Add;

use orthant_baselines::Route;

use crate::ratio;

/// Sums over routes. Its means count only the routes that arrived.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    sent: usize,
    arrived: usize,
    hops: usize,
    messages: usize,
    latency_ms: f64,
}

impl Tally {
    pub(crate) fn count(&mut self, route: Option<Route>) {
        self.sent += 1;
        if let Some(route) = route {
            self.arrived += 1;
            self.hops += route.hops as usize;
            self.messages += route.messages as usize;
            self.latency_ms += route.latency_ms;
        }
    }

    pub(crate) fn sent(&self) -> usize {
        self.sent
    }

    pub(crate) fn lost(&self) -> f64 {
        ratio(self.sent - self.arrived, self.sent)
    }

    pub(crate) fn hops(&self) -> f64 {
        ratio(self.hops, self.arrived)
    }

    pub(crate) fn messages(&self) -> f64 {
        ratio(self.messages, self.arrived)
    }

    pub(crate) fn latency_ms(&self) -> f64 {
        self.latency_ms / self.arrived as f64
    }
}

impl Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            sent: self.sent + other.sent,
            arrived: self.arrived + other.arrived,
            hops: self.hops + other.hops,
            messages: self.messages + other.messages,
            latency_ms: self.latency_ms + other.latency_ms,
        }
    }
}
