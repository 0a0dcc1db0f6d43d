//! Views in a network where some relays speak only protocol 1.

use std::collections::{BTreeMap, VecDeque};

use orthant_overlay::{Overlay, OverlayEvent};
use orthant_routing::{Env, Time};
use orthant_sim::{Population, Progress, Reach, SimNode, Simulation};
use orthant_wire::view::legacy::{LegacyMessage, MAX_CONTACTS, Mention, PAGE};
use orthant_wire::view::{Tag, ViewMessage};
use orthant_wire::{ClientId, Contact, Message, Peer};

use crate::support::*;
use crate::view::wait_until_ready;

/// A node of today, or a stand-in for protocol 1 that drops newer view messages and lists every host.
struct Node {
    overlay: Overlay,
    old_view: Option<BTreeMap<Tag, Contact>>,
    outbox: VecDeque<(Peer, Message)>,
}

fn old_answers(view: &BTreeMap<Tag, Contact>, request: &LegacyMessage) -> Vec<LegacyMessage> {
    match request {
        &LegacyMessage::List { from } => {
            let tags = view.range(from..).chain(view.range(..from)).take(PAGE);
            let mention = |(&tag, _)| Mention {
                tag,
                revision: 1,
                age: 0,
            };
            vec![LegacyMessage::Listing {
                from,
                more: view.len() > PAGE,
                mentions: tags.map(mention).collect(),
            }]
        }
        LegacyMessage::Fetch { tags } => {
            let count = tags.len().div_ceil(MAX_CONTACTS).max(1);
            let part = |part| LegacyMessage::Contacts {
                last: part + 1 == count,
                contacts: (tags.iter().skip(part * MAX_CONTACTS).take(MAX_CONTACTS))
                    .filter_map(|tag| view.get(tag).cloned())
                    .collect(),
            };
            (0..count).map(part).collect()
        }
        _ => Vec::new(),
    }
}

impl SimNode for Node {
    type Event = OverlayEvent;

    fn join(&mut self, env: &mut Env, bootstrap: Vec<Contact>) {
        self.overlay.join(env, bootstrap);
    }

    fn is_ready(&self) -> bool {
        self.overlay.is_ready()
    }

    fn handle_message(&mut self, env: &mut Env, from: &Peer, message: Message) {
        match (&self.old_view, message) {
            (Some(view), Message::View(ViewMessage::Legacy(request))) => {
                let answers = old_answers(view, &request).into_iter();
                let answers = answers.map(|it| Message::View(ViewMessage::Legacy(it)));
                self.outbox.extend(answers.map(|it| (from.clone(), it)));
            }
            (Some(_), Message::View(_)) => {}
            (_, message) => self.overlay.handle_message(env, from, message),
        }
    }

    fn peer_unresponsive(&mut self, env: &mut Env, peer: &Peer) {
        self.overlay.peer_unresponsive(env, peer);
    }

    fn handle_timeout(&mut self, env: &mut Env) {
        self.overlay.handle_timeout(env);
    }

    fn poll_timeout(&self) -> Option<Time> {
        self.overlay.poll_timeout()
    }

    fn poll_message(&mut self) -> Option<(Peer, Message)> {
        self.outbox
            .pop_front()
            .or_else(|| self.overlay.poll_message())
    }

    fn poll_event(&mut self) -> Option<OverlayEvent> {
        SimNode::poll_event(&mut self.overlay)
    }
}

fn node(env: &mut Env, population: &Population, host: Option<usize>, is_old: bool) -> Node {
    let mut config = usual();
    config.view.capacity *= usize::from(!is_old);
    let own = host.and_then(|host| population.relay(host));
    let all = (0..population.len()).map(|host| population.contact(host).clone());
    Node {
        overlay: Overlay::new(env, config, population.network().clone(), own),
        old_view: is_old.then(|| all.map(|it| (Tag::of(&it.id()), it)).collect()),
        outbox: VecDeque::new(),
    }
}

/// Every other relay is old, the founder among them.
fn mixed(relays: usize, floor: u8) -> Simulation<Node> {
    let population = Population::new(relays, 1).with_min_protocol(floor);
    let make = |env: &mut Env, all: &Population, host: usize| {
        node(env, all, Some(host), host.is_multiple_of(2))
    };
    let mut network = Simulation::build(population, &mut Progress::default(), make);
    network.run_for(seconds(90));
    network
}

fn client(network: &mut Simulation<Node>, bootstrap: &[usize]) -> usize {
    let contact = |&host: &usize| network.population().contact(host).clone();
    let (file, host) = (bootstrap.iter().map(contact).collect(), network.add_host());
    network.start(host, Reach::BehindNat, |env, all, _| {
        node(env, all, None, false)
    });
    network.with(host, |node, env| node.join(env, file));
    host
}

/// How many relays the view of `host` holds without a profile, and with one.
fn old_and_new(network: &Simulation<Node>, host: usize) -> (usize, usize) {
    let view = network.node(host).unwrap().overlay.view();
    let new = view.cards().filter(|card| card.profile.is_some()).count();
    (view.len() - new, new)
}

#[test]
fn at_floor_1_old_and_new_relays_are_listed_and_either_kind_is_a_source() {
    let mut network = mixed(120, 1);
    assert!(
        (1..120)
            .step_by(2)
            .all(|it| old_and_new(&network, it) == (60, 60))
    );
    for (bootstrap, held) in [
        (&[0][..], (120, 0)),
        (&[1], (60, 60)),
        (&[0, 1, 2], (60, 60)),
        // Each client draws its own mix of old and new sources.
        (&[2], (120, 0)),
        (&[4], (120, 0)),
        (&[6], (120, 0)),
    ] {
        let host = client(&mut network, bootstrap);
        wait_until_ready(&mut network, host, seconds(4));
        assert_eq!(old_and_new(&network, host), held, "{bootstrap:?}");
        network.with(host, |node, env| {
            (node.overlay).refresh_view(env, |source| Peer::Relay(source.clone()))
        });
        network.run_for(seconds(5));
        assert!(network.node(host).unwrap().overlay.is_view_confirmed());
        assert_eq!(old_and_new(&network, host), (60, 60), "{bootstrap:?}");
    }
}

#[test]
fn a_relay_that_goes_back_to_protocol_1_loses_its_profile_and_keeps_its_place() {
    let mut network = mixed(6, 1);
    network.start_relay(3, |env, all, host| node(env, all, Some(host), true));
    network.run_for(seconds(700));
    assert_eq!(old_and_new(&network, 1), (4, 2));
}

#[test]
fn at_floor_2_protocol_1_is_neither_listed_nor_read_nor_answered() {
    for (floor, answers) in [(1, 1), (2, 0)] {
        let (population, mut env) = (
            Population::new(1, 1).with_min_protocol(floor),
            Env::seeded(1),
        );
        let mut relay = lone_relay(&mut env, &population, usual());
        let list = Message::View(ViewMessage::Legacy(LegacyMessage::List { from: Tag(0) }));
        relay.handle_message(&mut env, &Peer::Client(ClientId(1)), list);
        assert_eq!(std::iter::from_fn(|| relay.poll_message()).count(), answers);
    }
    let mut network = mixed(8, 2);
    assert_eq!(old_and_new(&network, 1), (0, 4));
    let host = client(&mut network, &[0]);
    network.run_for(seconds(60));
    assert!(!network.node(host).unwrap().is_ready());
}
