//! Membership alone on the virtual network: joins, outages, partitions, queries and liars.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use orthant_overlay::membership::{
    JoinMethod, Membership, MembershipConfig, MembershipEvent, QueryOptions, Recovery,
};
use orthant_routing::{
    Env, HopOptions, Id, MixedSelection, Profile, RouteState, Selection, Table, Time,
};
use orthant_sim::{Population, Progress, Reach, SimNode, Simulation};
use orthant_wire::membership::{Digest, MembershipMessage};
use orthant_wire::{Codec, Contact, Message, Peer};

type Lie = Box<dyn Fn(&Peer, &mut MembershipMessage)>;

struct Relay {
    membership: Membership,
    /// Alters what the relay sends.
    lie: Option<Lie>,
}

impl SimNode for Relay {
    type Event = MembershipEvent;

    fn join(&mut self, env: &mut Env, bootstrap: Vec<Contact>) {
        self.membership.join(env, bootstrap);
    }

    fn is_ready(&self) -> bool {
        self.membership.is_ready()
    }

    fn handle_message(&mut self, env: &mut Env, from: &Peer, message: Message) {
        if let Message::Membership(message) = message {
            self.membership.handle_message(env, from, message);
        }
    }

    fn peer_unresponsive(&mut self, env: &mut Env, peer: &Peer) {
        self.membership.peer_unresponsive(env, peer);
    }

    fn handle_timeout(&mut self, env: &mut Env) {
        self.membership.handle_timeout(env);
    }

    fn poll_timeout(&self) -> Option<Time> {
        self.membership.poll_timeout()
    }

    fn poll_message(&mut self) -> Option<(Peer, Message)> {
        let (to, mut message) = self.membership.poll_message()?;
        self.lie.iter().for_each(|lie| lie(&to, &mut message));
        Some((to, Message::Membership(message)))
    }

    fn poll_event(&mut self) -> Option<MembershipEvent> {
        self.membership.poll_event()
    }
}

type Network = Simulation<Relay>;

