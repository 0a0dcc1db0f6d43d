//! The droppers, the active guesser and the flooders in turn on one network, since building it
//! takes longer than any of them.

pub use super::DEFAULT_NODES;
use crate::anonymity::{self, Adversary, walk};
use crate::droppers::Route;
use crate::{Plot, Progress, Report, Row, Setup, SimError, droppers, eclipse, hostile};

/// The arguments of the scenario. All else is as in the three scenarios by default.
#[derive(Clone, Debug)]
pub struct Options {
    /// The shares of hostile nodes, one row for each.
    pub hostile: Vec<f64>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            hostile: vec![0.1, 0.2],
        }
    }
}

/// Runs the scenario.
pub fn run(setup: Setup, options: &Options, progress: &mut Progress) -> Result<Report, SimError> {
    hostile::check_arguments(setup, &options.hostile)?;
    let config = hostile::config(setup.profile);
    let mut rows = Vec::new();
    for &share in &options.hostile {
        let (mut network, hostile) =
            hostile::overlays(setup, &config, share, hostile::all_routed, progress);
        let mut row = Row::default().with("hostile", share);
        progress.report("routing", 0, 2);
        let sends = droppers::Options::default();
        let arrivals = droppers::measure(&mut network, &hostile, &sends);
        for tries in sends.tries {
            let share = |route| arrivals.share(route, tries);
            row = row
                .with(&format!("delivered_{tries}"), share(Route::Open))
                .with(
                    &format!("delivered_anonymous_{tries}"),
                    share(Route::Anonymous),
                );
        }
        progress.report("routing", 1, 2);
        hostile::set_kills(&network, walk::kills(&config));
        row = walk::measure(
            &mut network,
            share,
            anonymity::Options::default().requests,
            Adversary::Active,
            row,
        );
        // The flood comes last, since it changes the tables.
        let repeats = eclipse::Options::default().repeats;
        rows.push(eclipse::measure(
            &mut network,
            &hostile,
            setup.profile,
            repeats,
            row,
            progress,
        ));
    }
    let plot = Plot {
        x: "hostile",
        panels: &["secure", "delivered_4", "sender_named"],
        series: &[],
    };
    Ok(Report {
        scenario: "attacks",
        setup,
        rows,
        plot,
    })
}
