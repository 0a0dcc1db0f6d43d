//! Registered routes: both directions, failures, tunnels and the bounds on their state.

use orthant_overlay::{
    DropCause, Overlay, OverlayEvent, Privacy, ROUTE_IDLE, RouteError, RouteSpec, STORE_FIRST_PORT,
};
use orthant_routing::{Env, Id};
use orthant_sim::Population;
use orthant_wire::routed::{Forward, Heading, Kind, Label, RoutedMessage};
use orthant_wire::{ClientId, MAX_PAYLOAD, Message, Peer, PeerKey, TunnelId};

use crate::support::*;

#[test]
fn replies_find_their_way_back_in_networks_of_any_size() {
    for nodes in [1, 2, 3, 12, 120] {
        let mut network = build(nodes, usual());
        let client = start_client(&mut network, &[0]);
        network.run_for(seconds(3));
        for (from, privacy) in [0, client]
            .into_iter()
            .flat_map(|from| [(from, Privacy::Open), (from, Privacy::Anonymous)])
        {
            let target = spec(id(&network, nodes - 1), privacy);
            let route = open(&mut network, from, target, &[1; MAX_PAYLOAD]);
            network.with(from, |node, env| node.send_on(env, route, vec![2]).unwrap());
            let arrived = deliveries(&mut network, seconds(10));
            let [(host, first), (_, second)] = &arrived[..] else {
                panic!("{nodes} nodes: {arrived:?}")
            };
            assert_eq!(
                (*host, first.payload.len(), first.back),
                (nodes - 1, MAX_PAYLOAD, second.back)
            );
            let is_named = privacy == Privacy::Open && from == 0 && nodes > 1;
            assert_eq!(first.sender, is_named.then(|| id(&network, 0)));

            network.with(*host, |node, env| {
                node.reply(env, &first.back, vec![3]).unwrap()
            });
            let returned = events(&mut network, seconds(3));
            assert!(
                matches!(&returned[..], [(host, OverlayEvent::Returned { route: same, payload, .. })]
                    if (*host, *same, &payload[..]) == (from, route, &[3][..])),
                "{nodes} nodes: {returned:?}"
            );
        }
    }
}

#[test]
fn every_rung_ends_at_the_nearest_relay() {
    let mut network = build(150, usual());
    let mut rng = network.population().rng("keys", 0);
    for index in 0..160 {
        let spec = RouteSpec {
            exact: false,
            attempt: index % 8,
            ..spec(Id::random(&mut rng), Privacy::Open)
        };
        open(&mut network, usize::from(index) % 150, spec, &[]);
    }
    let (arrived, alive) = (deliveries(&mut network, seconds(5)), network.alive());
    let nearest = |(host, delivery): &&(usize, orthant_overlay::Delivery)| {
        network
            .population()
            .count_nearer(&alive, &delivery.key, &id(&network, *host))
            == 0
    };
    assert_eq!(arrived.len(), 160);
    assert!(arrived.iter().filter(nearest).count() >= 158);
}

#[test]
fn a_new_route_is_led_round_dead_relays() {
    let mut network = build(12, usual());
    let client = start_client(&mut network, &[0, 11]);
    network.run_for(seconds(3));
    (0..4).for_each(|host| drop(network.kill(host)));
    for from in (4..12).chain([client]) {
        let target = spec(id(&network, 7), Privacy::Anonymous);
        open(&mut network, from, target, &[from as u8]);
    }
    assert_eq!(deliveries(&mut network, seconds(10)).len(), 9);
}

#[test]
fn an_old_first_payload_is_not_sent_again_when_a_relay_dies() {
    let mut network = build(40, usual());
    let seen = watch(&mut network);
    let target = spec(id(&network, 1), Privacy::Anonymous);
    open(&mut network, 0, target, b"once");
    assert_eq!(deliveries(&mut network, seconds(15)).len(), 1);
    let first_hop = Peer::Relay(network.population().contact(seen.borrow()[0].to).clone());
    network.with(0, |node, env| node.peer_unresponsive(env, &first_hop));
    let after = events(&mut network, seconds(10));
    assert!(
        matches!(after[..], [(0, OverlayEvent::RouteBroken { .. })]),
        "{after:?}"
    );
}

