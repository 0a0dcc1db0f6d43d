//! Where descriptors lie, who is asked for them, and what they show.

use std::collections::BTreeSet;

use orthant_crypto::Identity;
use orthant_node::{ErrorKind, Target};
use orthant_onion::descriptor::{label_to_read, legacy};
use orthant_routing::{Env, Id, Profile};
use orthant_store::{HOLDERS, OwnedAddress, Store, StoreConfig, pool};
use orthant_wire::store::{Header, Location};

use crate::apps::*;
use crate::harness::*;

fn location(service: &Identity, label: &[u8]) -> Location {
    let address = OwnedAddress::new(&service.public(), label).unwrap();
    address.query().location
}

/// The relays whose pools have today's descriptor of a service, each with its header.
pub fn holders_of(net: &Net, service: &Identity) -> Vec<(Id, Header)> {
    let held = |relay: &Handle| {
        let header = relay.with(|node, env| {
            let location = location(service, &label_to_read(&service.public(), env.unix_time));
            node.stack()
                .store
                .pooled(env.now, &location)
                .next()
                .cloned()
        });
        Some((relay.id(), header?))
    };
    net.relays.iter().filter_map(held).collect()
}

/// The relays at which a route to a pool ends.
fn asked(net: &Net) -> BTreeSet<(Id, u64)> {
    let ends = |relay: &Handle| {
        let routes = relay.stack(|it| it.overlay.registered_routes().collect::<Vec<_>>());
        let ends = routes
            .into_iter()
            .filter(|it| it.port == pool::PORT && it.next.is_none());
        ends.map(|it| (it.key, it.previous.unwrap().1))
    };
    net.relays.iter().flat_map(ends).collect()
}

#[test]
fn eight_pools_hold_a_descriptor_with_no_time_in_it_and_a_visit_asks_one() {
    run(async {
        let (net, key) = (relays(12).await, identity());
        let (host, client) = (net.client().await, net.client().await);
        let service = answer(host.serve(&key, None).await.unwrap());
        let holders = holders_of(&net, &key);
        assert_eq!(holders.len(), HOLDERS);
        for (_, header) in holders {
            assert_eq!(
                (header.issued, header.sequence, header.length),
                (u64::MAX, 1, 808)
            );
        }
        assert!(
            net.relays
                .iter()
                .all(|relay| relay.stack(|it| it.store.bytes_held()) == 0)
        );

        let before = asked(&net);
        echo(&client, &service).await.unwrap();
        assert_eq!(asked(&net).difference(&before).count(), 1);
    });
}

#[test]
fn a_missing_descriptor_is_offline_promptly_though_two_holders_are_dead() {
    run(async {
        let net = relays(8).await;
        let client = net.client().await;
        let guards = client.stack(|it| it.onion.all_guards());
        let others = net
            .relays
            .iter()
            .filter(|it| !guards.contains(&it.contact()));
        for (dead, limit) in [(0, 1), (2, 5)] {
            others.clone().take(dead).for_each(Handle::freeze);
            let unknown = Target::Service(identity().public());
            let (error, took) = timed(echo(&client, &unknown)).await;
            assert_eq!(error.unwrap_err().kind, ErrorKind::Offline);
            assert!(took < secs(limit), "{dead} dead: {took:?}");
        }
    });
}

#[test]
fn at_floor_1_a_host_also_writes_records_and_a_visitor_falls_back_to_them() {
    run(async {
        let (mut net, key) = (Net::unfounded(false), identity());
        net.params = net.params.with_min_protocol(1);
        let mut identities = Vec::new();
        for _ in 0..6 {
            net.add_relay(Machine::new(V4), |it| {
                identities.push(it.links.relay.clone())
            })
            .await;
        }
        let host = net.client().await;
        let service = answer(host.serve(&key, None).await.unwrap());
        let label = legacy::labels_to_read(&key.public(), Env::SEEDED_UNIX_TIME).remove(0);
        let record = location(&key, &label);
        let held =
            net.relays[0].with(|node, env| node.stack().store.held(env.now, &record).count());
        assert_eq!(held, 1);

        // Relays that restart one by one get their records back from each other, and not their pools.
        for (relay, own) in net.relays.iter().zip(identities) {
            relay.with(|node, env| {
                let config = StoreConfig::for_profile(Profile::Default);
                node.stack_mut().store = Store::new(env, config, net.params.clone(), own);
            });
            sleep(MINUTE).await;
        }
        assert!(holders_of(&net, &key).is_empty());
        echo(&net.client().await, &service).await.unwrap();
    });
}
