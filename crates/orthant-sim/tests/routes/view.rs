//! The relay view: how fast it fills, what it costs, and what it keeps out.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use orthant_node::{Stack, StackConfig};
use orthant_overlay::Overlay;
use orthant_routing::{Env, Profile};
use orthant_sim::{Population, Progress, Reach, Setup, SimNode, Simulation};
use orthant_wire::view::{Card, Greeting, ViewMessage};
use orthant_wire::{FULL_DATAGRAM, Message, Peer};

use crate::support::*;

fn view_len(network: &Network, host: usize) -> usize {
    network.node(host).unwrap().view().len()
}

pub fn wait_until_ready<N: SimNode>(network: &mut Simulation<N>, host: usize, limit: Duration) {
    let start = network.now();
    while !network.node(host).unwrap().is_ready() {
        assert!(
            network.now().since(start) < limit,
            "host {host} is not ready"
        );
        network.run_for(Duration::from_millis(10));
    }
}

#[test]
fn relays_started_one_after_another_all_know_each_other_at_once() {
    for nodes in [12, 80] {
        let mut network = Simulation::new(Population::new(nodes, 1));
        for host in 0..nodes {
            network.start_relay(host, relay(usual()));
            wait_until_ready(&mut network, host, seconds(8));
        }
        let client = start_client(&mut network, &[0]);
        wait_until_ready(&mut network, client, seconds(2));
        network.run_for(seconds(1));
        assert!((0..=client).all(|host| view_len(&network, host) == nodes));
    }
}

#[test]
fn views_of_several_pages_become_whole_within_their_budget() {
    let mut network = build(250, usual());
    let cells = Rc::new(Cell::new(0));
    let count = Rc::clone(&cells);
    network.set_tap(Some(Box::new(move |_, _, _, message| {
        let is_round = matches!(message, Message::View(_)) && !message.is_control();
        count.set(count.get() + usize::from(is_round))
    })));
    network.run_for(seconds(300));
    assert!(cells.get() * FULL_DATAGRAM / 250 / 300 < 800);
    assert!((0..250).map(|host| view_len(&network, host)).sum::<usize>() >= 250 * 249);
    let client = start_client(&mut network, &[0, 1]);
    wait_until_ready(&mut network, client, seconds(4));
    assert_eq!(view_len(&network, client), 250);
}

#[test]
fn a_client_waits_for_a_late_bootstrap_relay_listed_after_a_dead_one() {
    let mut network = Simulation::new(Population::new(2, 1));
    let client = start_client(&mut network, &[0, 1]);
    network.run_for(seconds(300));
    assert!(!network.node(client).unwrap().is_ready());
    network.start_relay(1, relay(usual()));
    wait_until_ready(&mut network, client, seconds(15));
}

#[test]
fn a_client_falls_back_on_remembered_relays() {
    let mut network = build(5, usual());
    network.kill(0);
    let remembered = vec![network.population().contact(3).clone()];
    let client = start_client(&mut network, &[0]);
    network.with(client, |node, env| node.remember(env, remembered));
    wait_until_ready(&mut network, client, seconds(5));
    assert!(view_len(&network, client) >= 4);
}

#[test]
fn dead_relays_age_out_and_living_ones_outlast_our_own_outage() {
    let mut network = build(8, usual());
    network.kill(7);
    network.set_side(0, 1);
    network.run_for(seconds(3600));
    let knows = |network: &Network, host, other| {
        network
            .node(host)
            .unwrap()
            .view()
            .get(&id(network, other))
            .is_some()
    };
    assert!((1..7).all(|host| !knows(&network, host, 7) && knows(&network, 0, host)));
    network.set_side(0, 0);
    network.run_for(seconds(60));
    assert!((0..7).all(|host| view_len(&network, host) == 7));
}

#[test]
fn a_view_keeps_to_its_capacity() {
    for capacity in [0, 10] {
        let mut config = usual();
        config.view.capacity = capacity;
        let mut network = build(40, config.clone());
        let host = network.add_host();
        network.start(host, Reach::Public, relay(config));
        let bootstrap = vec![network.population().contact(0).clone()];
        network.with(host, |node, env| node.join(env, bootstrap));
        wait_until_ready(&mut network, host, seconds(8));
        assert!((0..=host).all(|host| view_len(&network, host) == capacity));
    }
}

/// Has `node` greeted by the relay of `card`, over a link with `address`.
fn greet(node: &mut Overlay, env: &mut Env, card: &Card, address: SocketAddr) {
    let from = Peer::Relay(card.contact.clone());
    let greeting = ViewMessage::Greeting(Greeting {
        step: 0,
        holds: [0; 8],
        profile: card.profile.clone(),
    });
    node.peer_located(&from, address);
    node.handle_message(env, &from, Message::View(greeting));
}

