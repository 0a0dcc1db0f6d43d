//! What onlookers, relays and the far end get to see, with the whole stack running.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use orthant_wire::datagram::TransportHeader;
use orthant_wire::{Codec, FULL_DATAGRAM, Peer, SMALL_DATAGRAM};
use tokio::time::sleep;

use super::apps::{answer, echo, try_echo};
use super::harness::{MINUTE, Machine, Member, Net, V4, V6, end_capture, run, start_capture};
use crate::{Config, Identity, Node, RecordAddress, Route, ServiceOptions, Target};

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
    fn on<'a>(members: impl IntoIterator<Item = &'a Member>) -> Self {
        let tap = Self::default();
        for member in members {
            let seen = tap.0.clone();
            let record = move |from: &Peer, message: &[u8]| {
                seen.lock().unwrap().push((from.clone(), message.to_vec()))
            };
            member
                .shared()
                .with(|state| state.machine.stack.tap = Some(Box::new(record)))
                .unwrap();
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
fn ip_of(member: &Member) -> Vec<u8> {
    let IpAddr::V6(ip) = member.machine.addresses()[0].ip() else {
        panic!("IPv4 is too short to search for")
    };
    ip.octets()[..8].to_vec()
}

async fn serve_as(host: &Member, key: &Identity) -> Target {
    answer(
        host.serve_with("service", ServiceOptions::default().identity(key.clone()))
            .await
            .unwrap(),
    )
}

#[test]
fn the_wire_shows_no_payload_id_key_or_address_and_two_sizes_after_handshakes() {
    run(async {
        start_capture();
        let (net, key) = (Net::new(6).await, Identity::generate());
        let (host, client) = (net.client().await, net.client().await);
        let service = serve_as(&host, &key).await;
        try_echo(&client, &service, &SECRET.repeat(100))
            .await
            .unwrap();
        for route in [Route::Onion, Route::Anonymous, Route::Open] {
            let client = client.with_route(route);
            try_echo(&client, &net.relays[2].address().unwrap(), SECRET)
                .await
                .unwrap();
            client.entry(&key, "board").put(SECRET).await.unwrap();
        }
        sleep(MINUTE / 2).await;
        let capture = end_capture();

        let mut secrets = vec![
            SECRET.to_vec(),
            key.0.public().0.to_vec(),
            service.to_string().into_bytes(),
        ];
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
            needles.are_in(&net.network.contacts()[0].encode()),
            "the search is blind"
        );
        assert!(
            !capture
                .iter()
                .any(|datagram| needles.are_in(&datagram.bytes))
        );

        let sizes = |transport: bool| -> BTreeSet<usize> {
            let of_kind = capture
                .iter()
                .filter(|datagram| TransportHeader::parse(&datagram.bytes).is_some() == transport);
            of_kind.map(|datagram| datagram.bytes.len()).collect()
        };
        assert_eq!(sizes(true), [SMALL_DATAGRAM, FULL_DATAGRAM].into());
        assert_eq!(
            sizes(false).len(),
            3,
            "an initiation, a response and a finish"
        );
    });
}

#[test]
fn clients_and_services_send_only_to_their_guards_and_bootstrap_peers() {
    run(async {
        let mut net = Net::new(9).await;
        start_capture();
        let ((host, service), client) = (net.service().await, net.client().await);
        net.add_relay(V4, Config::default()).await;
        let newcomer = net.relays.last().unwrap();
        for _ in 0..3 {
            echo(&client, &service).await.unwrap();
            for route in [Route::Onion, Route::Anonymous, Route::Open] {
                let (client, owner) = (client.with_route(route), Identity::generate());
                echo(&client, &newcomer.address().unwrap()).await.unwrap();
                // On the open route a client asks a record's holders directly, as a lookup does.
                if route == Route::Open {
                    continue;
                }
                client.record(&owner, "name").put(SECRET).await.unwrap();
                client
                    .get_record(&RecordAddress::of(&owner, "name"))
                    .await
                    .unwrap();
            }
            sleep(7 * MINUTE).await;
        }
        let capture = end_capture();
        for member in [&host, &client] {
            assert!(
                member.stack(|stack| stack.overlay.view().get(&newcomer.id()).is_some()),
                "the view was not refreshed"
            );
            let guards = member.stack(|stack| stack.onion.all_guards());
            assert_eq!(guards.len(), 3);
            let allowed: BTreeSet<_> = guards
                .iter()
                .chain(net.network.contacts())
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
        let (mut net, key) = (Net::of(&[V6; 6]).await, Identity::generate());
        // Storage requests are sealed to their holder, so one holder's disk is searched as well.
        let (machine, folder) = (Machine::new(V6), tempfile::tempdir().unwrap());
        let holder = Node::builder(net.network.clone())
            .relay(machine.addresses()[0])
            .state_dir(folder.path());
        net.relays.push(machine.start(holder).await.unwrap());
        sleep(MINUTE).await;
        let on_disk = |secret: &[u8]| {
            Needles::new([secret])
                .are_in(&std::fs::read(folder.path().join("records.redb")).unwrap())
        };
        let relays = Tap::on(&net.relays);
        let spawn = async || {
            Machine::new(V6)
                .spawn(Node::builder(net.network.clone()))
                .await
        };
        let (host, client) = (spawn().await, spawn().await);
        let ends = Tap::on([&host, &client]);
        tokio::try_join!(host.ready(), client.ready()).unwrap();
        start_capture();
        let service = serve_as(&host, &key).await;
        try_echo(&client, &service, &SECRET.repeat(100))
            .await
            .unwrap();

        assert!(net.relays[6].stack(|stack| stack.store.bytes_held()) > 0);
        let (address, exchange_key) = (key.0.public(), key.0.public().exchange_key().unwrap());
        for secret in [
            SECRET,
            &address.0,
            &exchange_key,
            service.to_string().as_bytes(),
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
        client.entry(&key, "board").put(SECRET).await.unwrap();
        client
            .port(1)
            .send_unacknowledged(&Target::key("board"), SECRET)
            .await
            .unwrap();
        sleep(MINUTE / 60).await;
        assert!(on_disk(SECRET) && on_disk(&address.0) && relays.saw(SECRET));
    });
}

#[test]
fn ends_that_are_relays_learn_neither_id_nor_address_of_each_other_from_a_session() {
    run(async {
        let net = Net::of(&[V6; 9]).await;
        let (host, client) = (&net.relays[1], &net.relays[2]);
        let service = host.host_service().await;
        // Relays know of each other anyway, so only what a new session carries is looked at.
        echo(client, &service).await.unwrap();
        let taps = [(Tap::on([host]), client), (Tap::on([client]), host)];
        echo(&client.with_isolation("new"), &service).await.unwrap();
        for (tap, other) in taps {
            for secret in [
                other.id().encode(),
                other.public_key().unwrap().0.0.to_vec(),
                ip_of(other),
            ] {
                assert!(!tap.saw_in_circuits(&secret));
            }
        }
    });
}
