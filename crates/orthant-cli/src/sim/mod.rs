//! `orthant sim`: the simulator's scenarios.

mod dispatch;
mod scenario;

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use indicatif::{ProgressBar, ProgressStyle};
use orthant_sim::{Profile, Progress, Setup, SimError};

use self::scenario::Scenario;
use crate::failure::{Failure, Outcome};
use crate::stdio;

#[derive(Args)]
#[command(
    after_help = "The same arguments give the same bytes. Lists are comma-separated, with one row for each \
combination. Shares run from 0 to 1.\n\nExample:\n  orthant sim resilience --nodes 10000 --failed 0,0.5,0.8 --plot lost.svg"
)]
pub struct SimArgs {
    #[command(subcommand)]
    scenario: Scenario,

    /// How many relays the network has [default: from 30 to 5000, by scenario]
    #[arg(long, global = true, value_name = "N", display_order = 50)]
    nodes: Option<usize>,

    /// The seed of every random choice
    #[arg(
        long,
        global = true,
        value_name = "S",
        default_value_t = 1,
        display_order = 51
    )]
    seed: u64,

    /// Which variant of the algorithms the nodes run
    #[arg(long, global = true, value_enum, default_value_t, display_order = 52)]
    profile: ProfileName,

    /// Print one JSON object instead of a table
    #[arg(long, global = true, display_order = 53)]
    json: bool,

    /// Also draw the results into this file
    #[arg(long, global = true, value_name = "FILE.svg", display_order = 54)]
    plot: Option<PathBuf>,
}

#[derive(Clone, Copy, Default, ValueEnum)]
enum ProfileName {
    /// What real nodes run
    #[default]
    Default,
    /// HyCube as Olszak's thesis describes it
    Thesis,
}

impl From<SimError> for Failure {
    fn from(error: SimError) -> Self {
        match error {
            SimError::BadArgument(_) => Self::usage(error),
            SimError::Failed(_) => Self::failed(error),
        }
    }
}

pub fn run(args: SimArgs) -> Outcome {
    if let Some(path) = &args.plot {
        // A run can take minutes, so a place that cannot hold the plot is refused before it.
        let folder = path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty());
        if path.is_dir() || folder.is_some_and(|folder| !folder.is_dir()) {
            return Err(Failure::usage(format!(
                "--plot {} is not a file in an existing folder",
                path.display()
            )));
        }
    }
    let profile = match args.profile {
        ProfileName::Default => Profile::Default,
        ProfileName::Thesis => Profile::Thesis,
    };
    let setup = |usual_nodes| Setup {
        nodes: args.nodes.unwrap_or(usual_nodes),
        seed: args.seed,
        profile,
    };
    let bar = progress_bar();
    let report = args.scenario.run(setup, &mut shown_on(bar.clone()));
    bar.finish_and_clear();
    let report = report?;
    stdio::write_line(if args.json {
        report.to_json()
    } else {
        report.to_string()
    })?;
    let Some(path) = &args.plot else {
        return Ok(());
    };
    std::fs::write(path, report.to_svg()?)
        .map_err(|cause| Failure::usage(format!("cannot write {}: {cause}", path.display())))
}

/// Drawn on standard error, and only if that is a terminal.
fn progress_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{msg:16} {wide_bar} {pos}/{len} {elapsed}");
    ProgressBar::new(0).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

fn shown_on(bar: ProgressBar) -> Progress {
    Progress::new(move |stage, done, total| {
        if bar.message() != stage {
            bar.set_message(stage.to_owned());
        }
        bar.set_length(total as u64);
        bar.set_position(done as u64);
    })
}
