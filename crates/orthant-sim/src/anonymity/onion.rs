//! The onion route under observation: each honest relay sends one request an hour for a month.

use orthant_onion::OnionConfig;
use orthant_routing::Profile;

use super::circuits::{Hostility, MONTH, Tactic, World};
use super::{Adversary, Options, Route, row, services};
use crate::{Progress, Row, Setup, hostile, marked, ratio};

/// What hostile relays made of some requests.
#[derive(Clone, Copy, Default)]
struct Tally {
    requests: usize,
    crossed: usize,
    named: usize,
    linked: usize,
}

/// The tallies of the senders' first request, their first day and their month.
struct Outcome {
    first: Tally,
    day: Tally,
    month: Tally,
}

/// One row for each hostile share.
pub(super) fn rows(
    setup: Setup,
    options: &Options,
    adversary: Adversary,
    progress: &mut Progress,
) -> Vec<Row> {
    // The thesis has no onion route, and no view to draw one from.
    let config = hostile::config(Profile::Default);
    let mut build = |liars| hostile::overlays(setup, &config, liars, |_| false, progress).0;
    // Passive relays behave as honest ones, so one network serves every share.
    let passive = (adversary == Adversary::Passive).then(|| build(0.0));
    let measure_share = |&share: &f64| {
        let mut active = None;
        let network = passive
            .as_ref()
            .unwrap_or_else(|| active.insert(build(share)));
        let population = network.population();
        let hostile = hostile::choose(population, share);
        let honest = network.nodes().filter(|&(host, _)| !hostile[host]);
        let world = World {
            population,
            hostile: marked(&hostile)
                .into_iter()
                .map(|host| population.ids()[host])
                .collect(),
            honest: honest
                .map(|(host, agent)| (host, agent.node.view()))
                .collect(),
        };
        let row = measure(&world, adversary, row(share, Route::Onion, adversary));
        services::measure(&world, adversary, row)
    };
    options.hostile.iter().map(measure_share).collect()
}

/// Each figure is that of the tactic which does best at it.
fn measure(world: &World, adversary: Adversary, row: Row) -> Row {
    let tactics: &[Tactic] = match adversary {
        Adversary::Passive => &[Tactic::Watch],
        Adversary::Active => &[Tactic::Greedy, Tactic::Patient],
    };
    let config = OnionConfig::default();
    let outcomes: Vec<Outcome> = tactics
        .iter()
        .map(|&tactic| follow(world, config, tactic))
        .collect();
    let best = |figure: fn(&Outcome) -> f64| outcomes.iter().map(figure).fold(f64::NAN, f64::max);
    let row = row
        .with(
            "sender_named",
            best(|outcome| ratio(outcome.month.named, outcome.month.crossed)),
        )
        .with("linked", best(|outcome| outcome.month.linked_share()))
        // The circuit, and the step from its last relay to the target.
        .with("hops", (config.hops + 1) as f64);
    let [greedy, _] = &outcomes[..] else {
        return row;
    };
    let untracked = follow(
        world,
        OnionConfig {
            track_path_bias: false,
            ..config
        },
        Tactic::Greedy,
    );
    row.with(
        "linked_first_request",
        best(|outcome| outcome.first.linked_share()),
    )
    .with(
        "linked_first_day",
        best(|outcome| outcome.day.linked_share()),
    )
    .with("linked_greedy", greedy.month.linked_share())
    .with("linked_untracked", untracked.month.linked_share())
}

fn follow(world: &World, config: OnionConfig, tactic: Tactic) -> Outcome {
    let [mut first, mut day, mut month] = [Tally::default(); 3];
    for mut sender in world.owners(config) {
        for hour in 0..MONTH {
            let mut first_crossed = None;
            let note = |circuit: Hostility| {
                first_crossed = first_crossed.or(circuit.contains(&true).then_some(circuit))
            };
            if let Some(circuit) = sender.get_through(tactic, false, note) {
                for (tally, hours) in [(&mut first, 1), (&mut day, 24), (&mut month, MONTH)] {
                    if hour < hours {
                        tally.add(first_crossed, circuit);
                    }
                }
            }
            sender.wait_an_hour(tactic);
        }
    }
    Outcome { first, day, month }
}

impl Tally {
    /// The first hostile relay can only name the one before it. Only the last relay sees the target.
    fn add(&mut self, first_crossed: Option<Hostility>, [guard, _, last]: Hostility) {
        self.requests += 1;
        self.crossed += usize::from(first_crossed.is_some());
        self.named += usize::from(matches!(first_crossed, Some([true, ..])));
        self.linked += usize::from(guard && last);
    }

    fn linked_share(&self) -> f64 {
        ratio(self.linked, self.requests)
    }
}
