//! Small seeded runs that guard the figures of `docs/resilience.md`.

use orthant_sim::variant::{Join, Neighbourhood, Selection, Variant};
use orthant_sim::{Profile, Progress, Report, Row, Setup, SimError, churn, lookup, resilience};

fn setup(nodes: usize, profile: Profile) -> Setup {
    Setup {
        nodes,
        seed: 1,
        profile,
    }
}

fn after_failures(
    setup: Setup,
    failed: &[f64],
    options: resilience::Options,
) -> Result<Report, SimError> {
    let options = resilience::Options {
        failed: failed.to_vec(),
        routes: 1500,
        ..options
    };
    resilience::run(setup, &options, &mut Progress::default())
}

#[track_caller]
fn assert_within(row: &Row, field: &str, least: f64, most: f64) {
    assert!(
        (least..=most).contains(&row.number(field)),
        "{field} in {row:?}"
    );
}

#[test]
fn the_thesis_profile_stays_near_the_reference() {
    let rows = after_failures(
        setup(1000, Profile::Thesis),
        &[0.0, 0.8],
        Default::default(),
    )
    .unwrap()
    .rows;
    assert_within(&rows[0], "lost", 0.0, 0.002);
    assert_within(&rows[0], "hops", 2.4, 2.7);
    assert_within(&rows[0], "key_miss", 0.07, 0.15);
    assert_within(&rows[1], "lost", 0.06, 0.12);
}

#[test]
fn the_default_profile_beats_it() {
    let rows = after_failures(
        setup(1000, Profile::Default),
        &[0.8, 0.0],
        Default::default(),
    )
    .unwrap()
    .rows;
    assert_within(&rows[1], "lost", 0.0, 0.0);
    assert_within(&rows[1], "hops", 2.0, 2.55);
    assert_within(&rows[1], "peers", 50.0, 65.0);
    assert_within(&rows[1], "key_miss", 0.0, 0.01);
    assert_within(&rows[0], "lost", 0.0, 0.02);
}

#[test]
fn recoveries_and_further_tries_win_back_lost_routes() {
    let options = resilience::Options {
        tries: vec![1, 4],
        recoveries: vec![2, 0],
        ..Default::default()
    };
    let rows = after_failures(setup(400, Profile::Default), &[0.92], options)
        .unwrap()
        .rows;
    let [recovered, _, at_first, retried] = [0, 1, 2, 3].map(|row| rows[row].number("lost"));
    assert!(at_first > 0.02, "{rows:?}");
    assert!(retried < at_first / 2.0, "{rows:?}");
    assert!(recovered <= 0.001, "{rows:?}");
}

#[test]
fn each_variant_builds_other_tables_that_route() {
    let mut variants = [Variant::default(); 5];
    variants[1].join = Some(Join::Route);
    variants[2].selection = Some(Selection::Mixed);
    variants[3].neighbourhood = Some(Neighbourhood::Nearest);
    variants[4].neighbourhood = Some(Neighbourhood::MinDistance);
    let mut rows = Vec::new();
    for variant in variants {
        let options = resilience::Options {
            variant,
            warm_up: 1,
            ..Default::default()
        };
        let report = after_failures(setup(70, Profile::Default), &[0.0], options);
        let row = report.unwrap().rows.remove(0);
        assert_within(&row, "lost", 0.0, 0.0);
        assert!(!rows.contains(&row), "{variant:?} changes nothing");
        rows.push(row);
    }
}

#[test]
fn queries_miss_little_with_half_the_nodes_failed() {
    let options = lookup::Options {
        failed: vec![0.5],
        queries: 200,
        ..Default::default()
    };
    let rows = |options| {
        lookup::run(
            setup(400, Profile::Default),
            &options,
            &mut Progress::default(),
        )
        .unwrap()
        .rows
    };
    let usual = rows(options.clone());
    assert_within(&usual[0], "lookup_missed", 0.0, 0.05);
    assert_within(&usual[0], "search_missed", 0.0, 0.05);
    let blind = rows(lookup::Options {
        failed: vec![0.95],
        width: Some(1),
        per_answer: Some(1),
        ..options
    });
    assert_within(&blind[0], "lookup_missed", 0.05, 20.0);
}

#[test]
fn churn_costs_few_routes_and_little_traffic() {
    let options = churn::Options {
        lifetime: vec![10.0],
        minutes: 2,
        routes: 600,
        tries: 4,
    };
    let rows = churn::run(
        setup(150, Profile::Default),
        &options,
        &mut Progress::default(),
    )
    .unwrap()
    .rows;
    assert_within(&rows[0], "lost", 0.0, 0.005);
    assert_within(&rows[0], "idle_bytes_per_s", 500.0, 3000.0);
}

#[test]
fn a_seed_decides_every_byte() {
    let output = |seed| {
        let report = after_failures(
            Setup {
                seed,
                ..setup(60, Profile::Default)
            },
            &[0.0, 0.9],
            Default::default(),
        )
        .unwrap();
        (
            report.rows.clone(),
            report.to_json(),
            report.to_string(),
            report.to_svg().unwrap(),
        )
    };
    assert_eq!(output(1), output(1));
    assert_ne!(output(1).0, output(2).0);
}

#[test]
fn absurd_arguments_are_refused_with_their_limit() {
    let refusal = |nodes, failed| {
        after_failures(
            setup(nodes, Profile::Default),
            &[failed],
            Default::default(),
        )
        .unwrap_err()
        .to_string()
    };
    assert_eq!(
        refusal(1 << 30, 0.0),
        "--nodes must be from 2 to 200000, not 1073741824"
    );
    assert_eq!(
        refusal(100, f64::NAN),
        "--failed must be from 0 to 1, not NaN"
    );
    assert_eq!(
        refusal(100, 0.99),
        "--failed 0.99 leaves fewer than 2 of 100 nodes alive"
    );
}
