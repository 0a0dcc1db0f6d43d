//! Networks of whole overlays, and what the tests ask of them.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use orthant_overlay::{
    Delivery, Overlay, OverlayConfig, OverlayEvent, Privacy, RouteId, RouteSpec, SESSION_PORT,
};
use orthant_routing::{Env, Id, Profile};
use orthant_sim::{Population, Progress, Reach, Simulation};
use orthant_wire::routed::{Forward, RoutedMessage};
use orthant_wire::view::Card;
use orthant_wire::{Codec, Message, ProfileBody};

pub type Network = Simulation<Overlay>;

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub fn usual() -> OverlayConfig {
    OverlayConfig::for_profile(Profile::Default)
}

pub fn relay(config: OverlayConfig) -> impl Fn(&mut Env, &Population, usize) -> Overlay {
    move |env, population, host| {
        Overlay::new(
            env,
            config.clone(),
            population.network().clone(),
            population.relay(host),
        )
    }
}

pub fn build(nodes: usize, config: OverlayConfig) -> Network {
    Simulation::build(
        Population::new(nodes, 1),
        &mut Progress::default(),
        relay(config),
    )
}

/// Starts a client, which has yet to become ready.
pub fn start_client(network: &mut Network, bootstrap: &[usize]) -> usize {
    let host = network.add_host();
    let contacts = bootstrap
        .iter()
        .map(|&relay| network.population().contact(relay).clone())
        .collect();
    network.start(host, Reach::BehindNat, |env, population, _| {
        Overlay::new(env, usual(), population.network().clone(), None)
    });
    network.with(host, |node, env| node.join(env, contacts));
    host
}

pub fn id(network: &Network, host: usize) -> Id {
    network.population().ids()[host]
}

pub fn spec(target: Id, privacy: Privacy) -> RouteSpec {
    RouteSpec {
        target,
        exact: true,
        port: SESSION_PORT,
        privacy,
        attempt: 0,
        via: None,
    }
}

/// Opens a route and sends one payload on it.
pub fn open(network: &mut Network, from: usize, spec: RouteSpec, payload: &[u8]) -> RouteId {
    let opened = network.with(from, |node, env| {
        let route = node.open_route(env, spec).unwrap();
        node.send_on(env, route, payload.to_vec()).unwrap();
        route
    });
    opened.unwrap()
}

/// Lets `span` pass, and returns the events other than membership's.
pub fn events(network: &mut Network, span: Duration) -> Vec<(usize, OverlayEvent)> {
    network.run_for(span);
    let events = network
        .take_events()
        .into_iter()
        .map(|(_, host, event)| (host, event));
    events
        .filter(|(_, event)| !matches!(event, OverlayEvent::Membership(_)))
        .collect()
}

pub fn deliveries(network: &mut Network, span: Duration) -> Vec<(usize, Delivery)> {
    let delivery = |(host, event)| {
        if let OverlayEvent::Delivered(delivery) = event {
            Some((host, delivery))
        } else {
            None
        }
    };
    events(network, span)
        .into_iter()
        .filter_map(delivery)
        .collect()
}

/// A forward message as it arrived.
pub struct Seen {
    pub from: usize,
    pub to: usize,
    pub forward: Forward,
}

/// Records every forward message from now on, and checks that every message reads back from its bytes.
pub fn watch(network: &mut Network) -> Rc<RefCell<Vec<Seen>>> {
    let seen = Rc::new(RefCell::new(Vec::new()));
    let record = Rc::clone(&seen);
    network.set_tap(Some(Box::new(move |_, from, to, message| {
        assert_eq!(Message::decode(&message.encode()).as_ref(), Ok(message));
        if let Message::Routed(RoutedMessage::Forward(forward)) = message {
            record.borrow_mut().push(Seen {
                from,
                to,
                forward: forward.clone(),
            });
        }
    })));
    seen
}

/// The hosts that a message with this payload passed, its sender first.
pub fn path(seen: &[Seen], payload: &[u8]) -> Vec<usize> {
    let hops: Vec<&Seen> = seen
        .iter()
        .filter(|seen| seen.forward.payload == payload)
        .collect();
    hops.first()
        .map(|first| first.from)
        .into_iter()
        .chain(hops.iter().map(|hop| hop.to))
        .collect()
}

/// A relay that has founded a network of its own, for tests that hand it messages directly.
pub fn lone_relay(env: &mut Env, population: &Population, config: OverlayConfig) -> Overlay {
    let mut node = relay(config)(env, population, 0);
    node.join(env, Vec::new());
    while node.poll_event().is_some() {}
    node
}

/// The profile of a relay that speaks protocol 2.
pub fn profile_body() -> ProfileBody {
    ProfileBody {
        sequence: 1,
        lifetime: 86_400,
        protocols: 2..=2,
        capacity: 0,
        transports: Vec::new(),
        extensions: Vec::new(),
    }
}

/// A card with the key of `host`, at other addresses than its own.
pub fn card_at(population: &Population, host: usize, addresses: Vec<SocketAddr>) -> Card {
    let (network, identity) = (population.network(), population.identity(host));
    Card {
        contact: network.sign_contact(&identity, 1, addresses),
        address: 0,
        profile: network.sign_profile(&identity, &profile_body()).ok(),
    }
}

pub fn card(population: &Population, host: usize) -> Card {
    card_at(population, host, vec![population.address(host)])
}
