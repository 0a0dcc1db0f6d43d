//! Services and sessions that outlive their processes, gateways and circuits.

use orthant_routing::Id;
use tokio::time::sleep;

use super::apps::{Download, answer, echo, reaches_in_time};
use super::harness::{HOUR, MINUTE, Machine, Member, Net, V4, run, secs};
use crate::trace::trace;
use crate::{Identity, Node, Role, ServiceOptions, Target};

/// The relays of a session, from the client's guard to the service's.
fn path(net: &Net, client: &Member, service: &Target) -> Vec<(usize, Role)> {
    let relays: Vec<Node> = net.relays.iter().map(|relay| relay.node.clone()).collect();
    trace(&relays, client, service)
        .iter()
        .map(|sighting| (sighting.relay, sighting.role))
        .collect()
}

/// The gateways of a host's only service.
fn gateways(host: &Member) -> Vec<Id> {
    let listed = host.shared().look(|state| {
        let service = *state.publishers.keys().next().unwrap();
        state.machine.stack.onion.gateways(service)
    });
    listed
        .unwrap()
        .iter()
        .map(|gateway| gateway.relay.id())
        .collect()
}

#[test]
fn a_service_that_restarts_with_its_state_or_only_its_key_is_reached_within_30_seconds() {
    run(async {
        let (net, folder, machine) = (
            Net::new(8).await,
            tempfile::tempdir().unwrap(),
            Machine::new(V4),
        );
        let (old_client, key) = (net.client().await, Identity::generate());
        let builder = Node::builder(net.network.clone());
        for with_state in [true, false] {
            let mut first_address = None;
            for life in 0..3 {
                // With only its key, and a clock that has gone back, it must still supersede its descriptor.
                machine.host(|host| host.clock_offset = -3600 * life);
                let (builder, options) = match with_state {
                    true => (
                        builder.clone().state_dir(folder.path().join("state")),
                        ServiceOptions::default(),
                    ),
                    false => (
                        builder.clone(),
                        ServiceOptions::default().identity(key.clone()),
                    ),
                };
                let host = machine.start(builder).await.unwrap();
                let address = answer(host.serve_with("service", options).await.unwrap());
                assert_eq!(*first_address.get_or_insert(address.clone()), address);
                echo(&net.client().await.node, &address).await.unwrap();
                echo(&old_client, &address).await.unwrap();
                host.kill();
            }
        }
    });
}

#[test]
fn when_one_gateway_dies_and_then_all_the_service_replaces_them_and_clients_follow() {
    run(async {
        let mut net = Net::new(12).await;
        let ((host, service), client) = (net.service().await, net.client().await);
        let download = Download::paced(&client, &service, 2 * MINUTE, secs(1)).await;
        for count in [1, 3] {
            let dead = &gateways(&host)[..count];
            dead.iter().for_each(|&id| net.relay(id).kill());
            net.relays.retain(|relay| !dead.contains(&relay.id()));
            net.network = net.relays[0].network();
            let (newcomer, old_client) = (net.client().await, client.with_isolation([count as u8]));
            tokio::join!(
                reaches_in_time(&newcomer, &service),
                reaches_in_time(&old_client, &service)
            );
            sleep(secs(30)).await;
            let replaced = gateways(&host);
            assert!(replaced.len() == 3 && replaced.iter().all(|id| !dead.contains(id)));
        }
        let stall = download.finish().await;
        assert!(stall < secs(30), "{stall:?}");
    });
}

#[test]
fn a_download_stalls_under_3_seconds_when_any_of_its_six_relays_dies_in_silence() {
    for place in 0..6 {
        run(async move {
            let net = Net::new(12).await;
            let ((_host, service), client) = (net.service().await, net.client().await);
            let download = Download::paced(&client, &service, secs(8), secs(1) / 10).await;
            sleep(secs(2)).await;
            let before = path(&net, &client, &service);
            assert_eq!(before.len(), 6);
            net.relays[before[place].0].kill();
            let stall = download.finish().await;
            println!("relay {place} of the path: stalled for {stall:?}");
            assert!(
                secs(1) / 2 < stall && stall < secs(3),
                "relay {place}: {stall:?}"
            );
        });
    }
}

#[test]
fn an_ageing_session_moves_to_a_fresh_circuit_with_no_byte_lost() {
    run(async {
        let net = Net::new(8).await;
        let ((_host, service), client) = (net.service().await, net.client().await);
        let channel = || {
            let key = client.session_key(&service);
            client
                .shared()
                .look(|state| state.sessions.channel_for(&key))
                .unwrap()
                .unwrap()
        };
        let (_kept_open, first) = (client.connect(&service).await.unwrap(), channel());
        sleep(10 * MINUTE - secs(5)).await;
        assert_eq!(channel(), first);
        let stall = Download::paced(&client, &service, secs(10), secs(1) / 20)
            .await
            .finish()
            .await;
        assert_ne!(channel(), first);
        assert!(stall < secs(1), "{stall:?}");
        let old = client.stack(|stack| {
            stack
                .tunnel_of(first)
                .is_some_and(|tunnel| stack.onion.is_open(tunnel))
        });
        assert!(!old, "the old circuit is still open");
    });
}

/// The network runs for only the last half minute before each look, so that this is quick.
#[test]
fn a_service_is_reachable_at_every_look_for_a_week() {
    run(async {
        let net = Net::new(6).await;
        let (host, service) = net.service().await;
        let guard = host.guards()[0];
        for _ in 0..16 {
            net.skip(11 * HOUR - secs(30), &[&host]).await;
            sleep(secs(30)).await;
            echo(&net.client().await.node, &service).await.unwrap();
        }
        assert_eq!(host.guards()[0], guard);
    });
}