fn usual() -> MembershipConfig {
    MembershipConfig::for_profile(Profile::Default)
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn relay(config: MembershipConfig) -> impl Fn(&mut Env, &Population, usize) -> Relay {
    move |env, population, host| Relay {
        membership: Membership::new(
            env,
            config.clone(),
            population.network().clone(),
            population.contact(host).clone(),
        ),
        lie: None,
    }
}

fn build(nodes: usize, config: MembershipConfig) -> Network {
    Simulation::build(
        Population::new(nodes, 1),
        &mut Progress::default(),
        relay(config),
    )
}

fn membership(network: &Network, host: usize) -> &Membership {
    &network.node(host).unwrap().membership
}

fn peer_count(network: &Network, host: usize) -> usize {
    membership(network, host).peers().count()
}

/// How many of 300 routes between running relays do not arrive, hop by hop through their tables.
fn lost_routes(network: &Network) -> usize {
    let (ids, mut env) = (network.population().ids(), Env::seeded(0));
    let options = HopOptions {
        exact: true,
        ..HopOptions::default()
    };
    let is_lost = |&(from, to): &(usize, usize)| {
        let mut state = RouteState::new(ids[from]);
        let next = |&at: &usize| {
            network.host_of(
                &network
                    .node(at)?
                    .membership
                    .next_hop(&mut env, &ids[to], &mut state, &options)?
                    .id(),
            )
        };
        std::iter::successors(Some(from), next).take(33).last() != Some(to)
    };
    network
        .population()
        .pairs(&network.alive(), 300)
        .into_iter()
        .filter(is_lost)
        .count()
}

fn query(network: &mut Network, host: usize, target: Id, options: QueryOptions) -> Vec<Id> {
    network.with(host, |relay, env| {
        relay.membership.query(env, target, options)
    });
    network.run_for(seconds(10));
    let found = network
        .take_events()
        .into_iter()
        .find_map(|(_, _, event)| match event {
            MembershipEvent::QueryDone { nearest, .. } => Some(nearest),
            _ => None,
        });
    found
        .expect("the query ends")
        .iter()
        .map(Contact::id)
        .collect()
}

fn truly_nearest(network: &Network, target: &Id, count: usize) -> Vec<Id> {
    let mut ids: Vec<Id> = network
        .nodes()
        .map(|(_, relay)| relay.membership.own().id())
        .collect();
    ids.sort_by(|a, b| a.distance(target).total_cmp(&b.distance(target)));
    ids.truncate(count);
    ids
}

#[test]
fn relays_that_start_together_all_know_each_other_within_a_few_round_trips() {
    for nodes in [1, 2, 3, 12] {
        let mut network = Network::new(Population::new(nodes, 1));
        (0..nodes).for_each(|host| network.start_relay(host, relay(usual())));
        network.run_for(seconds(2));
        for host in 0..nodes {
            assert!(membership(&network, host).is_ready());
            assert_eq!(peer_count(&network, host), nodes - 1);
        }
    }
}

#[test]
fn both_joins_build_a_network_that_routes_and_every_message_survives_its_encoding() {
    for (profile, join) in [
        (Profile::Default, JoinMethod::Search),
        (Profile::Default, JoinMethod::Route),
        (Profile::Thesis, JoinMethod::Route),
    ] {
        let config = MembershipConfig {
            join,
            ..MembershipConfig::for_profile(profile)
        };
        let mut network = build(80, config.clone());
        network.set_tap(Some(Box::new(|_, _, _, message| {
            assert_eq!(Message::decode(&message.encode()).as_ref(), Ok(message))
        })));
        let late = network.add_host();
        network.start_relay(late, relay(config));
        network.run_for(seconds(8));
        assert!(peer_count(&network, late) >= 20, "{profile:?} {join:?}");
        assert!(lost_routes(&network) <= 3, "{profile:?} {join:?}");
    }
}

#[test]
fn relays_that_join_by_search_dial_no_one_for_a_route_join() {
    let mut network = build(12, usual());
    let late = network.add_host();
    let by_route = MembershipConfig {
        join: JoinMethod::Route,
        ..usual()
    };
    let (joins, replies) = (Rc::new(RefCell::new(0)), Rc::new(RefCell::new(0)));
    let counts = (joins.clone(), replies.clone());
    network.set_tap(Some(Box::new(move |_, _, _, message| match message {
        Message::Membership(MembershipMessage::Join(_)) => *counts.0.borrow_mut() += 1,
        Message::Membership(MembershipMessage::JoinReply { .. }) => *counts.1.borrow_mut() += 1,
        _ => {}
    })));
    network.start_relay(late, relay(by_route));
    network.run_for(seconds(8));
    assert!(*joins.borrow() > 0);
    assert_eq!(*replies.borrow(), 0);
}

#[test]
fn a_relay_waits_for_a_bootstrap_peer_that_starts_late_behind_a_dead_one() {
    let mut network = Network::new(Population::new(3, 1));
    let bootstrap = [0, 1]
        .map(|host| network.population().contact(host).clone())
        .to_vec();
    network.start(2, Reach::Public, relay(usual()));
    network.with(2, |relay, env| relay.join(env, bootstrap));
    network.run_for(seconds(300));
    assert!(!membership(&network, 2).is_ready());
    network.start_relay(1, relay(usual()));
    network.run_for(seconds(12));
    assert!(membership(&network, 2).is_ready());
}

#[test]
fn a_relay_outlasts_its_own_outage_and_the_loss_of_its_bootstrap_peer() {
    let mut network = build(12, usual());
    network.set_side(1, 1);
    network.kill(0);
    network.run_for(seconds(1800));
    assert_eq!((peer_count(&network, 1), peer_count(&network, 2)), (0, 9));
    let events = network
        .take_events()
        .into_iter()
        .filter(|(_, host, _)| *host == 1);
    assert!(
        events
            .map(|(_, _, event)| event)
            .eq([MembershipEvent::Isolated]),
        "it has blamed a peer"
    );
    network.set_side(1, 0);
    network.run_for(seconds(20));
    assert_eq!((peer_count(&network, 1), peer_count(&network, 2)), (10, 10));
    assert!(
        network
            .take_events()
            .iter()
            .any(|(_, host, event)| *host == 1 && *event == MembershipEvent::Joined)
    );
}

#[test]
fn a_frozen_relay_is_back_soon_after_it_wakes() {
    let mut network = build(12, usual());
    let frozen = network.kill(5).unwrap();
    network.run_for(seconds(600));
    network.start(5, Reach::Public, |_, _, _| frozen);
    network.run_for(seconds(3));
    assert!((0..12).all(|host| peer_count(&network, host) == 11));
}

#[test]
fn a_restarted_relay_joins_from_remembered_peers() {
    let mut network = build(12, usual());
    let remembered = network
        .kill(5)
        .unwrap()
        .membership
        .peers()
        .take(3)
        .cloned()
        .collect();
    let gone = network.add_host();
    let bootstrap = vec![network.population().contact(gone).clone()];
    network.start(5, Reach::Public, relay(usual()));
    network.with(5, |relay, env| {
        relay.membership.remember(env, remembered);
        relay.join(env, bootstrap);
    });
    network.run_for(seconds(3));
    assert!(membership(&network, 5).is_ready());
    assert_eq!(peer_count(&network, 5), 11);
}

/// Cuts the network in two for `span`. Returns how many seconds after that no route is lost any more.
fn seconds_to_heal(nodes: usize, config: MembershipConfig, span: Duration) -> Option<u64> {
    let mut network = build(nodes, config);
    (0..nodes).for_each(|host| network.set_side(host, host as u8 % 2));
    for _ in 0..60 {
        network.run_for(span / 60);
        network.take_events();
    }
    for host in 0..nodes {
        let mut peers = membership(&network, host).peers();
        assert!(peers.all(|peer| network.host_of(&peer.id()).unwrap() % 2 == host % 2));
    }
    (0..nodes).for_each(|host| network.set_side(host, 0));
    (5..=120).step_by(5).find(|_| {
        network.run_for(seconds(5));
        lost_routes(&network) == 0
    })
}

#[test]
fn a_network_cut_in_two_for_an_hour_becomes_one_again() {
    assert!(seconds_to_heal(60, usual(), seconds(3600)).is_some());
    let without_recovery = MembershipConfig {
        recovery_interval: None,
        ..usual()
    };
    assert_eq!(seconds_to_heal(60, without_recovery, seconds(120)), None);
}

#[test]
#[ignore = "takes a minute; gives a figure of docs/resilience.md"]
fn a_large_network_cut_in_two_for_an_hour_becomes_one_again() {
    let taken = seconds_to_heal(1000, usual(), seconds(3600)).expect("it heals in two minutes");
    println!("no route is lost {taken} s after the cut ends");
}

#[test]
fn a_leaving_relay_is_dropped_at_once_and_a_dead_one_soon() {
    let mut network = build(12, usual());
    network.with(3, |relay, env| relay.membership.leave(env));
    network.kill(4);
    network.run_for(Duration::from_millis(200));
    assert!(
        membership(&network, 0)
            .peer(&network.population().ids()[3])
            .is_none()
    );
    network.run_for(seconds(20));
    let removed = network
        .take_events()
        .into_iter()
        .filter(|(_, _, event)| matches!(event, MembershipEvent::PeerRemoved(_)));
    assert_eq!(removed.count(), 2 * 10);
}

#[test]
fn tables_hold_under_loss() {
    let mut network = build(60, usual());
    let before: usize = (0..60).map(|host| peer_count(&network, host)).sum();
    network.set_loss(0.05);
    network.run_for(seconds(300));
    let after: usize = (0..60).map(|host| peer_count(&network, host)).sum();
    assert!(after * 100 >= before * 95, "{after} of {before}");
    assert_eq!(lost_routes(&network), 0);
}

#[test]
fn a_relay_behind_nat_learns_so_and_enters_no_table() {
    let mut network = build(12, usual());
    let hidden = network.add_host();
    let bootstrap = vec![network.population().contact(0).clone()];
    network.start(hidden, Reach::BehindNat, relay(usual()));
    network.with(hidden, |relay, env| relay.join(env, bootstrap));
    network.run_for(seconds(60));
    assert_eq!(membership(&network, hidden).is_reachable(), Some(false));
    assert_eq!(membership(&network, 1).is_reachable(), Some(true));
    assert!((0..12).all(|host| peer_count(&network, host) == 11));
}

#[test]
fn every_kind_of_query_finds_the_nearest_relays() {
    let mut network = build(150, usual());
    let key = Id::from_u128(0x1234_5678 << 96);
    let nearest = truly_nearest(&network, &key, 8);
    for profile in [Profile::Default, Profile::Thesis] {
        let search = QueryOptions::search(profile, 8);
        assert_eq!(
            query(&mut network, 0, key, QueryOptions::lookup(profile)),
            nearest[..1]
        );
        assert_eq!(
            query(&mut network, 0, nearest[3], QueryOptions::lookup(profile)),
            nearest[3..4]
        );
        assert_eq!(query(&mut network, 0, key, search), nearest);
        assert_eq!(
            query(
                &mut network,
                0,
                key,
                QueryOptions {
                    secure: true,
                    ..search
                }
            ),
            nearest
        );
        let others = truly_nearest(&network, &nearest[0], 9).split_off(1);
        assert_eq!(
            query(
                &mut network,
                0,
                nearest[0],
                QueryOptions {
                    ignore_exact: true,
                    ..search
                }
            ),
            others
        );
    }
}

#[test]
fn disjoint_branches_ask_no_relay_twice() {
    let mut network = build(
        150,
        MembershipConfig {
            recovery_interval: None,
            ..usual()
        },
    );
    let key = Id::from_u128(7 << 124);
    let asked = Rc::new(RefCell::new(BTreeMap::<usize, usize>::new()));
    let seen = asked.clone();
    network.set_tap(Some(Box::new(move |_, _, to, message| {
        if matches!(message, Message::Membership(MembershipMessage::Find(_))) {
            *seen.borrow_mut().entry(to).or_default() += 1;
        }
    })));
    let mut asked_by = |branches| {
        let found = query(
            &mut network,
            0,
            key,
            QueryOptions {
                branches,
                ..QueryOptions::search(Profile::Default, 4)
            },
        );
        assert_eq!(found, truly_nearest(&network, &key, 4));
        assert!(asked.borrow().values().all(|&times| times == 1));
        asked.take().len()
    };
    assert!(asked_by(3) >= 2 * asked_by(1));
}

#[test]
fn forged_and_private_contacts_are_neither_dialled_nor_passed_on() {
    let mut network = build(12, usual());
    let [forged, private, sound] = [(); 3].map(|()| network.add_host());
    for host in [forged, private, sound] {
        network.start(host, Reach::Public, relay(usual()));
    }
    let population = network.population().clone();
    let bait = [
        Contact::new(population.contact(forged).body().clone(), [1; 64]),
        population.network().sign_contact(
            &population.identity(private),
            2,
            vec![([10, 0, 0, 1], 4000).into()],
        ),
        population.contact(sound).clone(),
    ];
    let dialled = Rc::new(RefCell::new(BTreeSet::new()));
    let seen = dialled.clone();
    network.set_tap(Some(Box::new(move |_, _, to, _| {
        seen.borrow_mut().extend([to])
    })));
    for contact in bait {
        let key = contact.id();
        let lie: Lie = Box::new(move |_, message| match message {
            MembershipMessage::Found(found) => found.contacts = vec![contact.clone()],
            MembershipMessage::PeerList(peers) => peers.push(Digest::of(&contact.id())),
            MembershipMessage::Contacts { contacts, .. } => *contacts = vec![contact.clone()],
            _ => {}
        });
        network.with(1, |relay, _| relay.lie = Some(lie));
        network.with(0, |relay, env| {
            relay.membership.recover(env, Recovery::Full)
        });
        query(
            &mut network,
            0,
            key,
            QueryOptions::search(Profile::Default, 12),
        );
    }
    assert_eq!(
        [forged, private, sound].map(|host| dialled.borrow().contains(&host)),
        [false, false, true]
    );
}

#[test]
fn made_up_digests_do_not_crowd_out_real_neighbours() {
    // No one calls the joiner, and its search is short, so only its recovery can find its neighbours.
    let mut config = MembershipConfig {
        adopt_callers: false,
        recovery_interval: None,
        ..usual()
    };
    let mut network = build(150, config.clone());
    config.join_search = QueryOptions {
        count: 1,
        parallelism: 1,
        per_answer: 4,
        width: 4,
        ..config.join_search
    };
    let joiner = network.add_host();
    let own = network.population().ids()[joiner];
    let liar = network
        .host_of(&truly_nearest(&network, &own, 1)[0])
        .unwrap();
    let lie: Lie = Box::new(move |_, message| {
        if let MembershipMessage::PeerList(peers) = message {
            let near = |seed| {
                let step = Id::random(&mut Env::seeded(seed).rng)
                    .coordinates()
                    .map(|axis| axis.cast_signed() >> 10);
                Digest::of(&Id::from_coordinates(std::array::from_fn(|axis| {
                    own.coordinates()[axis].wrapping_add_signed(step[axis])
                })))
            };
            *peers = (0..160).map(near).collect();
        }
    });
    network.with(liar, |relay, _| relay.lie = Some(lie));
    network.start_relay(joiner, relay(config));
    network.run_for(seconds(10));
    let neighbours: Vec<Id> = membership(&network, joiner)
        .neighbours()
        .map(Contact::id)
        .collect();
    let found = truly_nearest(&network, &own, 25)
        .iter()
        .filter(|id| neighbours.contains(id))
        .count();
    assert!(found >= 22, "{found} of the 24 nearest");
}

#[test]
fn mixed_selection_fills_the_tables_with_faster_peers() {
    let mean_latency = |selection| {
        let mut config = usual();
        config.routing.selection = selection;
        let mut network = build(120, config);
        network.run_for(seconds(240));
        let to_peers = |(host, relay): (usize, &Relay)| -> Vec<Duration> {
            let peers = relay
                .membership
                .table(Table::Regular)
                .filter_map(|peer| network.host_of(&peer.id()));
            peers
                .map(|peer| network.population().latency(host, peer))
                .collect()
        };
        let latencies: Vec<Duration> = network.nodes().flat_map(to_peers).collect();
        latencies.iter().sum::<Duration>() / latencies.len() as u32
    };
    let [mixed, plain] = [
        Selection::Mixed(MixedSelection::default()),
        Selection::Liveness,
    ]
    .map(mean_latency);
    assert!(mixed < plain.mul_f64(0.9), "{mixed:?} against {plain:?}");
}

#[test]
fn a_secure_candidate_enters_only_if_it_answers() {
    let mut network = build(3, usual());
    let [dead, alive] = [(); 2].map(|()| network.add_host());
    network.start(alive, Reach::Public, relay(usual()));
    for host in [dead, alive] {
        let contact = network.population().contact(host).clone();
        network.with(0, |relay, env| relay.membership.offer_secure(env, contact));
        network.run_for(seconds(3));
    }
    assert!(
        membership(&network, 0)
            .table(Table::Secure)
            .eq([network.population().contact(alive)])
    );
}
