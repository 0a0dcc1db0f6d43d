//! The networks that people have: one address family, narrow or lossy paths, few relays, bad addresses.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use orthant_crypto::NetworkParams;
use orthant_link::Families;
use orthant_node::{ErrorKind, Node, RouteKind, Target};
use orthant_testkit::PORT;
use orthant_wire::{FULL_DATAGRAM, is_dialable};
use rand::RngExt;

use crate::apps::*;
use crate::harness::*;

const INITIATION: u8 = 1;
const BOTH: Families = Families::BOTH;

/// A service, a record, and a request on each route.
async fn use_everything(host: &Handle, client: &Handle, service: &Target, record_len: usize) {
    echo(client, service).await.unwrap();
    store_and_fetch(host, client, pattern(0, record_len)).await;
    for route in [RouteKind::Onion, RouteKind::Anonymous, RouteKind::Open] {
        echo(&client.with_route(route), &key("weather"))
            .await
            .unwrap();
    }
}

/// IPv6 is enabled, but there is no route.
fn unrouted_v6() -> Machine {
    Machine {
        families: BOTH,
        ..Machine::new(V4)
    }
}

async fn works_quietly(net: &Net, host: Machine, client: Machine) {
    let (host, client) = (host.client(net).await, client.client(net).await);
    let service = host_service(&host).await;
    use_everything(&host, &client, &service, 100).await;
    let lines = LOG_LINES.get();
    sleep(MINUTE).await;
    assert!(lines > 0 && LOG_LINES.get() == lines);
    for member in [host, client] {
        assert_eq!(
            member.guards().len(),
            member.stack(|stack| stack.onion.all_guards().len()),
            "a guard is blamed"
        );
    }
}

#[test]
fn an_ipv6_only_network_works() {
    run(async {
        works_quietly(
            &relays_of(&[V6; 6]).await,
            Machine::new(V6),
            Machine::new(V6),
        )
        .await
    });
}

#[test]
fn ipv4_only_and_ipv6_only_ends_meet_in_a_mixed_network() {
    run(async {
        let net = relays_of(&[BOTH, V4, V6, BOTH, V4, V6, BOTH, BOTH, V4, V6, BOTH, BOTH]).await;
        works_quietly(&net, Machine::new(V4), Machine::new(V6)).await;
        works_quietly(&net, Machine::new(V6), Machine::new(V4)).await;
        let client = Machine::new(V4).client(&net).await;
        for relay in &net.relays {
            echo(&client, &relay.address()).await.unwrap();
        }
    });
}

#[test]
fn ipv6_with_no_route_costs_nothing() {
    run(async {
        let (host, net) = (unrouted_v6(), relays_of(&[BOTH; 6]).await);
        works_quietly(&net, host, unrouted_v6()).await;
        assert!(host.host(|host| host.send_failures) > 0);
    });
}

#[test]
fn ipv6_with_no_route_works_among_ipv6_only_relays() {
    run(async {
        let net = relays_of(&[BOTH, V6, V6, BOTH, V6, V6, BOTH, V6, BOTH, V6]).await;
        let (host, client) = (
            unrouted_v6().client(&net).await,
            unrouted_v6().client(&net).await,
        );
        use_everything(&host, &client, &host_service(&host).await, 100).await;
    });
}

#[test]
fn everything_works_when_datagrams_over_1232_bytes_are_dropped() {
    run(async {
        lose(|datagram| datagram.payload.len() > 1232);
        let net = relays(8).await;
        let ((host, service), client) = (net.service().await, net.client().await);
        use_everything(&host, &client, &service, orthant_store::MAX_VALUE).await;
        try_echo(&client, &service, pattern(0, 100_000))
            .await
            .unwrap();
    });
}

#[test]
fn with_one_two_or_three_relays_records_and_open_routes_work_and_circuits_say_what_is_missing() {
    for count in 1..=3 {
        run(async move {
            let net = relays(count).await;
            let (client, target) = (net.client().await, net.relays[count - 1].address());
            for route in [RouteKind::Open, RouteKind::Anonymous] {
                let (client, relay) = (client.with_route(route), net.relays[0].with_route(route));
                echo(&client, &target).await.unwrap();
                echo(&relay, &key("weather")).await.unwrap();
                store_and_fetch(&client, &relay, pattern(0, 5000)).await;
                store_and_fetch(&relay, &client, pattern(0, 5000)).await;
            }
            if count == 3 {
                echo(&client, &target).await.unwrap();
                store_and_fetch(&client, &client, pattern(0, 5000)).await;
            }
            let called =
                async { echo(&client, &answer(client.serve(&identity(), None).await?)).await };
            let error = timeout(secs(10), called).await.unwrap().unwrap_err();
            assert_eq!(error.kind, ErrorKind::TooFewRelays, "{error}");
            assert!(
                error
                    .to_string()
                    .contains(if count == 1 { "2 missing" } else { "1 missing" }),
                "{error}"
            );
        });
    }
}

