//! How often hostile relays can name a sender.

mod clients;
mod errands;
mod guesser;
mod onion;
mod relays;
mod services;
mod tactic;
#[cfg(test)]
mod tests;
mod victim;
pub(crate) mod walk;

pub use crate::hostile::DEFAULT_NODES;
use crate::names::named_enum;
use crate::{Plot, Progress, Report, Row, Setup, SimError, check, check_len, hostile};
pub use tactic::{Tactic, Tactics};

named_enum! {
    /// How requests travel.
    Route {
        /// Each hop rewrites the sender.
        Anonymous = "anonymous",
        /// Through a circuit of three relays.
        Onion = "onion",
    }
}

named_enum! {
    /// What hostile relays do.
    Adversary {
        /// They follow the protocol and pool what they receive.
        Passive = "passive",
        /// They also lie about peers, and kill what they cannot trace so that it is sent again.
        Active = "active",
    }
}

named_enum! {
    /// What the honest relays' lines carry.
    Capacities {
        /// The same for all.
        Even = "even",
        /// From 3 to 100 Mbit/s.
        Mixed = "mixed",
    }
}

/// The arguments of the scenario.
#[derive(Clone, Debug)]
pub struct Options {
    /// The shares of hostile nodes.
    pub hostile: Vec<f64>,
    /// The kinds of route.
    pub route: Vec<Route>,
    /// The adversaries.
    pub adversary: Vec<Adversary>,
    /// How many requests each row of the anonymous route measures.
    pub requests: usize,
    /// Lets every anonymous request fall in an epoch of its own, which is the worst case for repeats.
    pub fresh_epochs: bool,
    /// What an active adversary does on the onion route. With none, each field is the worst of all.
    pub tactic: Vec<Tactic>,
    /// How many clients are followed for a month on the onion route. The other figures' samples follow.
    pub victims: usize,
    /// The lines of the relays on the onion route.
    pub capacities: Vec<Capacities>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            hostile: vec![0.1, 0.2],
            route: vec![Route::Anonymous],
            adversary: vec![Adversary::Passive],
            requests: 10_000,
            fresh_epochs: false,
            tactic: Vec::new(),
            victims: 800,
            capacities: vec![Capacities::Even],
        }
    }
}

/// The row of one combination, to which a route adds `sender_named`, `linked` and `hops`.
fn row(hostile: f64, route: Route, adversary: Adversary) -> Row {
    Row::default()
        .with("hostile", hostile)
        .with("route", route.to_string())
        .with("adversary", adversary.to_string())
}

/// What `measure` gives for each number below `count`, worked out on every core.
fn sample<T: Send>(count: usize, measure: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let (part, measure) = (count.div_ceil(cores).max(1), &measure);
    std::thread::scope(|scope| {
        let work = |first: usize| {
            (first..count.min(first + part))
                .map(measure)
                .collect::<Vec<T>>()
        };
        let parts: Vec<_> = (0..count)
            .step_by(part)
            .map(|first| scope.spawn(move || work(first)))
            .collect();
        let results = parts
            .into_iter()
            .map(|it| it.join().expect("a victim's run panicked"));
        results.flatten().collect()
    })
}

/// Runs the scenario.
pub fn run(setup: Setup, options: &Options, progress: &mut Progress) -> Result<Report, SimError> {
    hostile::check_arguments(setup, &options.hostile)?;
    check_len("route", &options.route)?;
    check_len("adversary", &options.adversary)?;
    check("requests", options.requests, 1..=200_000)?;
    check_len("capacities", &options.capacities)?;
    check("victims", options.victims, 4..=20_000)?;
    let mut rows = Vec::new();
    for route in &options.route {
        for &adversary in &options.adversary {
            rows.extend(match route {
                Route::Anonymous => walk::rows(setup, options, adversary, progress),
                Route::Onion => onion::rows(setup, options, adversary, progress),
            });
        }
    }
    let plot = Plot {
        x: "hostile",
        panels: &["sender_named", "linked"],
        series: &["route", "adversary", "tactic", "capacities"],
    };
    Ok(Report {
        scenario: "anonymity",
        setup,
        rows,
        plot,
    })
}
