//! What onlookers, relays and the far end get to see, with the whole stack running.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use orthant_crypto::{Identity, key_id};
use orthant_node::envelope::Call;
use orthant_node::{Answer, Command, Node, RouteKind, Saved, Target};
use orthant_overlay::SendSpec;
use orthant_overlay::membership::QueryOptions;
use orthant_routing::Profile;
use orthant_wire::datagram::TransportHeader;
use orthant_wire::{Codec, FULL_DATAGRAM, Peer, SMALL_DATAGRAM};

use crate::apps::*;
use crate::harness::*;

const SECRET: &[u8] = b"the eagle lands at midnight";

/// Finds runs of eight bytes, so that part of a secret counts as well.
struct Needles(Vec<Vec<u64>>);

impl Needles {
    fn new<'a>(secrets: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut by_first_byte = vec![Vec::new(); 256];
        for run in secrets.into_iter().flat_map(|secret| secret.as_chunks().0) {
            let run = u64::from_be_bytes(*run);
            by_first_byte[usize::from(run as u8)].push(run);
        }
        Self(by_first_byte)
    }

    fn are_in(&self, bytes: &[u8]) -> bool {
        let mut run = 0u64;
        for &byte in bytes {
            run = run << 8 | u64::from(byte);
            let alike = &self.0[byte as usize];
            if !alike.is_empty() && alike.contains(&run) {
                return true;
            }
        }
        false
    }
}

/// A decrypted message, and whom it came from.
type Seen = (Peer, Vec<u8>);

/// All that some nodes decrypt.
#[derive(Default)]
struct Tap(Arc<Mutex<Vec<Seen>>>);

impl Tap {
    fn on<'a>(members: impl IntoIterator<Item = &'a Handle>) -> Self {
        let tap = Self::default();
        for member in members {
            let seen = tap.0.clone();
            let record = move |from: &Peer, message: &[u8]| {
                seen.lock().unwrap().push((from.clone(), message.to_vec()));
                true
            };
            member.with(|node, _| node.stack_mut().tap = Some(Box::new(record)));
        }
        tap
    }

    fn saw(&self, secret: &[u8]) -> bool {
        let needles = Needles::new([secret]);
        self.0
            .lock()
            .unwrap()
            .iter()
            .any(|(_, message)| needles.are_in(message))
    }

    /// The same among what came out of the nodes' own circuits.
    fn saw_in_circuits(&self, secret: &[u8]) -> bool {
        let (needles, seen) = (Needles::new([secret]), self.0.lock().unwrap());
        let mut tunnelled = seen
            .iter()
            .filter(|(from, _)| matches!(from, Peer::Tunnel(_)))
            .peekable();
        assert!(tunnelled.peek().is_some());
        tunnelled.any(|(_, message)| needles.are_in(message))
    }
}

/// The first half of a member's IPv6 address, which is its alone.
fn ip_of(member: &Handle) -> Vec<u8> {
    let IpAddr::V6(ip) = member.machine.addresses()[0].ip() else {
        panic!("IPv4 is too short to search for")
    };
    ip.octets()[..8].to_vec()
}

async fn serve_as(host: &Handle, key: &Arc<Identity>) -> Target {
    answer(host.serve(key, None).await.unwrap())
}

#[test]
fn the_wire_shows_no_payload_id_key_or_address_and_two_sizes_after_handshakes() {
    run(async {
        start_capture();
        let (net, key) = (relays(6).await, identity());
        let (host, client) = (net.client().await, net.client().await);
        let service = serve_as(&host, &key).await;
        try_echo(&client, &service, &SECRET.repeat(100))
            .await
            .unwrap();
        for route in [RouteKind::Onion, RouteKind::Anonymous, RouteKind::Open] {
            let client = client.with_route(route);
            try_echo(&client, &net.relays[2].address(), SECRET)
                .await
                .unwrap();
            post(&client, &key, SECRET).await;
        }
        sleep(MINUTE / 2).await;
        let capture = end_capture();

        let mut secrets = vec![SECRET.to_vec(), key.public().0.to_vec()];
        for contact in
            client.stack(|stack| stack.overlay.view().iter().cloned().collect::<Vec<_>>())
        {
            secrets.extend([
                contact.id().encode(),
                contact.body().key.to_vec(),
                contact.body().link_key.to_vec(),
            ]);
        }
        let needles = Needles::new(secrets.iter().map(Vec::as_slice));
        assert!(
            needles.are_in(&net.bootstrap[0].encode()),
            "the search is blind"
        );
        assert!(
            !capture
                .iter()
                .any(|datagram| needles.are_in(&datagram.payload))
        );

        let sizes = |transport: bool| -> BTreeSet<usize> {
            let of_kind = capture.iter().filter(|datagram| {
                TransportHeader::parse(&datagram.payload).is_some() == transport
            });
            of_kind.map(|datagram| datagram.payload.len()).collect()
        };
        assert_eq!(sizes(true), [SMALL_DATAGRAM, FULL_DATAGRAM].into());
        assert_eq!(sizes(false), [86, 700].into(), "a knock, and half a cell");
    });
}

