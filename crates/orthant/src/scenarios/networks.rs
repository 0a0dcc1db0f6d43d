//! The networks that people have: one address family, narrow or lossy paths, few relays, bad addresses.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use orthant_link::Families;
use orthant_wire::{FULL_DATAGRAM, is_dialable};
use rand::RngExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use super::apps::{Download, echo, pattern, try_echo};
use super::harness::{
    LATENCY, MINUTE, Machine, Net, V4, V6, end_capture, lose, run, secs, set_fate, start_capture,
};
use super::world::world;
use crate::{Config, ErrorKind, Identity, Network, Node, Record, RecordAddress, Route, Target};

const INITIATION: u8 = 1;
const BOTH: Families = Families::BOTH;

async fn store_and_fetch(writer: &Node, reader: &Node, len: usize) {
    let owner = Identity::generate();
    writer
        .record(&owner, "name")
        .put(pattern(0, len))
        .await
        .unwrap();
    let record = reader
        .get_record(&RecordAddress::of(&owner, "name"))
        .await
        .unwrap();
    assert!(record.value() == pattern(0, len));
}

/// A service, a record, and a request on each route.
async fn use_everything(host: &Node, client: &Node, service: &Target, record_len: usize) {
    echo(client, service).await.unwrap();
    store_and_fetch(host, client, record_len).await;
    for route in [Route::Onion, Route::Anonymous, Route::Open] {
        echo(&client.with_route(route), &Target::key("weather"))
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
    let (host, client) = (
        host.client(&net.network).await,
        client.client(&net.network).await,
    );
    let service = host.host_service().await;
    use_everything(&host, &client, &service, 100).await;
    let lines = world(|world| world.log_lines);
    sleep(MINUTE).await;
    assert!(lines > 0 && world(|world| world.log_lines) == lines);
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
        works_quietly(&Net::of(&[V6; 6]).await, Machine::new(V6), Machine::new(V6)).await
    });
}

#[test]
fn ipv4_only_and_ipv6_only_ends_meet_in_a_mixed_network() {
    run(async {
        let net = Net::of(&[BOTH, V4, V6, BOTH, V4, V6, BOTH, BOTH, V4, V6, BOTH, BOTH]).await;
        works_quietly(&net, Machine::new(V4), Machine::new(V6)).await;
        works_quietly(&net, Machine::new(V6), Machine::new(V4)).await;
        let client = Machine::new(V4).client(&net.network).await;
        for relay in &net.relays {
            echo(&client, &relay.address().unwrap()).await.unwrap();
        }
    });
}

#[test]
fn ipv6_with_no_route_costs_nothing() {
    run(async {
        let (host, net) = (unrouted_v6(), Net::of(&[BOTH; 6]).await);
        works_quietly(&net, host, unrouted_v6()).await;
        assert!(host.host(|host| host.send_failures) > 0);
    });
}

#[test]
fn ipv6_with_no_route_works_among_ipv6_only_relays() {
    run(async {
        let net = Net::of(&[BOTH, V6, V6, BOTH, V6, V6, BOTH, V6, BOTH, V6]).await;
        let (host, client) = (
            unrouted_v6().client(&net.network).await,
            unrouted_v6().client(&net.network).await,
        );
        use_everything(&host, &client, &host.host_service().await, 100).await;
    });
}

#[test]
fn everything_works_when_datagrams_over_1232_bytes_are_dropped() {
    run(async {
        lose(|datagram| datagram.bytes.len() > 1232);
        let net = Net::new(8).await;
        let ((host, service), client) = (net.service().await, net.client().await);
        use_everything(&host, &client, &service, Record::MAX_LEN).await;
        try_echo(&client, &service, pattern(0, 100_000))
            .await
            .unwrap();
    });
}

#[test]
fn with_one_two_or_three_relays_records_and_open_routes_work_and_circuits_say_what_is_missing() {
    for relays in 1..=3 {
        run(async move {
            let net = Net::new(relays).await;
            let (client, target) = (
                net.client().await,
                net.relays[relays - 1].address().unwrap(),
            );
            for route in [Route::Open, Route::Anonymous] {
                let (client, relay) = (client.with_route(route), net.relays[0].with_route(route));
                echo(&client, &target).await.unwrap();
                echo(&relay, &Target::key("weather")).await.unwrap();
                store_and_fetch(&client, &relay, 5000).await;
                store_and_fetch(&relay, &client, 5000).await;
            }
            if relays == 3 {
                echo(&client, &target).await.unwrap();
                store_and_fetch(&client, &client, 5000).await;
            }
            let called = async {
                echo(
                    &client,
                    &super::apps::answer(client.serve("service").await?),
                )
                .await
            };
            let error = timeout(secs(10), called).await.unwrap().unwrap_err();
            assert_eq!(error.kind(), ErrorKind::TooFewRelays, "{error}");
            assert!(
                error.to_string().contains(if relays == 1 {
                    "2 missing"
                } else {
                    "1 missing"
                }),
                "{error}"
            );
        });
    }
}

