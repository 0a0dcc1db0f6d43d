//! Small seeded runs of the scenarios with hostile relays. The thesis profile shows that the adversary has teeth.

use orthant_sim::{Profile, Progress, Setup, anonymity, attacks, droppers, eclipse};

fn setup(nodes: usize, profile: Profile) -> Setup {
    Setup {
        nodes,
        seed: 1,
        profile,
    }
}

#[test]
fn the_default_profile_withstands_the_attacks_that_break_the_thesis_profile() {
    let options = attacks::Options { hostile: vec![0.2] };
    let [default, thesis] = [Profile::Default, Profile::Thesis].map(|profile| {
        let report = attacks::run(setup(200, profile), &options, &mut Progress::default());
        report.unwrap().rows.remove(0)
    });
    for (field, most) in [
        ("secure", 0.25),
        ("view", 0.25),
        ("delivered_1", 0.9),
        ("sender_named", 0.5),
        ("named_after_100", 0.5),
    ] {
        assert!(default.number(field) <= most, "{field}: {default:?}");
    }
    for (field, least) in [
        ("delivered_4", 0.92),
        ("delivered_8", 0.98),
        ("found_wary", 0.98),
    ] {
        assert!(default.number(field) >= least, "{field}: {default:?}");
    }
    for (field, least) in [
        ("secure", 0.5),
        ("sender_named", 0.6),
        ("named_after_100", 0.9),
    ] {
        assert!(thesis.number(field) > least, "{field}: {thesis:?}");
    }
    assert!(thesis.number("delivered_8") < default.number("delivered_8"));
}

#[test]
fn only_walks_that_last_keep_a_sender_of_many_requests_unnamed() {
    let [lasting, fresh] = [false, true].map(|fresh_epochs| {
        let options = anonymity::Options {
            hostile: vec![0.1],
            requests: 1000,
            fresh_epochs,
            ..anonymity::Options::default()
        };
        let report = anonymity::run(
            setup(100, Profile::Default),
            &options,
            &mut Progress::default(),
        );
        report.unwrap().rows.remove(0)
    });
    assert!(lasting.number("named_after_100") <= 0.35, "{lasting:?}");
    assert!(fresh.number("named_after_100") >= 0.9, "{fresh:?}");
}

#[test]
fn with_no_hostile_relay_all_arrives_and_no_slot_is_hostile() {
    let (setup, progress) = (setup(20, Profile::Default), &mut Progress::default());
    let options = droppers::Options {
        hostile: vec![0.0],
        tries: vec![1],
        routes: 100,
        ..droppers::Options::default()
    };
    let row = &droppers::run(setup, &options, progress).unwrap().rows[0];
    assert_eq!(
        (row.number("delivered"), row.number("delivered_anonymous")),
        (1.0, 1.0)
    );
    let options = eclipse::Options {
        hostile: vec![0.0],
        repeats: 1,
        clients: 5,
        ..eclipse::Options::default()
    };
    let row = &eclipse::run(setup, &options, progress).unwrap().rows[0];
    assert_eq!((row.number("secure"), row.number("found")), (0.0, 1.0));
    assert_eq!(
        (row.number("client_view"), row.number("marked")),
        (0.0, 0.0)
    );
}

#[test]
fn no_tactic_gives_hostile_relays_much_more_than_their_share_of_draws() {
    let options = eclipse::Options {
        hostile: vec![0.1],
        tactic: eclipse::Tactic::ALL.to_vec(),
        repeats: 0,
        clients: 30,
    };
    let report = eclipse::run(
        setup(100, Profile::Default),
        &options,
        &mut Progress::default(),
    );
    for row in report.unwrap().rows {
        assert!(row.number("first_view") <= 0.12, "{row:?}");
        assert!(row.number("client_view") <= 0.12, "{row:?}");
        assert_eq!(row.number("marked"), 0.0, "{row:?}");
        assert!(row.number("secure") <= 0.14, "{row:?}");
    }
}
