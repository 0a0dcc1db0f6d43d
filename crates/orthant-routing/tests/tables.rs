//! The tables and next-hop choice, on tables filled with full knowledge of a small network.

use std::time::Duration;

use orthant_routing::{
    Env, HopOptions, Id, MixedSelection, NeighbourChoice, Profile, RouteState, RoutingConfig,
    Selection, SkipConfig, Slot, Table, TablePeer, Tables, Uniformity,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Peer {
    host: usize,
    prefix: usize,
}

impl TablePeer for Peer {
    fn shares_prefix(&self, other: &Self) -> bool {
        self.prefix == other.prefix
    }
}

fn peer(host: usize) -> Peer {
    Peer { host, prefix: host }
}

fn config(profile: Profile) -> RoutingConfig {
    RoutingConfig::for_profile(profile)
}

fn random_ids(env: &mut Env, count: usize) -> Vec<Id> {
    (0..count).map(|_| Id::random(&mut env.rng)).collect()
}

/// The tables of `ids[own]` after every host was offered to all of them.
fn filled(
    env: &mut Env,
    ids: &[Id],
    own: usize,
    config: RoutingConfig,
    describe: fn(usize) -> Peer,
) -> Tables<Peer> {
    let mut tables = Tables::new(env, ids[own], config);
    for host in (own..ids.len()).chain(0..own) {
        tables.offer(ids[host], describe(host), None);
        if let Some((_, score)) = tables.secure_bid(env, &ids[host]) {
            tables.offer_secure(ids[host], describe(host), score);
        }
    }
    tables
}

fn network(env: &mut Env, ids: &[Id], config: &RoutingConfig) -> Vec<Tables<Peer>> {
    (0..ids.len())
        .map(|own| filled(env, ids, own, config.clone(), peer))
        .collect()
}

/// The hosts that a message passes, the first included.
fn route(
    env: &mut Env,
    ids: &[Id],
    network: &[Tables<Peer>],
    from: usize,
    target: &Id,
    options: &HopOptions,
) -> Vec<usize> {
    let (mut path, mut state) = (vec![from], RouteState::new(ids[from]));
    while let Some(next) = network[path[path.len() - 1]].next_hop(env, target, &mut state, options)
    {
        path.push(next.host);
        assert!(path.len() < 64, "the route loops");
    }
    path
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_peer_lies_in_the_cell_of_its_slot(own: [u32; 4], step: [i32; 4], shifts in [0..32_u32, 0..32, 0..32, 0..32]) {
        let other = Id::from_coordinates(std::array::from_fn(|axis| own[axis].wrapping_add_signed(step[axis] >> shifts[axis])));
        let own = Id::from_coordinates(own);
        let slot = Slot::of(&own, &other);
        prop_assert_eq!(slot.is_none(), own == other);
        if let Some(slot) = slot {
            prop_assert!(slot.anchor(&own).shared_prefix(&other) >= 32 - slot.level());
        }
    }

    #[test]
    fn both_distances_obey_the_triangle_inequality(points: [[u32; 4]; 4]) {
        let [a, b, c, point] = points.map(Id::from_coordinates);
        prop_assert!(a.distance(&b) <= (a.distance(&c) + c.distance(&b)) * (1.0 + 1e-12));
        let steinhaus = |x: &Id, y: &Id| x.steinhaus_distance(y, &point);
        prop_assert!(steinhaus(&a, &b) <= steinhaus(&a, &c) + steinhaus(&c, &b) + 1e-12);
    }
}

#[test]
fn the_improved_rule_ends_at_the_nearest_node_where_the_reference_strays() {
    let mut env = Env::seeded(2);
    let ids = random_ids(&mut env, 400);
    let keys = random_ids(&mut env, 400);
    let mut misses = |profile| {
        let network = network(&mut env, &ids, &config(profile));
        let is_missed = |&(from, key): &(usize, &Id)| {
            let end = *route(&mut env, &ids, &network, from, key, &HopOptions::default())
                .last()
                .unwrap();
            ids.iter()
                .any(|id| id.distance(key) < ids[end].distance(key))
        };
        keys.iter().enumerate().filter(is_missed).count()
    };
    assert!(misses(Profile::Default) <= 2);
    assert!(misses(Profile::Thesis) >= 20);
}

#[test]
fn every_variant_reaches_its_target_and_none_loops_on_broken_tables() {
    let mut env = Env::seeded(3);
    let ids = random_ids(&mut env, 300);
    let thesis = config(Profile::Thesis);
    let always = RoutingConfig {
        steinhaus_always: true,
        hypercube_aware: false,
        ..thesis.clone()
    };
    for config in [config(Profile::Default), thesis, always] {
        let mut network = network(&mut env, &ids, &config);
        let variants = [(false, false), (true, false), (true, true)];
        let variants = variants.map(|(secure, skip)| HopOptions {
            secure,
            skip,
            exact: true,
            ..HopOptions::default()
        });
        for options in &variants {
            let arrives = |&to: &usize| {
                route(&mut env, &ids, &network, 0, &ids[to], options).last() == Some(&to)
            };
            assert!((0..ids.len()).filter(arrives).count() >= 294);
        }
        for tables in &mut network[..30] {
            for id in &ids[30..] {
                tables.remove(id);
            }
        }
        for options in &variants {
            for (to, target) in ids.iter().enumerate() {
                assert!(
                    route(&mut env, &ids, &network, to % 30, target, options)
                        .iter()
                        .all(|&host| host < 30)
                );
            }
        }
    }
}

#[test]
fn options_restrict_the_hops() {
    let mut env = Env::seeded(4);
    let ids = random_ids(&mut env, 3000);
    let tables = filled(&mut env, &ids, 0, config(Profile::Default), peer);
    let mut hop = |target: &Id, options| {
        tables
            .next_hop(&mut env, target, &mut RouteState::new(ids[0]), &options)
            .map(|peer| ids[peer.host])
    };
    let trusted: Vec<Id> = tables
        .active_in(Table::Secure)
        .chain(tables.active_in(Table::Neighbourhood))
        .map(|(id, _)| *id)
        .collect();
    let plain = HopOptions::default();
    for target in tables.ids() {
        assert_eq!(hop(target, plain), Some(*target));
        assert_eq!(
            hop(
                target,
                HopOptions {
                    skip: true,
                    ..plain
                }
            ),
            Some(*target)
        );
        assert_ne!(
            hop(
                target,
                HopOptions {
                    ignore_exact: true,
                    ..plain
                }
            ),
            Some(*target)
        );
        assert_ne!(
            hop(
                target,
                HopOptions {
                    avoid: std::slice::from_ref(target),
                    ..plain
                }
            ),
            Some(*target)
        );
        assert!(
            trusted.contains(
                &hop(
                    target,
                    HopOptions {
                        secure: true,
                        ..plain
                    }
                )
                .unwrap()
            )
        );
    }
    assert!(tables.ids().any(|id| !trusted.contains(id)));
}

#[test]
fn skipping_follows_its_distribution() {
    let mut env = Env::seeded(5);
    let ids = random_ids(&mut env, 1000);
    let target = Id::from_coordinates(ids[0].coordinates().map(|axis| !axis));
    let mut skipped_share = |skip| {
        let tables = filled(
            &mut env,
            &ids,
            0,
            RoutingConfig {
                skip,
                ..config(Profile::Default)
            },
            peer,
        );
        let mut hop = |skip| {
            *tables
                .next_hop(
                    &mut env,
                    &target,
                    &mut RouteState::new(ids[0]),
                    &HopOptions {
                        skip,
                        ..HopOptions::default()
                    },
                )
                .unwrap()
        };
        let best = hop(false);
        (0..2000).filter(|_| hop(true) != best).count() as f64 / 2000.0
    };
    let usual = SkipConfig::default();
    assert!((skipped_share(usual) - 0.317).abs() < 0.03);
    assert!(
        (skipped_share(SkipConfig {
            absolute: false,
            ..usual
        }) - 0.159)
            .abs()
            < 0.03
    );
    assert_eq!(
        skipped_share(SkipConfig {
            mean: 9.0,
            deviation: 0.1,
            ..usual
        }),
        0.0
    );
}

#[test]
fn each_neighbour_choice_covers_more_directions_than_the_nearest() {
    let mut env = Env::seeded(6);
    let ids = random_ids(&mut env, 150);
    let keys = random_ids(&mut env, 500);
    // The directions in which no neighbour lies within 50 degrees.
    let mut uncovered = |neighbour_choice| -> usize {
        let count_at = |own: usize| {
            let tables = filled(
                &mut env,
                &ids,
                own,
                RoutingConfig {
                    neighbour_choice,
                    ..config(Profile::Thesis)
                },
                peer,
            );
            assert_eq!(tables.active_in(Table::Neighbourhood).count(), 16);
            let cosine = |a: &Id, b: &Id| {
                let products = ids[own]
                    .offset_to(a)
                    .into_iter()
                    .zip(ids[own].offset_to(b))
                    .map(|(a, b)| f64::from(a) * f64::from(b));
                products.sum::<f64>() / (ids[own].distance(a) * ids[own].distance(b))
            };
            keys.iter()
                .filter(|key| {
                    tables
                        .active_in(Table::Neighbourhood)
                        .all(|(id, _)| cosine(id, key) < 0.643)
                })
                .count()
        };
        (0..8).map(count_at).sum()
    };
    let nearest = uncovered(NeighbourChoice::Nearest);
    let weights = Uniformity::default();
    for choice in [
        NeighbourChoice::Orthants,
        NeighbourChoice::Voronoi,
        NeighbourChoice::MinDistance(weights),
        NeighbourChoice::AverageDistance(weights),
    ] {
        let count = uncovered(choice);
        assert!(
            count < nearest,
            "{choice:?} leaves {count}, the nearest leave {nearest}"
        );
    }
}

#[test]
fn full_tables_at_10_000_nodes_hold_at_most_140_peers() {
    let mut env = Env::seeded(9);
    let ids = random_ids(&mut env, 10_000);
    let size = |own| {
        filled(&mut env, &ids, own, config(Profile::Default), peer)
            .ids()
            .len()
    };
    let mean = (0..40).map(size).sum::<usize>() as f64 / 40.0;
    println!("{mean} peers, secure tables included");
    assert!((100.0..=140.0).contains(&mean), "{mean}");
}

#[test]
fn one_ip_prefix_gets_two_seats_in_each_table() {
    let mut env = Env::seeded(7);
    let ids = random_ids(&mut env, 1000);
    for (prefix_limit, allowed) in [(Some(2), 1..=2), (None, 8..=100)] {
        let half_in_one_prefix = |host| Peer {
            host,
            prefix: host * (host % 2),
        };
        let tables = filled(
            &mut env,
            &ids,
            0,
            RoutingConfig {
                prefix_limit,
                ..config(Profile::Default)
            },
            half_in_one_prefix,
        );
        for table in [Table::Regular, Table::Secure, Table::Neighbourhood] {
            let seats = tables
                .active_in(table)
                .filter(|(_, peer)| peer.prefix == 0)
                .count();
            assert!(allowed.contains(&seats), "{seats} seats in {table:?}");
        }
    }
}

/// Empty tables with no neighbourhood set, and two IDs that want the same slot of them.
fn rivals(selection: Selection) -> (Tables<Peer>, Id, Id) {
    let config = RoutingConfig {
        neighbours: 0,
        selection,
        ..config(Profile::Thesis)
    };
    (
        Tables::new(&mut Env::seeded(8), Id::from_u128(0), config),
        Id::from_u128(0x90 << 120),
        Id::from_u128(0x91 << 120),
    )
}

#[test]
fn a_silent_peer_is_deactivated_then_replaceable_then_removed() {
    let (mut tables, sitting, rival) = rivals(Selection::Liveness);
    assert!(tables.offer(sitting, peer(1), None).added);
    assert!(!tables.record_miss(&sitting));
    assert!(!tables.is_active(&sitting) && !tables.wants(&rival));
    tables.record_answer(&sitting);
    assert!(tables.is_active(&sitting));
    assert_eq!(
        [(); 5].map(|()| tables.record_miss(&sitting)),
        [false, false, false, false, true]
    );
    assert_eq!(tables.offer(rival, peer(2), None).evicted, [peer(1)]);
}

#[test]
fn only_mixed_selection_gives_a_slot_to_a_clearly_faster_peer() {
    let millis = |count| Some(Duration::from_millis(count));
    for (selection, faster_wins) in [
        (Selection::Liveness, false),
        (Selection::Mixed(MixedSelection::default()), true),
    ] {
        let (mut tables, sitting, rival) = rivals(selection);
        tables.offer(sitting, peer(1), millis(100));
        tables.record_answer(&sitting);
        assert!(!tables.offer(rival, peer(2), None).added);
        assert!(!tables.offer(rival, peer(2), millis(95)).added);
        assert_eq!(tables.offer(rival, peer(2), millis(40)).added, faster_wins);
    }
}

#[test]
fn only_a_sender_on_the_far_side_conceals_its_steinhaus_point() {
    let mut env = Env::seeded(9);
    let ids = random_ids(&mut env, 1000);
    let tables = filled(&mut env, &ids, 0, config(Profile::Thesis), peer);
    let point_for = |offset: u32| {
        let mut state = RouteState::new(ids[0]);
        tables.conceal_origin(
            &Id::from_coordinates(ids[0].coordinates().map(|axis| axis.wrapping_add(offset))),
            &mut state,
        );
        (state.point == ids[0], state.heuristic)
    };
    assert_eq!(point_for(1 << 31), (false, true));
    assert_eq!(point_for(1 << 30), (true, false));
}
