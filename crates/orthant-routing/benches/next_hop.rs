//! Next-hop decisions on the full tables of a node in a network of 10,000, secure tables included.

#![allow(
    missing_docs,
    reason = "criterion's macros make an undocumented function"
)]

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use orthant_routing::{Env, HopOptions, Id, Profile, RouteState, RoutingConfig, TablePeer, Tables};

struct Peer;

impl TablePeer for Peer {
    fn shares_prefix(&self, _: &Self) -> bool {
        false
    }
}

fn next_hop(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("next_hop");
    group.throughput(Throughput::Elements(1));
    for (name, profile) in [("default", Profile::Default), ("thesis", Profile::Thesis)] {
        let mut env = Env::seeded(1);
        let own = Id::random(&mut env.rng);
        let mut tables = Tables::new(&mut env, own, RoutingConfig::for_profile(profile));
        for _ in 0..10_000 {
            let id = Id::random(&mut env.rng);
            tables.offer(id, Peer, None);
            if let Some((_, score)) = tables.secure_bid(&mut env, &id) {
                tables.offer_secure(id, Peer, score);
            }
        }
        // Far targets are ranked by prefix. Near ones go by distance, and often take a Steinhaus scan too.
        for (place, shift) in [("far", 0), ("near", 3)] {
            let target = |_| {
                let offset = Id::random(&mut env.rng)
                    .coordinates()
                    .map(|axis| axis.cast_signed() >> shift);
                Id::from_coordinates(std::array::from_fn(|axis| {
                    own.coordinates()[axis].wrapping_add_signed(offset[axis])
                }))
            };
            let targets: Vec<Id> = (0..4096).map(target).collect();
            let mut targets = targets.iter().cycle();
            let options = HopOptions {
                exact: true,
                ..HopOptions::default()
            };
            group.bench_function(format!("{name}/{place}"), |bencher| {
                bencher.iter(|| {
                    let target = targets.next().expect("the cycle is endless");
                    black_box(tables.next_hop(
                        &mut env,
                        target,
                        &mut RouteState::new(own),
                        &options,
                    ))
                    .is_some()
                });
            });
        }
    }
    group.finish();
}

criterion_group!(benches, next_hop);
criterion_main!(benches);
