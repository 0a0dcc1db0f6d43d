//! How much of honest nodes' tables and views colluding relays can take.

pub(crate) mod clients;
mod tables;

pub use crate::hostile::{DEFAULT_NODES, Tactic};
use crate::{Plot, Progress, Report, Row, Setup, SimError, check, check_len, hostile};
pub(crate) use tables::measure;

/// Tactics as the command line lists them.
pub type Tactics = crate::Selection<Tactic>;

/// The arguments of the scenario.
#[derive(Clone, Debug)]
pub struct Options {
    /// The shares of hostile hosts, each of which has an IP prefix of its own.
    pub hostile: Vec<f64>,
    /// What they do to views.
    pub tactic: Vec<Tactic>,
    /// In how many rounds the hostile nodes are offered to a victim's secure tables.
    pub repeats: usize,
    /// How many clients join.
    pub clients: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            hostile: vec![0.1, 0.2],
            tactic: vec![Tactic::HideHonest],
            repeats: 100,
            clients: 500,
        }
    }
}

/// Runs the scenario.
pub fn run(setup: Setup, options: &Options, progress: &mut Progress) -> Result<Report, SimError> {
    hostile::check_arguments(setup, &options.hostile)?;
    check_len("tactic", &options.tactic)?;
    check("repeats", options.repeats, 0..=1000)?;
    check("clients", options.clients, 2..=10_000)?;
    let mut rows = Vec::new();
    for &share in &options.hostile {
        for &tactic in &options.tactic {
            let (mut network, hostile) = hostile::whole_nodes(setup, share, tactic, progress);
            let row = Row::default()
                .with("hostile", share)
                .with("tactic", tactic.to_string());
            let row = clients::measure(&mut network, &hostile, options.clients, row, progress);
            rows.push(measure(
                &mut network,
                &hostile,
                setup.profile,
                options.repeats,
                row,
                progress,
            ));
        }
    }
    let plot = Plot {
        x: "hostile",
        panels: &["regular", "secure", "view", "client_view", "marked"],
        series: &["tactic"],
    };
    Ok(Report {
        scenario: "eclipse",
        setup,
        rows,
        plot,
    })
}
