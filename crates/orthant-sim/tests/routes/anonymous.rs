//! What the relays on an anonymous route receive.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use orthant_overlay::{OverlayConfig, Privacy, RouteSpec, TtlCover};
use orthant_routing::Profile;
use orthant_wire::routed::{Forward, Heading, Kind, RoutedMessage};
use orthant_wire::{ClientId, Codec, Message, Peer};

use crate::support::*;

const NODES: usize = 150;

/// Has every relay send to the next. Returns, of the routes that do not pass their own sender
/// again, how many there are and on how many a relay past the first gets its ID or address.
fn leaks(config: OverlayConfig, privacy: Privacy) -> (usize, usize) {
    let mut network = build(NODES, config);
    let seen = watch(&mut network);
    for from in 0..NODES {
        let target = spec(id(&network, (from + 75) % NODES), privacy);
        open(&mut network, from, target, &[from as u8]);
    }
    assert_eq!(deliveries(&mut network, seconds(20)).len(), NODES);
    let seen = seen.borrow();
    let senders: Vec<usize> = (0..NODES)
        .filter(|&from| !path(&seen, &[from as u8])[1..].contains(&from))
        .collect();
    let leaks = senders.iter().filter(|&&from| {
        let SocketAddr::V4(address) = network.population().contact(from).addresses()[0] else {
            panic!()
        };
        let secrets = [&id(&network, from).to_bytes()[..], &address.ip().octets()];
        let mut later_hops = seen
            .iter()
            .filter(|seen| seen.forward.payload == [from as u8])
            .skip(1);
        later_hops.any(|hop| {
            let bytes = hop.forward.encode();
            secrets
                .iter()
                .any(|secret| bytes.windows(secret.len()).any(|window| window == *secret))
        })
    });
    (senders.len(), leaks.count())
}

#[test]
fn no_relay_past_the_first_receives_the_senders_id_or_address() {
    let (routes, leaked) = leaks(usual(), Privacy::Anonymous);
    assert!(routes > 130);
    assert_eq!(leaked, 0);
    assert!(
        leaks(usual(), Privacy::Open).1 > 20,
        "the check must be able to find an ID"
    );
}

#[test]
fn only_the_walk_keeps_the_sender_out_of_the_first_header() {
    for (profile, expected) in [(Profile::Thesis, 30..=60), (Profile::Default, 0..=0)] {
        let mut network = build(60, OverlayConfig::for_profile(profile));
        let seen = watch(&mut network);
        for from in 0..60 {
            let target = spec(id(&network, (from + 30) % 60), Privacy::Anonymous);
            open(&mut network, from, target, &[from as u8]);
        }
        network.run_for(seconds(5));
        let seen = seen.borrow();
        let named = (0..60).filter(|&from| {
            let first = seen
                .iter()
                .find(|seen| seen.forward.payload == [from as u8])
                .unwrap();
            first
                .forward
                .course
                .is_some_and(|course| course.state.point == id(&network, from))
        });
        assert!(expected.contains(&named.count()), "{profile:?}");
    }
}

#[test]
fn labels_differ_on_every_hop_and_the_ttl_does_not_count_them() {
    for cover in [TtlCover::Hesitate, TtlCover::Noise] {
        let mut config = OverlayConfig::for_profile(Profile::Thesis);
        config.routes.ttl_cover = cover;
        let mut network = build(100, config);
        let seen = watch(&mut network);
        for from in 0..100 {
            let target = spec(id(&network, (from + 50) % 100), Privacy::Anonymous);
            open(&mut network, from, target, &[from as u8]);
        }
        network.run_for(seconds(5));
        let seen = seen.borrow();
        assert_eq!(
            seen.iter()
                .map(|seen| seen.forward.label)
                .collect::<BTreeSet<_>>()
                .len(),
            seen.len()
        );
        let ttls = |first_hop: bool| -> BTreeSet<u8> {
            let hops = seen
                .iter()
                .filter(|seen| (seen.forward.payload == [seen.from as u8]) == first_hop);
            hops.map(|seen| seen.forward.course.unwrap().ttl).collect()
        };
        assert!(
            ttls(true).intersection(&ttls(false)).count() >= 2,
            "{cover:?}"
        );
    }
}

#[test]
fn a_senders_walk_is_fixed_for_an_epoch() {
    let mut config = usual();
    config.routes.walk.as_mut().unwrap().epoch = seconds(100);
    let mut network = build(30, config);
    let seen = watch(&mut network);
    let walks_at = |network: &mut Network| -> BTreeSet<Vec<usize>> {
        for target in 1..20 {
            let spec = spec(id(network, target), Privacy::Anonymous);
            open(network, 0, spec, &[target as u8]);
        }
        network.run_for(seconds(130));
        let mut seen = seen.take();
        seen.retain(|seen| seen.forward.course.is_none());
        (1..20).map(|target| path(&seen, &[target])).collect()
    };
    let epochs = [(); 3].map(|()| walks_at(&mut network));
    assert!(epochs.iter().all(|walks| walks.len() == 1), "{epochs:?}");
    assert!(epochs[0] != epochs[1] || epochs[1] != epochs[2]);
}

/// The walks that `host` starts with each attempt number, for itself or for a client.
fn walks(
    network: &mut Network,
    host: usize,
    attempts: u8,
    client: Option<ClientId>,
) -> Vec<Vec<usize>> {
    let (seen, key) = (watch(network), id(network, 1));
    for attempt in 0..attempts {
        let Some(client) = client else {
            open(
                network,
                host,
                RouteSpec {
                    attempt,
                    ..spec(key, Privacy::Anonymous)
                },
                &[attempt],
            );
            continue;
        };
        let heading = Heading {
            key,
            port: 0,
            kind: Kind::OneWay(0),
            exact: true,
            anonymous: true,
            secure: false,
            attempt,
        };
        let probe = Forward {
            label: None,
            heading,
            course: None,
            strand: None,
            payload: vec![attempt],
        };
        let probe = Message::Routed(RoutedMessage::Forward(probe));
        network.with(host, |node, env| {
            node.handle_message(env, &Peer::Client(client), probe)
        });
    }
    network.run_for(seconds(10));
    let mut seen = seen.take();
    seen.retain(|seen| seen.forward.strand.is_some());
    (0..attempts)
        .map(|attempt| path(&seen, &[attempt]))
        .collect()
}

#[test]
fn forced_retries_show_only_four_walks_and_probes_retrace_none() {
    let mut network = build(60, usual());
    let own: BTreeSet<_> = walks(&mut network, 0, 16, None).into_iter().collect();
    assert_eq!(own.len(), 4);
    let probed = walks(&mut network, 0, 4, Some(ClientId(999)));
    assert!(
        probed
            .iter()
            .all(|walk| walk.len() > 1 && !own.contains(walk)),
        "{own:?} {probed:?}"
    );
}
