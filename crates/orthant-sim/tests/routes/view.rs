//! The relay view: how fast it fills, what it costs, and what it keeps out.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use orthant_overlay::Overlay;
use orthant_routing::Env;
use orthant_sim::{Population, Reach, Simulation};
use orthant_wire::view::{Mention, Tag, ViewMessage};
use orthant_wire::{Contact, FULL_DATAGRAM, Message, Peer, TunnelId};

use crate::support::*;

fn view_len(network: &Network, host: usize) -> usize {
    network.node(host).unwrap().view().len()
}

fn wait_until_ready(network: &mut Network, host: usize, limit: Duration) {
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
        count.set(count.get() + usize::from(matches!(message, Message::View(_))))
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

/// Has a client read, through a tunnel, a view that lists `listed` and then sends `sent`.
fn read_through_tunnel(population: &Population, listed: &[Contact], sent: &[Contact]) -> usize {
    let (mut env, tunnel) = (Env::seeded(1), Peer::Tunnel(TunnelId(1)));
    let mut client = Overlay::new(&mut env, usual(), population.network().clone(), None);
    client.refresh_view(&mut env, tunnel.clone());
    let Some((_, Message::View(ViewMessage::List { from }))) = client.poll_message() else {
        panic!()
    };
    serve(&mut client, &mut env, &tunnel, from, listed, sent);
    client.view().len()
}

fn serve(
    client: &mut Overlay,
    env: &mut Env,
    source: &Peer,
    from: Tag,
    listed: &[Contact],
    sent: &[Contact],
) {
    let mention = |contact: &Contact| Mention {
        tag: Tag::of(&contact.id()),
        revision: 1,
        age: 0,
    };
    let listing = ViewMessage::Listing {
        from,
        more: false,
        mentions: listed.iter().map(mention).collect(),
    };
    client.handle_message(env, source, Message::View(listing));
    for part in sent.chunks(8) {
        let contacts = ViewMessage::Contacts {
            last: false,
            contacts: part.to_vec(),
        };
        client.handle_message(env, source, Message::View(contacts));
    }
}

#[test]
fn forged_unasked_private_and_crowded_contacts_stay_out() {
    let population = Population::new(20, 1);
    let at = |host: usize, ip: [u8; 4]| {
        population.network().sign_contact(
            &population.identity(host),
            1,
            vec![SocketAddr::from((ip, 4000))],
        )
    };
    let all: Vec<Contact> = (0..20)
        .map(|host| population.contact(host).clone())
        .collect();
    assert_eq!(read_through_tunnel(&population, &all, &all), 20);
    assert_eq!(read_through_tunnel(&population, &all[..5], &all), 5);
    let forged: Vec<Contact> = all
        .iter()
        .map(|contact| Contact::new(contact.body().clone(), [1; 64]))
        .collect();
    assert_eq!(read_through_tunnel(&population, &all, &forged), 0);
    let private: Vec<Contact> = (0..20)
        .map(|host| at(host, [10, host as u8, 0, 1]))
        .collect();
    assert_eq!(read_through_tunnel(&population, &all, &private), 0);
    let crowded: Vec<Contact> = (0..20)
        .map(|host| at(host, [50, 1, host as u8, 1]))
        .collect();
    assert_eq!(read_through_tunnel(&population, &all, &crowded), 2);
}

/// Starts a client from two sources, of which the first answers in full before the second.
fn start_from(population: &Population, capacity: usize, views: [&[Contact]; 2]) -> Overlay {
    let (mut env, mut config) = (Env::seeded(1), usual());
    config.view.capacity = capacity;
    let mut client = Overlay::new(&mut env, config, population.network().clone(), None);
    client.join(
        &mut env,
        vec![population.contact(0).clone(), population.contact(1).clone()],
    );
    let requests: Vec<_> = std::iter::from_fn(|| client.poll_message()).collect();
    assert_eq!(requests.len(), 2);
    for ((source, request), view) in requests.into_iter().zip(views) {
        let Message::View(ViewMessage::List { from }) = request else {
            panic!()
        };
        serve(&mut client, &mut env, &source, from, view, view);
    }
    client
}

#[test]
fn the_first_source_to_answer_cannot_crowd_out_what_the_others_know() {
    let population = Population::new(90, 1);
    let honest: Vec<Contact> = (0..10)
        .map(|host| population.contact(host).clone())
        .collect();
    let made_up: Vec<Contact> = (10..90)
        .map(|host| {
            population.network().sign_contact(
                &population.identity(host),
                1,
                honest[host % 10].addresses().to_vec(),
            )
        })
        .collect();
    // First the prefixes of the honest relays would be full, and then the view itself.
    for capacity in [1000, 20] {
        let client = start_from(&population, capacity, [&made_up, &honest]);
        assert!(
            honest
                .iter()
                .all(|relay| client.view().get(&relay.id()).is_some()),
            "{capacity}"
        );
    }
}

#[test]
fn a_view_holds_eight_relays_of_one_prefix() {
    let population = Population::new(21, 1);
    let mut env = Env::seeded(1);
    let mut node = lone_relay(&mut env, &population, usual());
    for host in 1..21 {
        let address = SocketAddr::from(([50, 1, host as u8, 1], 4000));
        let contact =
            population
                .network()
                .sign_contact(&population.identity(host), 1, vec![address]);
        node.handle_message(
            &mut env,
            &Peer::Relay(contact),
            Message::View(ViewMessage::Hello),
        );
    }
    assert_eq!(node.view().len(), 1 + 8);
}