#[test]
fn a_public_network_neither_dials_nor_passes_on_local_addresses() {
    run(async {
        let net = Net::new(4).await;
        // The liars run the same network with the address policy off, and share a LAN with their accomplice.
        let lax = Network::parse(
            net.network
                .to_toml()
                .replace("private = false", "private = true")
                .as_bytes(),
        )
        .unwrap();
        let accomplice = Machine::new(BOTH).relay(&lax, Config::default()).await;
        let lan = lax.with_contacts(accomplice.network().contacts()[..1].to_vec());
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
            liars.push(
                Machine::at(vec![ip.parse().unwrap()])
                    .relay(&lan, Config::default())
                    .await,
            );
        }
        sleep(secs(1)).await;
        assert_eq!(accomplice.status().relays_known, 5 + liars.len());

        start_capture();
        let client = Machine::new(BOTH)
            .client(&net.network.with_contacts(lan.contacts().to_vec()))
            .await;
        // A relay takes nothing from a peer that names such addresses, so it needs an honest one too.
        let both = net
            .network
            .with_contacts([lan.contacts(), net.network.contacts()].concat());
        let relay = Machine::new(BOTH).relay(&both, Config::default()).await;
        // No node would pass this one on, so it is handed over as a stored peer.
        let mapped = vec!["[::ffff:10.0.0.1]:7000".parse().unwrap()];
        let mapped = lax
            .params()
            .sign_contact(&Identity::generate().0, 1, mapped);
        for member in [&client, &relay] {
            member
                .shared()
                .with(|state| {
                    state
                        .machine
                        .stack
                        .overlay
                        .remember(&mut state.env, vec![mapped.clone()])
                })
                .unwrap();
        }
        sleep(3 * MINUTE).await;

        let capture = end_capture();
        assert!(
            capture
                .iter()
                .any(|datagram| datagram.bytes[0] == INITIATION
                    && !is_dialable(datagram.from, false))
        );
        for member in net.relays.iter().chain([&client, &relay]) {
            // The last relay does answer the liars who call it, as it would any client.
            let is_dial = |bytes: &[u8]| bytes[0] == INITIATION;
            let mut dials = capture.iter().filter(|datagram| {
                datagram.sender == member.machine.index && is_dial(&datagram.bytes)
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
        every_byte_arrives(&Net::new(8).await).await;
    });
}

#[test]
fn every_byte_arrives_when_datagrams_are_overtaken_by_a_thousand() {
    run(async {
        let net = Net::new(6).await;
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
        let release = async {
            loop {
                sleep(LATENCY).await;
                released
                    .take()
                    .into_iter()
                    .for_each(|datagram| world(|world| world.launch(datagram, LATENCY)));
            }
        };
        tokio::select! { _ = download.finish() => {}, () = release => {} }
        assert!(late.get() >= 50, "only {} came late", late.get());
    });
}

#[test]
fn both_ends_finish_when_a_streams_last_packets_are_lost() {
    run(async {
        let net = Net::new(6).await;
        let (host, client) = (net.client().await, net.client().await);
        let mut service = host.serve("service").await.unwrap();
        let address = service.address();
        let (calling, answering) = tokio::join!(client.connect(&address), service.accept());
        let (mut calling, mut answering) = (calling.unwrap(), answering.unwrap());
        sleep(secs(1)).await;

        let mut to_lose = [(host.machine.index, 4), (client.machine.index, 4)];
        lose(move |datagram| {
            let cells = to_lose
                .iter_mut()
                .find(|(sender, left)| *sender == datagram.sender && *left > 0);
            cells
                .filter(|_| datagram.bytes.len() == FULL_DATAGRAM)
                .map(|(_, left)| *left -= 1)
                .is_some()
        });
        for stream in [&mut calling, &mut answering] {
            stream.write_all(b"last words").await.unwrap();
        }
        let finish = async |stream: &mut crate::Stream| {
            let mut words = String::new();
            stream.shutdown().await.unwrap();
            stream.read_to_string(&mut words).await.unwrap();
            assert_eq!(words, "last words");
        };
        timeout(secs(10), async {
            tokio::join!(finish(&mut calling), finish(&mut answering))
        })
        .await
        .unwrap();
        sleep(secs(10)).await;
        for end in [&host, &client] {
            assert!(
                end.shared()
                    .look(|state| state.sessions.all_delivered())
                    .unwrap()
            );
        }
    });
}