#[test]
fn a_route_in_use_breaks_when_a_relay_on_it_dies() {
    let mut network = build(40, usual());
    let seen = watch(&mut network);
    let target = spec(id(&network, 1), Privacy::Anonymous);
    let route = open(&mut network, 0, target, b"first");
    let (_, delivery) = deliveries(&mut network, seconds(10)).remove(0);
    network.with(1, |node, env| {
        node.reply(env, &delivery.back, Vec::new()).unwrap()
    });
    events(&mut network, seconds(3));
    let last_but_one = *path(&seen.borrow(), b"first")
        .iter()
        .rev()
        .find(|&&host| host > 1)
        .unwrap();
    network.kill(last_but_one);
    network.with(0, |node, env| node.send_on(env, route, Vec::new()).unwrap());
    let after = events(&mut network, seconds(3));
    assert!(
        matches!(after[..], [(0, OverlayEvent::RouteBroken { route: same, .. })] if same == route),
        "{after:?}"
    );
    assert_eq!(
        network.with(0, |node, env| node.send_on(env, route, Vec::new())),
        Some(Err(RouteError::Closed))
    );
}

#[test]
fn a_route_to_a_relay_that_is_not_there_breaks() {
    let mut network = build(40, usual());
    let client = start_client(&mut network, &[0]);
    network.run_for(seconds(3));
    open(
        &mut network,
        client,
        spec(Id::from_coordinates([7; 4]), Privacy::Anonymous),
        &[],
    );
    assert!(
        matches!(events(&mut network, seconds(15))[..], [(host, OverlayEvent::RouteBroken { .. })] if host == client)
    );
}

#[test]
fn idle_state_expires_and_the_next_message_restores_it() {
    let mut network = build(12, usual());
    let target = spec(id(&network, 5), Privacy::Anonymous);
    let route = open(&mut network, 0, target, &[]);
    let (_, first) = deliveries(&mut network, 2 * ROUTE_IDLE).remove(0);
    let held = network
        .nodes()
        .flat_map(|(_, node)| node.registered_routes())
        .filter(|route| route.previous.is_some());
    assert_eq!(held.count(), 0);
    network.with(0, |node, env| node.send_on(env, route, Vec::new()).unwrap());
    assert_eq!(deliveries(&mut network, seconds(10))[0].1.back, first.back);
}

#[test]
fn any_relay_on_the_way_may_answer_on_the_first_holder_port() {
    let mut network = build(12, usual());
    let target = RouteSpec {
        port: STORE_FIRST_PORT,
        ..spec(id(&network, 5), Privacy::Open)
    };
    open(&mut network, 0, target, &[]);
    let (host, passing) = deliveries(&mut network, seconds(2)).remove(0);
    assert_eq!((host, passing.passing), (0, true));
    network.with(0, |node, env| node.pass_on(env, passing));
    let (host, last) = deliveries(&mut network, seconds(2)).remove(0);
    assert_eq!((host, last.passing), (5, false));
}

#[test]
fn what_a_relay_sends_into_its_tunnel_is_what_a_client_sends() {
    let (mut env, population) = (Env::seeded(1), Population::new(2, 1));
    let tunnel = Peer::Tunnel(TunnelId(1));
    let client = Overlay::new(&mut env, usual(), population.network().clone(), None);
    let sent = [lone_relay(&mut env, &population, usual()), client].map(|mut node| {
        let spec = RouteSpec {
            via: Some(tunnel.clone()),
            ..spec(population.ids()[1], Privacy::Open)
        };
        let route = node.open_route(&mut env, spec).unwrap();
        node.send_on(&mut env, route, vec![1]).unwrap();
        let Some((to, Message::Routed(RoutedMessage::Forward(forward)))) = node.poll_message()
        else {
            panic!()
        };
        assert_eq!(to, tunnel);

        // Only that tunnel may answer, and no tunnel may ask.
        let back = Message::Routed(RoutedMessage::Back {
            label: forward.label.unwrap(),
            payload: Vec::new(),
        });
        node.handle_message(&mut env, &Peer::Tunnel(TunnelId(2)), back.clone());
        node.handle_message(
            &mut env,
            &tunnel,
            Message::Routed(RoutedMessage::Forward(forward.clone())),
        );
        assert!(node.poll_event().is_none() && node.poll_message().is_none());
        assert_eq!(node.drops().get(DropCause::Unexpected), 2);
        node.handle_message(&mut env, &tunnel, back);
        assert!(matches!(
            node.poll_event(),
            Some(OverlayEvent::Returned { .. })
        ));
        node.peer_closed(&mut env, &tunnel);
        assert!(matches!(
            node.poll_event(),
            Some(OverlayEvent::RouteBroken { .. })
        ));
        Forward {
            label: None,
            ..forward
        }
    });
    assert_eq!(sent[0], sent[1]);
}

