use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use orthant_wire::HybridOffer;
use orthant_wire::circuit::HopNumber;
use rand::RngExt;

use super::*;

fn tunnelled(event: OnionEvent) -> Option<Vec<u8>> {
    if let OnionEvent::Tunnelled(_, message) = event {
        Some(message)
    } else {
        None
    }
}

fn visited(event: OnionEvent) -> Option<(Visitor, Vec<u8>)> {
    if let OnionEvent::Visited(visitor, payload) = event {
        Some((visitor, payload))
    } else {
        None
    }
}

/// A network with a service, and a client: their numbers and the service's gateways.
fn with_service(floor: u8) -> (Net, usize, usize, HostId) {
    let mut net = Net::at_floor(floor, 20, 20);
    let (host, client) = (
        net.add_client(OnionConfig::default()),
        net.add_client(OnionConfig::default()),
    );
    let service = net.nodes[host].host(net.env.now);
    net.settle();
    (net, host, client, service)
}

#[test]
fn a_path_holds_one_relay_of_each_prefix_or_is_refused() {
    let mut net = Net::new(12, 3);
    let client = net.add_client(OnionConfig::default());
    for _ in 0..20 {
        let (_, path) = net.tunnel(client, Purpose::Overlay);
        assert_eq!(
            path.iter()
                .map(|relay| relay % 3)
                .collect::<BTreeSet<_>>()
                .len(),
            3
        );
    }
    for (relays, prefixes, error) in [
        (12, 2, PathError::TooAlike { needed: 3 }),
        (
            2,
            2,
            PathError::TooFewRelays {
                needed: 3,
                known: 2,
            },
        ),
    ] {
        let mut net = Net::new(relays, prefixes);
        let client = net.add_client(OnionConfig::default());
        let tunnel = net.nodes[client]
            .open_tunnel(net.env.now, Purpose::Overlay)
            .unwrap();
        net.run_for(5);
        assert!(net.nodes[client].circuit_of(tunnel).is_none());
        assert_eq!(net.nodes[client].obstacle(), Some(error));
    }
}

#[test]
fn circuits_are_built_through_heavy_loss() {
    let mut net = Net::new(12, 12);
    let client = net.add_client(OnionConfig::default());
    let mut rng = Env::seeded(1).rng;
    net.filter(move |_, _, _| rng.random_bool(0.85));
    for _ in 0..10 {
        assert_eq!(net.tunnel(client, Purpose::Overlay).1.len(), 3);
    }
}

#[test]
fn an_altered_cell_crosses_no_further_link() {
    for altered_before in 0..3 {
        let mut net = Net::new(12, 12);
        let client = net.add_client(OnionConfig::default());
        let (tunnel, path) = net.tunnel(client, Purpose::Overlay);
        let reached = Rc::new(RefCell::new(Vec::new()));
        let (record, victim) = (reached.clone(), path[altered_before]);
        net.filter(move |_, to, message| {
            record.borrow_mut().push(to);
            if let (CircuitMessage::Forward(_, cell), true) = (message, to == victim) {
                cell.body[700] ^= 1;
            }
            true
        });
        net.nodes[client].send_tunnelled(&mut net.env, &Peer::Tunnel(tunnel), vec![1]);
        net.settle();
        assert_eq!(*reached.borrow(), path[..=altered_before]);
        assert!(net.take_events(tunnelled).is_empty());
    }
}

#[test]
fn a_gateway_passes_only_those_who_hold_its_token() {
    let (mut net, host, client, service) = with_service(2);
    let gateways = net.nodes[host].gateways(service);
    assert_eq!(
        gateways
            .iter()
            .map(|gateway| gateway.relay.id())
            .collect::<BTreeSet<_>>()
            .len(),
        GATEWAYS
    );

    let (guess, _) = net.tunnel(
        client,
        Purpose::Visit(Gateway {
            token: [0; 16],
            ..gateways[0].clone()
        }),
    );
    net.nodes[client].send_data(&mut net.env, guess, b"let me in".to_vec());
    net.settle();
    assert!(net.take_events(visited).is_empty() && !net.nodes[client].is_open(guess));

    let (visit, _) = net.tunnel(client, Purpose::Visit(gateways[0].clone()));
    net.nodes[client].send_data(&mut net.env, visit, b"hello".to_vec());
    net.settle();
    let (visitor, payload) = net.take_events(visited).remove(0);
    net.nodes[host].answer(&mut net.env, visitor, payload);
    net.settle();
    assert_eq!(
        net.take_events(|event| if let OnionEvent::Data(_, payload) = event {
            Some(payload)
        } else {
            None
        }),
        [b"hello"]
    );
}

