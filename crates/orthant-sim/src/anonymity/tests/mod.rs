//! Each defence on and off, and the check of the quick engine against whole nodes.

mod whole;

use orthant_onion::{Defence, OnionConfig};

use super::relays::World;
use super::{Capacities, Tactic, clients, sample, services};
use crate::Population;

fn mean(samples: Vec<f64>) -> f64 {
    samples.iter().sum::<f64>() / samples.len() as f64
}

/// What `measure` gives at 20% hostile with every defence, and without one.
fn with_and_without(
    tactic: Tactic,
    defence: Defence,
    measure: impl Fn(&World<'_>, OnionConfig) -> Vec<f64>,
) -> [f64; 2] {
    let population = Population::new(200, 1);
    let world = World::new(&population, 0.2, Some(tactic), Capacities::Even);
    [None, Some(defence)].map(|without| {
        let config = OnionConfig {
            without,
            ..OnionConfig::default()
        };
        mean(measure(&world, config))
    })
}

#[test]
fn keeping_the_last_relay_halves_what_any_form_of_failure_wins() {
    for tactic in [Tactic::Kill, Tactic::Stall, Tactic::DropData] {
        let [with, without] = with_and_without(tactic, Defence::KeptLast, |world, config| {
            clients::shares(
                &clients::requests(world, config, 1000, 1),
                1,
                clients::is_linked,
            )
        });
        assert!(with < 0.1 && without > 0.15, "{tactic}: {with}, {without}");
    }
}

#[test]
fn a_guard_that_calls_honest_middles_dead_does_not_keep_them_from_the_other_guard() {
    let population = Population::new(200, 1);
    let world = World::new(&population, 0.2, Some(Tactic::BlameNext), Capacities::Even);
    let first = clients::requests(&world, OnionConfig::default(), 8000, 1);
    let linked = mean(clients::shares(&first, 1, clients::is_linked));
    assert!(linked < 0.08, "{linked}");
}

#[test]
fn suspicion_takes_a_client_away_from_a_guard_that_keeps_killing() {
    let [with, without] = with_and_without(Tactic::Kill, Defence::Suspicion, |world, config| {
        clients::shares(
            &clients::requests(world, config, 60, 240),
            240,
            clients::is_linked,
        )
    });
    assert!(with < without * 0.7, "{with}, {without}");
}

#[test]
fn counting_cells_keeps_a_guard_from_walking_a_visitor_through_holders_and_gateways() {
    let [with, without] = with_and_without(Tactic::DropData, Defence::Counting, |world, config| {
        sample(2000, |number| {
            f64::from(clients::first_visit(world, config, number))
        })
    });
    assert!(with < without * 0.9, "{with}, {without}");
}

#[test]
fn pinned_second_hops_hide_the_guards_of_services_and_of_clients() {
    let [with, without] = with_and_without(Tactic::Mix, Defence::PinnedMiddles, |world, config| {
        services::known(&services::exposures(world, config, 100, 30), 30, |it| {
            it.guard
        })
    });
    assert!(with < 0.62 && without > 0.95, "{with}, {without}");
    let [with, without] = with_and_without(
        Tactic::HostileService,
        Defence::PinnedMiddles,
        |world, config| {
            sample(60, |number| {
                f64::from(clients::guard_found(world, config, number))
            })
        },
    );
    assert!(with < 0.8 && without > 0.95, "{with}, {without}");
}

#[test]
fn a_flood_moves_a_service_on_only_if_it_takes_its_guards_out_of_the_view() {
    let population = Population::new(200, 1);
    let [in_view, out] = [Tactic::FloodGuard, Tactic::FloodOut].map(|tactic| {
        let world = World::new(&population, 0.2, Some(tactic), Capacities::Even);
        let month = services::exposures(&world, OnionConfig::default(), 200, 30);
        mean(services::known(&month, 30, |it| it.address))
            / mean(services::known(&month, 30, |it| it.guard))
    });
    assert!(in_view < 0.75 && out > 0.95, "{in_view}, {out}");
}