fn register(
    node: &mut Overlay,
    env: &mut Env,
    client: u64,
    label: u64,
    key: Id,
    anonymous: bool,
) -> bool {
    let heading = Heading {
        key,
        port: 1,
        kind: Kind::TwoWay,
        exact: false,
        anonymous,
        secure: false,
        attempt: 0,
    };
    let forward = Forward {
        label: Some(Label(label)),
        heading,
        course: None,
        strand: None,
        payload: Vec::new(),
    };
    node.handle_message(
        env,
        &Peer::Client(ClientId(client)),
        Message::Routed(RoutedMessage::Forward(forward)),
    );
    matches!(node.poll_event(), Some(OverlayEvent::Delivered(_)))
}

#[test]
fn flooders_cannot_fill_the_route_table_or_push_others_out() {
    let (mut env, population) = (Env::seeded(1), Population::new(2, 1));
    let (mut node, key) = (
        lone_relay(&mut env, &population, usual()),
        population.ids()[1],
    );
    let held_for = |node: &Overlay, client| {
        let peer = PeerKey::Client(ClientId(client));
        node.registered_routes()
            .filter(|route| route.previous.is_some_and(|(previous, _)| previous == peer))
            .count()
    };
    assert!(register(&mut node, &mut env, 0, 0, key, false));
    for flooder in 1..=10 {
        assert!((0..5000).all(|label| register(&mut node, &mut env, flooder, label, key, false)));
        assert!(held_for(&node, flooder) <= 4096);
    }
    assert_eq!(
        (node.registered_routes().count(), held_for(&node, 0)),
        (32_768, 1)
    );
    node.peer_closed(&mut env, &Peer::Client(ClientId(10)));
    assert_eq!(held_for(&node, 10), 0);
}

#[test]
fn each_switch_refuses_what_it_names() {
    let (mut env, population) = (Env::seeded(1), Population::new(2, 1));
    let [own, other] = population.ids()[..] else {
        panic!()
    };
    let mut taken = |set: fn(&mut orthant_overlay::RouteConfig)| {
        let mut config = usual();
        set(&mut config.routes);
        let mut node = lone_relay(&mut env, &population, config);
        [(0, own, false), (1, other, true), (2, own, true)]
            .map(|(label, key, anonymous)| register(&mut node, &mut env, 0, label, key, anonymous))
    };
    assert_eq!(taken(|_| {}), [true, true, true]);
    assert_eq!(
        taken(|config| config.refuse_registered = true),
        [false, false, false]
    );
    assert_eq!(
        taken(|config| config.refuse_anonymous = true),
        [true, false, false]
    );
    assert_eq!(
        taken(|config| config.ignore_exact = true),
        [true, true, false]
    );
}

#[test]
fn a_circuits_last_relay_goes_straight_to_the_target_on_a_first_attempt() {
    let mut network = build(120, usual());
    network.run_for(seconds(150));
    let seen = watch(&mut network);
    let mut hops = |client, attempt, kind| {
        for target in 1..120 {
            let heading = Heading {
                key: id(&network, target),
                port: 1,
                kind,
                exact: true,
                anonymous: false,
                secure: false,
                attempt,
            };
            let forward = Forward {
                label: None,
                heading,
                course: None,
                strand: None,
                payload: Vec::new(),
            };
            let message = Message::Routed(RoutedMessage::Forward(forward));
            network.with(0, |node, env| {
                node.handle_message(env, &Peer::Client(ClientId(client)), message)
            });
        }
        assert_eq!(events(&mut network, seconds(3)).len(), 119);
        seen.take().len()
    };
    assert_eq!(hops(ClientId::FIRST_CIRCUIT, 0, Kind::OneWay(1)), 119);
    assert!(hops(ClientId::FIRST_CIRCUIT, 1, Kind::OneWay(2)) > 130);
    assert!(hops(ClientId::FIRST_CIRCUIT, 0, Kind::Steerable(3)) > 130);
    assert!(hops(500, 0, Kind::OneWay(4)) > 130);
}