#[test]
fn visitors_make_a_host_build_nothing_and_a_hostile_gateway_only_so_much() {
    let (mut net, host, client, service) = with_service(1);
    let creates = Rc::new(RefCell::new(0));
    let count = creates.clone();
    net.filter(move |from, _, message| {
        *count.borrow_mut() +=
            usize::from(from == host && matches!(message, CircuitMessage::Create(..)));
        true
    });
    for gateway in net.nodes[host].gateways(service).iter().cycle().take(30) {
        let (visit, _) = net.tunnel(client, Purpose::Visit(gateway.clone()));
        net.nodes[client].send_data(&mut net.env, visit, vec![1]);
        net.nodes[client].close_tunnel(visit);
    }
    net.run_for(300);
    assert_eq!(*creates.borrow(), 0);

    for _ in 0..100 {
        for gateway in net.nodes[host].gateways(service) {
            let gateway = net.number(&Peer::Relay(gateway.relay));
            for neighbour in net.view.clone() {
                net.nodes[gateway].peer_lost(&mut net.env, &Peer::Relay(neighbour));
            }
        }
        net.run_for(1);
    }
    assert!((20..100).contains(&*creates.borrow()), "{creates:?}");
    net.run_for(30);
    assert_eq!(net.nodes[host].gateways(service).len(), GATEWAYS);
}

#[test]
fn refused_extends_on_one_circuit_do_not_use_up_a_relays_handshakes() {
    let mut net = Net::new(1, 1);
    let config = OnionConfig {
        hops: 1,
        ..OnionConfig::default()
    };
    let (pest, client) = (net.add_client(config), net.add_client(config));
    let (tunnel, _) = net.tunnel(pest, Purpose::Overlay);
    for _ in 0..1000 {
        let to_itself = Command::NextHop(net.view[0].clone());
        net.nodes[pest].command_as_owner(&mut net.env, tunnel, to_itself);
    }
    net.settle();
    let start = net.env.now;
    net.tunnel(client, Purpose::Overlay);
    assert_eq!(net.env.now, start);
}

/// One relay, a client with a circuit to it, and that circuit's offer, which anyone can repeat.
fn lone_relay() -> (Net, usize, TunnelId, HybridOffer) {
    let mut net = Net::new(1, 1);
    let client = net.add_client(OnionConfig {
        hops: 1,
        ..OnionConfig::default()
    });
    let offer = Rc::new(RefCell::new(None));
    let keep = offer.clone();
    net.filter(move |_, _, message| {
        keep.borrow_mut().get_or_insert_with(|| message.clone());
        true
    });
    let (tunnel, _) = net.tunnel(client, Purpose::Overlay);
    let Some(CircuitMessage::Offer(_, _, offer)) = offer.take() else {
        panic!("a circuit starts with an offer")
    };
    (net, client, tunnel, *offer)
}

fn ask_for_too_many(net: &mut Net, client: usize, offer: HybridOffer) {
    let from = net.peer(client);
    for id in 0..MAX_CIRCUITS_PER_CLIENT as u32 + 2 {
        net.skip(Duration::from_millis(1));
        let create = CircuitMessage::Offer(CircuitId(id), HopNumber::FIRST, offer.into());
        net.nodes[0].handle_message(&mut net.env, &from, create);
    }
}

#[test]
fn a_relay_caps_a_clients_circuits_and_forgets_them_when_it_falls_silent() {
    let (mut net, client, _, offer) = lone_relay();
    ask_for_too_many(&mut net, client, offer);
    assert_eq!(net.nodes[0].circuits(), MAX_CIRCUITS_PER_CLIENT);
    net.run_for(1250);
    assert_eq!(
        net.nodes[0].circuits(),
        1,
        "only the circuit that its owner keeps alive stays"
    );
}

#[test]
fn clients_that_fill_a_relay_give_way_to_one_that_holds_few_circuits() {
    let (mut net, client, first, offer) = lone_relay();
    for _ in 0..MAX_CIRCUITS / MAX_CIRCUITS_PER_CLIENT {
        let hog = net.add_client(OnionConfig::default());
        ask_for_too_many(&mut net, hog, offer);
    }
    assert_eq!(net.nodes[0].circuits(), MAX_CIRCUITS);
    let start = net.env.now;
    net.tunnel(client, Purpose::Overlay);
    assert_eq!(
        (net.env.now, net.nodes[0].circuits()),
        (start, MAX_CIRCUITS)
    );
    assert!(net.nodes[client].is_open(first));
}
