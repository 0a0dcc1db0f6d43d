//! Logs, which go to standard error.

use std::fmt::Display;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Level {
    Off,
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

/// Shows Orthant's own events and none of its dependencies', which may hold addresses.
pub fn start(level: Level) {
    let level = match level {
        Level::Off => LevelFilter::OFF,
        Level::Error => LevelFilter::ERROR,
        Level::Warn => LevelFilter::WARN,
        Level::Info => LevelFilter::INFO,
        Level::Debug => LevelFilter::DEBUG,
        Level::Trace => LevelFilter::TRACE,
    };
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(level > LevelFilter::INFO)
        // Reporting a closed standard error on standard error would panic.
        .log_internal_errors(false);
    tracing_subscriber::registry()
        .with(Targets::new().with_target("orthant", level))
        .with(lines)
        .init();
}

/// Keeps a warning that others can provoke from flooding the log: a burst passes, then one a second.
pub struct Throttle {
    /// When the warnings so far would all have been written, at one a second.
    paid_until: Mutex<Option<Instant>>,
}

impl Throttle {
    const INTERVAL: Duration = Duration::from_secs(1);
    const BURST: u32 = 20;

    pub const fn new() -> Self {
        Self {
            paid_until: Mutex::new(None),
        }
    }

    pub fn warn(&self, message: impl Display) {
        if self.admits(Instant::now()) {
            tracing::warn!("{message}");
        }
    }

    fn admits(&self, now: Instant) -> bool {
        let mut paid_until = self
            .paid_until
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let start = paid_until.map_or(now, |paid_until| paid_until.max(now));
        let admitted = start < now + Self::INTERVAL * Self::BURST;
        if admitted {
            *paid_until = Some(start + Self::INTERVAL);
        }
        admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_warnings_is_cut_to_a_burst_and_then_one_a_second() {
        let (throttle, start) = (Throttle::new(), Instant::now());
        let admitted = |seconds| {
            (0..100)
                .filter(|_| throttle.admits(start + Duration::from_secs(seconds)))
                .count()
        };
        assert_eq!([admitted(0), admitted(1), admitted(3600)], [20, 1, 20]);
    }
}