#[test]
fn a_public_network_neither_dials_nor_passes_on_local_addresses() {
    run(async {
        let net = relays(4).await;
        // The liars run the same network with the address policy off, and share a LAN with their accomplice.
        let params = NetworkParams::new(*net.params.id(), 0, true, None);
        let mut lax = Net {
            params,
            ..net.through(net.bootstrap.clone())
        };
        let accomplice = lax.add_relay(Machine::new(BOTH), |_| {}).await;
        lax.bootstrap = vec![accomplice.contact()];
        let honest: Vec<SocketAddr> = net
            .relays
            .iter()
            .flat_map(|relay| relay.machine.addresses())
            .collect();
        lose(move |datagram| !is_dialable(datagram.from, false) && honest.contains(&datagram.to));
        let mut liars = Vec::new();
        for ip in [
            "127.0.0.1",
            "10.0.0.1",
            "192.168.0.1",
            "169.254.0.1",
            "100.64.0.1",
            "::1",
            "fe80::1",
            "fd00::1",
        ] {
            let machine = Machine::at(vec![SocketAddr::new(ip.parse().unwrap(), PORT)]);
            liars.push(lax.add_relay(machine, |_| {}).await);
        }
        sleep(secs(1)).await;
        assert_eq!(
            accomplice.stack(|stack| stack.overlay.view().len()),
            5 + liars.len()
        );

        start_capture();
        let client = Machine::new(BOTH)
            .client(&net.through(lax.bootstrap.clone()))
            .await;
        // A relay takes nothing from a peer that names such addresses, so it needs an honest one too.
        let mut both = net.through([&lax.bootstrap[..], &net.bootstrap].concat());
        let relay = both.add_relay(Machine::new(BOTH), |_| {}).await;
        // No node would pass this one on, so it is handed over as a stored peer.
        let mapped = vec!["[::ffff:10.0.0.1]:7000".parse().unwrap()];
        let mapped = lax.params.sign_contact(&identity(), 1, mapped);
        for member in [&client, &relay] {
            member.with(|node, env| node.stack_mut().overlay.remember(env, vec![mapped.clone()]));
        }
        sleep(3 * MINUTE).await;

        let capture = end_capture();
        assert!(capture.iter().any(
            |datagram| datagram.payload[0] == INITIATION && !is_dialable(datagram.from, false)
        ));
        for member in net.relays.iter().chain([&client, &relay]) {
            // The last relay does answer the liars who call it, as it would any client.
            let is_dial = |bytes: &[u8]| bytes[0] == INITIATION;
            let mut dials = capture.iter().filter(|datagram| {
                datagram.sender == member.machine.index && is_dial(&datagram.payload)
            });
            assert!(dials.all(|datagram| is_dialable(datagram.to, false)));
            let known = member.stack(|stack| {
                let peers = stack
                    .overlay
                    .membership()
                    .into_iter()
                    .flat_map(|membership| membership.peers());
                let contacts = stack.overlay.view().iter().chain(peers);
                contacts
                    .flat_map(|contact| contact.addresses().to_vec())
                    .collect::<Vec<_>>()
            });
            assert!(known.contains(&accomplice.machine.addresses()[0]));
            assert!(known.iter().all(|&address| is_dialable(address, false)));
        }
    });
}

async fn every_byte_arrives(net: &Net) {
    let ((_host, service), client) = (net.service().await, net.client().await);
    try_echo(&client, &service, pattern(0, 100_000))
        .await
        .unwrap();
}

#[test]
fn every_byte_arrives_with_5_percent_loss_and_10_percent_duplicates_on_every_link() {
    run(async {
        set_fate(|_, rng| {
            let copies = usize::from(!rng.random_bool(0.05)) + usize::from(rng.random_bool(0.1));
            vec![LATENCY; copies]
        });
        every_byte_arrives(&relays(8).await).await;
    });
}

#[test]
fn every_byte_arrives_when_datagrams_are_overtaken_by_a_thousand() {
    run(async {
        let net = relays(6).await;
        let ((_host, service), client) = (net.service().await, net.client().await);
        let download = Download::start(
            client.connect(&service).await.unwrap(),
            1000,
            Duration::ZERO,
        )
        .await;
        sleep(secs(1) / 2).await;
        // On each link, some cells wait until 1,000 later ones have passed.
        let (mut links, late) = (std::collections::BTreeMap::new(), Rc::new(Cell::new(0)));
        let (released, count) = (Rc::new(std::cell::RefCell::new(Vec::new())), late.clone());
        let ready = released.clone();
        set_fate(move |datagram, _| {
            let (passed, held): &mut (u32, Vec<_>) =
                links.entry((datagram.from, datagram.to)).or_default();
            *passed += 1;
            if (1010..1020).contains(passed) {
                count.set(count.get() + 1);
                ready.borrow_mut().extend(held.pop());
            } else if (10..20).contains(passed) {
                held.insert(0, datagram.clone());
                return vec![];
            }
            vec![LATENCY]
        });
        let _release = task(async move {
            loop {
                sleep(LATENCY).await;
                released
                    .take()
                    .into_iter()
                    .for_each(|datagram| network(|it| it.inject(datagram, LATENCY)));
            }
        });
        download.finish().await;
        assert!(late.get() >= 50, "only {} came late", late.get());
    });
}

#[test]
fn both_ends_finish_when_a_streams_last_packets_are_lost() {
    run(async {
        let net = relays(6).await;
        let (host, client) = (net.client().await, net.client().await);
        let (calling, answering, _service) = stream_between(&client, &host).await;
        sleep(secs(1)).await;

        let mut to_lose = [(host.machine.index, 4), (client.machine.index, 4)];
        lose(move |datagram| {
            let cells = to_lose
                .iter_mut()
                .find(|(sender, left)| *sender == datagram.sender && *left > 0);
            cells
                .filter(|_| datagram.payload.len() == FULL_DATAGRAM)
                .map(|(_, left)| *left -= 1)
                .is_some()
        });
        for stream in [&calling, &answering] {
            stream.write_all(b"last words").await.unwrap();
        }
        let finish = async |stream: &Stream| {
            stream.finish().unwrap();
            assert_eq!(stream.read_to_end().await.unwrap(), b"last words");
        };
        timeout(secs(10), async {
            join!(finish(&calling), finish(&answering))
        })
        .await
        .unwrap();
        sleep(secs(10)).await;
        for end in [&host, &client] {
            assert!(end.node(Node::all_delivered));
        }
    });
}
