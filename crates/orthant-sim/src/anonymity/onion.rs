//! The rows of the onion route.

use orthant_onion::{Defence, OnionConfig};
use orthant_store::HOLDERS;
use rand::RngExt;

use super::relays::World;
use super::{Adversary, Capacities, Options, Route, Tactic, clients, row, sample, services};
use crate::{Population, Progress, Row, Setup, censor};

/// The censor's cost is the median for this many addresses.
const CENSORED_ADDRESSES: usize = 101;
/// More prefixes than IPv4 has.
const PREFIXES: usize = 1 << 20;

/// One row for each hostile share and tactic, or the worst of all tactics if none is named.
pub(super) fn rows(
    setup: Setup,
    options: &Options,
    adversary: Adversary,
    progress: &mut Progress,
) -> Vec<Row> {
    let population = Population::new(setup.nodes, setup.seed);
    let designed_for = Tactic::ALL.iter().filter(|it| !it.is_beyond_design());
    let tactics: Vec<Option<Tactic>> = match (adversary, &options.tactic[..]) {
        (Adversary::Passive, _) => vec![None],
        (Adversary::Active, []) => designed_for.copied().map(Some).collect(),
        (Adversary::Active, named) => named.iter().copied().map(Some).collect(),
    };
    let mut rows = Vec::new();
    for &share in &options.hostile {
        let censored = tactics.iter().flatten().any(|it| it.censors());
        let censored = censored.then(|| censor::censored(setup.nodes, share, setup.seed));
        for &capacities in &options.capacities {
            let mut measured = Vec::new();
            let shared = match adversary {
                Adversary::Passive => Row::default(),
                Adversary::Active => under_attack(&population, share, capacities, options.victims),
            };
            for &tactic in &tactics {
                progress.report("tactics", measured.len(), tactics.len());
                let name = tactic.map_or("none".to_owned(), |it| it.to_string());
                let mut row = row(share, Route::Onion, adversary)
                    .with("tactic", name)
                    .with("capacities", capacities.to_string());
                if let Some((days, error)) =
                    censored.filter(|_| tactic.is_some_and(Tactic::censors))
                {
                    row = row.with("censored", days).with("censored_error", error);
                }
                let world = World::new(&population, share, tactic, capacities);
                measured.push(measure(&world, options.victims, row).worst(shared.clone()));
            }
            if adversary == Adversary::Active && options.tactic.is_empty() {
                let worst = measured.drain(..).reduce(Row::worst);
                rows.extend(worst.map(|it| it.with("tactic", "worst")));
            }
            rows.extend(measured);
        }
    }
    rows
}

fn measure(world: &World<'_>, count: usize, row: Row) -> Row {
    let config = OnionConfig::default();
    let row = clients::measure(world, config, count, row);
    // The circuit, and the step from its last relay to the target.
    let row = services::measure(world, config, count, row).with("hops", (config.hops + 1) as f64);
    let unpinned = services::exposures(world, without(Defence::PinnedMiddles), count / 4, 1);
    row.with_mean(
        "guard_found_first_day_unpinned",
        services::known(&unpinned, 1, |it| it.guard),
    )
}

fn without(defence: Defence) -> OnionConfig {
    OnionConfig {
        without: Some(defence),
        ..OnionConfig::default()
    }
}

/// The figures that name their own tactic, and so are the same in each row of an active adversary.
fn under_attack(population: &Population, share: f64, capacities: Capacities, count: usize) -> Row {
    let linked = |tactic, config| {
        let world = World::new(population, share, Some(tactic), capacities);
        let month = clients::requests(&world, config, count / 4, clients::MONTH);
        clients::shares(&month, clients::MONTH, clients::is_linked)
    };
    // Keys win no seat, so a censor takes one relay for each, in a prefix that outranks every honest one.
    let honest = (population.len() as f64 * (1.0 - share)) as usize;
    let mut prefixes_owned: Vec<usize> = sample(CENSORED_ADDRESSES, |address| {
        let mut rng = population.rng("censor", address);
        let first_honest = (0..honest).map(|_| rng.random::<f64>()).fold(1.0, f64::min);
        let outranks = |_: &usize| rng.random::<f64>() < first_honest;
        (1..PREFIXES)
            .filter(outranks)
            .nth(HOLDERS - 1)
            .unwrap_or(PREFIXES)
    });
    Row::default()
        .with_mean(
            "linked_greedy",
            linked(Tactic::Kill, OnionConfig::default()),
        )
        .with_mean(
            "linked_untracked",
            linked(Tactic::SaveKills, without(Defence::KeptLast)),
        )
        .with("censor_relays", HOLDERS)
        .with("censor_ids_tried", HOLDERS)
        .with(
            "censor_prefixes",
            *prefixes_owned.select_nth_unstable(CENSORED_ADDRESSES / 2).1,
        )
}