#[test]
fn a_view_holds_the_same_eight_relays_of_one_prefix_whoever_comes_first() {
    let population = Population::new(21, 1);
    let [early, late] = [false, true].map(|is_reversed| {
        let mut env = Env::seeded(1);
        let mut node = lone_relay(&mut env, &population, usual());
        for host in (1..21).map(|host| if is_reversed { 21 - host } else { host }) {
            let address = SocketAddr::from(([50, 1, host as u8, 1], 4000));
            let card = card_at(&population, host, vec![address]);
            greet(&mut node, &mut env, &card, address);
        }
        node.view().iter().cloned().collect::<Vec<_>>()
    });
    assert_eq!(early.len(), 1 + 8);
    assert_eq!(early, late);
}

#[test]
fn many_keys_are_drawn_as_one_prefix_whatever_other_address_they_claim() {
    let population = Population::new(17, 1);
    let mut env = Env::seeded(1);
    let mut node = lone_relay(&mut env, &population, usual());
    for host in 1..9 {
        let card = card(&population, host);
        greet(&mut node, &mut env, &card, population.address(host));
    }
    for host in 9..17 {
        let real = SocketAddr::from(([50, 1, 0, 1], 4000 + host as u16));
        let card = card_at(&population, host, vec![population.address(host), real]);
        greet(&mut node, &mut env, &card, real);
    }
    assert_eq!(node.view().len(), 17);
    let draws = (0..5000).filter_map(|_| node.view().sample(&mut env.rng));
    let crowded = draws.filter(|relay| relay.addresses().len() == 2).count();
    assert!((420..580).contains(&crowded), "{crowded}");
}

#[test]
fn a_greeting_from_an_address_outside_the_contact_proves_nothing() {
    let population = Population::new(3, 1);
    let mut env = Env::seeded(1);
    let mut node = lone_relay(&mut env, &population, usual());
    greet(
        &mut node,
        &mut env,
        &card(&population, 1),
        population.address(2),
    );
    assert_eq!(node.view().len(), 1);
}

#[test]
fn a_relay_lists_no_stored_relay_that_has_not_answered_it() {
    let mut network = build(6, usual());
    let stored = network.node(1).unwrap().save_view();
    network.keep_only(&[false; 6]);
    network.start(1, Reach::Public, relay(usual()));
    network.with(1, |node, env| {
        node.restore_view(env, &stored).unwrap();
        node.join(env, Vec::new());
    });
    let client = start_client(&mut network, &[1]);
    wait_until_ready(&mut network, client, seconds(2));
    assert!((0..6).all(|it| {
        network
            .node(1)
            .unwrap()
            .view()
            .get(&id(&network, it))
            .is_some()
    }));
    assert_eq!(view_len(&network, client), 1);
}

#[test]
fn a_client_refreshes_through_its_guard_alone_and_dead_sources_do_not_wear_it_out() {
    let stack = |is_relay: bool| {
        move |env: &mut Env, population: &Population, host| {
            let own = population.relay(host).filter(|_| is_relay);
            let config = StackConfig::for_profile(Profile::Default);
            Stack::new(env, config, population.network(), own)
        }
    };
    let mut network = Simulation::build(
        Population::new(30, 1),
        &mut Progress::default(),
        stack(true),
    );
    let (client, founder) = (network.add_host(), network.population().contact(0).clone());
    network.start(client, Reach::BehindNat, stack(false));
    network.with(client, |node, env| node.join(env, vec![founder]));
    network.run_for(seconds(610));
    let node = network.node(client).unwrap();
    let (sources, guards) = (
        node.overlay.view_sources().to_vec(),
        node.onion.all_guards(),
    );
    assert!(node.overlay.is_view_confirmed() && sources.len() == 7);

    let guard = network.host_of(&guards[0].id()).unwrap();
    for dead in sources.iter().filter(|it| !guards.contains(it)).take(2) {
        network.kill(network.host_of(&dead.id()).unwrap());
    }
    network.set_tap(Some(Box::new(move |_, from, to, _| {
        assert!(from != client || to == guard)
    })));
    let newcomer = network.add_host();
    network.start_relay(newcomer, stack(true));
    network.run_for(seconds(1800));
    let node = network.node(client).unwrap();
    assert_eq!(node.overlay.view().len(), 30 - 2 + 1);
    let is_listed = |it: &&orthant_wire::Contact| node.overlay.view().get(&it.id()).is_some();
    assert_eq!(
        node.overlay.view_sources().iter().filter(is_listed).count(),
        7
    );
    assert_eq!(node.onion.guards(), guards);
}

#[test]
fn views_follow_relays_in_time_and_a_restart_is_cheap() {
    let setup = Setup {
        nodes: 40,
        seed: 1,
        profile: Profile::Default,
    };
    let report = orthant_sim::view::run(setup, 0, &mut Progress::default()).unwrap();
    let number = |field| report.rows[0].number(field);
    assert!(number("minutes") <= 30.0, "{report}");
    assert!(number("upkeep_bytes_per_second") <= 5000.0, "{report}");
    assert!(number("restart_bytes") <= 120_000.0, "{report}");
}