#[test]
fn clients_and_services_send_only_to_their_guards_and_bootstrap_peers() {
    run(async {
        let mut net = relays(9).await;
        start_capture();
        let ((host, service), client) = (net.service().await, net.client().await);
        net.add_relay(Machine::new(V4), |_| {}).await;
        let newcomer = net.relays.last().unwrap();
        for _ in 0..3 {
            echo(&client, &service).await.unwrap();
            for route in [RouteKind::Onion, RouteKind::Anonymous, RouteKind::Open] {
                let client = client.with_route(route);
                echo(&client, &newcomer.address()).await.unwrap();
                // On the open route a client asks a record's holders directly, as a lookup does.
                if route == RouteKind::Open {
                    continue;
                }
                store_and_fetch(&client, &client, SECRET).await;
                let search = QueryOptions::search(Profile::Default, 5);
                let found = client
                    .call(Command::Search(key_id(b"weather"), search))
                    .await;
                assert!(matches!(found, Ok(Answer::Relays(relays)) if relays.len() == 5));
            }
            sleep(7 * MINUTE).await;
        }
        let (capture, newcomer) = (end_capture(), newcomer.id());
        for member in [&host, &client] {
            assert!(
                member.stack(|stack| stack.overlay.view().get(&newcomer).is_some()),
                "the view was not refreshed"
            );
            let guards = member.stack(|stack| stack.onion.all_guards());
            assert_eq!(guards.len(), 2);
            let allowed: BTreeSet<_> = guards
                .iter()
                .chain(&net.bootstrap)
                .flat_map(|contact| contact.addresses())
                .collect();
            let sent = capture
                .iter()
                .filter(|datagram| datagram.sender == member.machine.index);
            let others: BTreeSet<_> = sent
                .map(|datagram| datagram.to)
                .filter(|to| !allowed.contains(to))
                .collect();
            assert!(
                others.is_empty(),
                "{:?} sent to {others:?}, beside {allowed:?}",
                member.machine.addresses()
            );
        }
    });
}

#[test]
fn no_node_decrypts_a_services_address_a_payload_or_an_ends_ip_address() {
    run(async {
        let (mut net, key) = (relays_of(&[V6; 6]).await, identity());
        // Storage requests are sealed to their holder, so one holder's disk is searched as well.
        let holder = net.add_relay(Machine::new(V6), |config| {
            (config.saved, config.stack.store.durable) = (Some(Saved::default()), true)
        });
        let holder = holder.await.machine;
        sleep(MINUTE).await;
        let on_disk = |secret: &[u8]| {
            let rows = holder.disk().records.into_iter();
            let bytes: Vec<u8> = rows
                .flat_map(|(key, value)| [key, value].concat())
                .collect();
            Needles::new([secret]).are_in(&bytes)
        };
        let relays = Tap::on(&net.relays);
        let [host, client] = [(); 2]
            .map(|()| Machine::new(V6))
            .map(|it| it.spawn(it.client_config(&net)));
        let ends = Tap::on([&host, &client]);
        try_join!(host.call(Command::Ready), client.call(Command::Ready)).unwrap();
        start_capture();
        let service = serve_as(&host, &key).await;
        try_echo(&client, &service, &SECRET.repeat(100))
            .await
            .unwrap();

        assert_eq!(
            crate::descriptors::holders_of(&net, &key).len(),
            net.relays.len()
        );
        let (address, exchange_key) = (key.public(), key.public().exchange_key().unwrap());
        for secret in [
            SECRET,
            &address.0,
            &exchange_key,
            &ip_of(&host),
            &ip_of(&client),
        ] {
            assert!(!relays.saw(secret) && !ends.saw(secret) && !on_disk(secret));
        }
        let is_end = |address| {
            [&host, &client]
                .iter()
                .any(|end| end.machine.addresses().contains(&address))
        };
        assert!(
            !end_capture()
                .iter()
                .any(|datagram| is_end(datagram.from) && is_end(datagram.to))
        );

        // What is not hidden does show: relays' addresses, a shared entry, and a one-way message.
        assert!(ends.saw(&ip_of(&net.relays[1])));
        post(&client, &key, SECRET).await;
        let message = Command::Send(SendSpec::new(key_id(b"board"), 1), SECRET.to_vec());
        client.call(message).await.unwrap();
        sleep(MINUTE / 60).await;
        assert!(on_disk(SECRET) && on_disk(&address.0) && relays.saw(SECRET));
    });
}

#[test]
fn ends_that_are_relays_learn_neither_id_nor_address_of_each_other_from_a_session() {
    run(async {
        let net = relays_of(&[V6; 9]).await;
        let (host, client) = (&net.relays[1], &net.relays[2]);
        let service = host_service(host).await;
        // Relays know of each other anyway, so only what a new session carries is looked at.
        echo(client, &service).await.unwrap();
        let taps = [(Tap::on([host]), client), (Tap::on([client]), host)];
        echo(&client.with_isolation("new"), &service).await.unwrap();
        for (tap, other) in taps {
            for secret in [
                other.id().encode(),
                other.contact().body().key.to_vec(),
                ip_of(other),
            ] {
                assert!(!tap.saw_in_circuits(&secret));
            }
        }
    });
}

#[test]
fn a_gateways_token_does_not_buy_the_services_address() {
    run(async {
        let net = relays(6).await;
        let ((host, _), prober) = (net.service().await, net.client().await);
        let gateway = crate::services::gateways(&host).remove(0);
        let answers = Tap::on([&prober]);
        prober.with(|node, env| {
            let hello = Call::to_anyone(&mut env.rng).unwrap().hello;
            let errand = node.stack_mut().onion.new_errand();
            let channel = node.stack_mut().open_visit(env, gateway, errand).unwrap();
            node.stack_mut().send(env, channel, hello);
        });
        sleep(secs(5)).await;
        assert!(
            host.node(Node::drops).contains(&("session", 1)),
            "no hello reached the service"
        );
        assert_eq!(host.node(Node::sessions), 0);
        let seen = answers.0.lock().unwrap();
        assert!(!seen.iter().any(|(from, _)| matches!(from, Peer::Tunnel(_))));
    });
}
