//! The rows of the onion route.

use orthant_onion::OnionConfig;

use super::relays::World;
use super::{Adversary, Options, Route, Tactic, clients, row, services};
use crate::{Population, Progress, Row, Setup};

/// One row for each hostile share and tactic, or the worst of all tactics if none is named.
pub(super) fn rows(
    setup: Setup,
    options: &Options,
    adversary: Adversary,
    progress: &mut Progress,
) -> Vec<Row> {
    let population = Population::new(setup.nodes, setup.seed);
    let tactics: Vec<Option<Tactic>> = match (adversary, &options.tactic[..]) {
        (Adversary::Passive, _) => vec![None],
        (Adversary::Active, []) => Tactic::ALL.iter().copied().map(Some).collect(),
        (Adversary::Active, named) => named.iter().copied().map(Some).collect(),
    };
    let mut rows = Vec::new();
    for &share in &options.hostile {
        let mut measured = Vec::new();
        for &tactic in &tactics {
            progress.report("tactics", measured.len(), tactics.len());
            let world = World::new(&population, share, tactic);
            let name = tactic.map_or("none".to_owned(), |it| it.to_string());
            let row = row(share, Route::Onion, adversary).with("tactic", name);
            measured.push(measure(&world, options.victims, row));
        }
        match adversary == Adversary::Active && options.tactic.is_empty() {
            true => rows.extend(
                measured
                    .into_iter()
                    .reduce(Row::worst)
                    .map(|it| it.with("tactic", "worst")),
            ),
            false => rows.extend(measured),
        }
    }
    rows
}

fn measure(world: &World<'_>, count: usize, row: Row) -> Row {
    let config = OnionConfig::default();
    let row = clients::measure(world, config, count, row);
    // The circuit, and the step from its last relay to the target.
    services::measure(world, config, count, row).with("hops", (config.hops + 1) as f64)
}
