use std::collections::BTreeSet;

use super::*;
use crate::path::pinned::{Kind, PinnedSet, Place};

/// Uses a circuit and closes it; gives its path.
fn use_once(net: &mut Net, client: usize, purpose: Purpose) -> Vec<usize> {
    let (tunnel, path) = net.tunnel(client, purpose);
    net.nodes[client].close_tunnel(tunnel);
    path
}

#[test]
fn one_guard_is_used_and_survives_a_restart() {
    let mut net = Net::new(30, 30);
    let client = net.add_client(OnionConfig::default());
    let guards: BTreeSet<usize> = (0..20)
        .map(|_| use_once(&mut net, client, Purpose::Overlay)[0])
        .collect();
    let stored = net.nodes[client].save_guards();
    let restarted = net.add_client(OnionConfig::default());
    assert!(
        net.nodes[restarted]
            .restore_guards(&stored[..stored.len() - 1])
            .is_err()
    );
    net.nodes[restarted].restore_guards(&stored).unwrap();
    assert_eq!(
        guards,
        [use_once(&mut net, restarted, Purpose::Overlay)[0]].into()
    );
}

/// The relays that stand at `place` in 60 circuits, each in an hour of its own.
fn relays_at(config: OnionConfig, purpose: Purpose, place: usize) -> BTreeSet<usize> {
    let mut net = Net::new(30, 30);
    let node = net.add_client(config);
    let hour = |_| {
        net.nodes[node]
            .owner
            .paths
            .age(net.env.now, Duration::from_secs(3600));
        let paths: Vec<_> = (0..3)
            .map(|_| use_once(&mut net, node, purpose.clone()))
            .collect();
        paths.into_iter().map(move |path| path[place])
    };
    (0..20).flat_map(hour).collect()
}

#[test]
fn second_hops_are_pinned_and_third_hops_only_by_the_setting() {
    let config = OnionConfig::default();
    assert_eq!(relays_at(config, Purpose::Overlay, 1).len(), 3);
    assert_eq!(relays_at(config, Purpose::Publish, 1).len(), 2);
    assert!(relays_at(config, Purpose::Publish, 2).len() > 15);
    let config = OnionConfig {
        pin_third_hops: true,
        ..config
    };
    assert!((3..=5).contains(&relays_at(config, Purpose::Publish, 2).len()));
    assert!(relays_at(config, Purpose::Overlay, 2).len() > 15);
}

/// Gets `errand` a circuit, which the relay at `place` then kills. Gives its path.
fn killed_at(
    net: &mut Net,
    node: usize,
    purpose: Purpose,
    errand: Errand,
    place: usize,
) -> Vec<usize> {
    let (tunnel, path) = net.tunnel_for(node, purpose, errand);
    let previous = net.peer(place.checked_sub(1).map_or(node, |before| path[before]));
    net.nodes[path[place]].peer_lost(&mut net.env, &previous);
    net.settle();
    assert!(!net.nodes[node].is_open(tunnel));
    path
}

#[test]
fn failures_change_the_middle_and_only_then_the_last_relay_with_the_guard() {
    let mut net = Net::new(60, 60);
    let client = net.add_client(OnionConfig::default());
    let errand = net.nodes[client].new_errand();
    let paths: Vec<_> = (0..18)
        .map(|_| killed_at(&mut net, client, Purpose::Overlay, errand, 0))
        .collect();
    let distinct = |paths: &[Vec<usize>], place: usize| {
        paths
            .iter()
            .map(|it| it[place])
            .collect::<BTreeSet<_>>()
            .len()
    };
    for draw in paths[..15].chunks(3) {
        assert_eq!([0, 1, 2].map(|place| distinct(draw, place)), [1, 3, 1]);
    }
    assert!(paths[3][0] != paths[0][0] && paths[3][2] != paths[0][2] && paths[6][0] == paths[0][0]);
    assert_eq!(distinct(&paths[12..], 2), 1, "the redraws are used up");
}

#[test]
fn a_call_that_a_guard_stalls_to_its_end_leaves_its_last_relay_to_the_next() {
    let mut net = Net::new(30, 30);
    let client = net.add_client(OnionConfig::default());
    let offered = std::rc::Rc::new(std::cell::RefCell::new(BTreeSet::new()));
    let seen = offered.clone();
    net.filter(move |_, to, message| match message {
        CircuitMessage::Offer(_, number, _) if number.next().is_none() => {
            seen.borrow_mut().insert(to);
            false
        }
        _ => true,
    });
    for _ in 0..2 {
        let tunnel = net.nodes[client]
            .open_tunnel(net.env.now, Purpose::Overlay)
            .unwrap();
        net.run_for(1);
        net.nodes[client].close_tunnel(tunnel);
        net.run_for(1);
    }
    assert_eq!(offered.borrow().len(), 1);
}

#[test]
fn no_failure_beyond_its_guard_shows_a_services_other_guard_at_once() {
    let mut net = Net::new(30, 30);
    let host = net.add_client(OnionConfig::default());
    let errand = net.nodes[host].new_errand();
    let guards: BTreeSet<usize> = (0..30)
        .map(|_| killed_at(&mut net, host, Purpose::Publish, errand, 2)[0])
        .collect();
    assert_eq!(guards.len(), 1);
}

#[test]
fn killing_for_days_moves_a_node_to_its_second_guard_and_no_further() {
    for purpose in [Purpose::Overlay, Purpose::Publish] {
        let mut net = Net::new(30, 30);
        let node = net.add_client(OnionConfig::default());
        let mut firsts = Vec::new();
        for _ in 0..50 {
            let errand = net.nodes[node].new_errand();
            firsts.push(killed_at(&mut net, node, purpose.clone(), errand, 0)[0]);
            net.run_for(60);
        }
        assert_eq!(firsts.iter().position(|it| *it != firsts[0]), Some(20));
        assert_eq!(firsts.iter().collect::<BTreeSet<_>>().len(), 2);
    }
}

#[test]
fn last_relays_that_die_wear_out_no_guard() {
    let mut net = Net::new(30, 30);
    let client = net.add_client(OnionConfig::default());
    let guard = use_once(&mut net, client, Purpose::Overlay)[0];
    for _ in 0..30 {
        let errand = net.nodes[client].new_errand();
        let last = killed_at(&mut net, client, Purpose::Overlay, errand, 2)[2];
        net.set_dead(&[last]);
        let (tunnel, path) = net.tunnel_for(client, Purpose::Overlay, errand);
        assert_ne!(path[2], last);
        net.nodes[client].close_tunnel(tunnel);
        net.set_dead(&[]);
        net.run_for(60);
    }
    assert_eq!(use_once(&mut net, client, Purpose::Overlay)[0], guard);
}

#[test]
fn the_gateways_that_a_service_lists_never_change_a_visitors_guard() {
    let mut net = Net::new(12, 12);
    let client = net.add_client(OnionConfig::default());
    let guard = use_once(&mut net, client, Purpose::Overlay)[0];
    for relay in net.view.clone() {
        let visit = Purpose::Visit(Gateway {
            relay,
            token: [0; 16],
        });
        assert_eq!(use_once(&mut net, client, visit)[0], guard);
    }
}

#[test]
fn a_dead_guard_is_passed_over_and_taken_back() {
    let mut net = Net::new(30, 30);
    let client = net.add_client(OnionConfig::default());
    let first = use_once(&mut net, client, Purpose::Overlay)[0];
    net.set_dead(&[first]);
    assert_ne!(use_once(&mut net, client, Purpose::Overlay)[0], first);
    net.run_for(5);
    net.set_dead(&[]);
    net.run_for(600);
    assert_eq!(use_once(&mut net, client, Purpose::Overlay)[0], first);
}

#[test]
fn our_own_outage_keeps_the_guard_and_bounds_the_set() {
    for outage in [20, 47, 1800] {
        let mut net = Net::new(30, 30);
        let client = net.add_client(OnionConfig::default());
        net.nodes[client].build_ahead(net.env.now);
        let first = use_once(&mut net, client, Purpose::Overlay)[0];
        net.run_for(1);
        net.set_dead(&[client]);
        net.run_for(20 + outage);
        net.set_dead(&[]);
        net.run_for(30);
        assert!(net.nodes[client].all_guards().len() <= MAX_PINNED);
        for _ in 0..5 {
            assert_eq!(
                use_once(&mut net, client, Purpose::Overlay)[0],
                first,
                "after {outage} s"
            );
        }
    }
}

#[test]
fn a_long_run_of_dead_guards_passes_for_an_outage_only_once() {
    let mut net = Net::new(30, 30);
    let client = net.add_client(OnionConfig::default());
    net.set_dead(&Vec::from_iter(0..30));
    let now = net.env.now;
    let tunnel = net.nodes[client]
        .open_tunnel(now, Purpose::Overlay)
        .unwrap();
    net.run_for(30);
    let guards = net.nodes[client].all_guards();
    let dead = guards[..8].iter().cloned();
    net.set_dead(&Vec::from_iter(
        dead.map(|guard| net.number(&Peer::Relay(guard))),
    ));
    net.run_for(240);
    assert!(net.nodes[client].circuit_of(tunnel).is_some());
}

fn pick(set: &mut PinnedSet, net: &mut Net) -> Id {
    let anywhere = Place {
        eligible: &|_| true,
        fits: &|_| true,
        guard: None,
        rather_not: &[],
    };
    set.pick(&mut net.env, &net.view, &anywhere).unwrap().id()
}

/// The members that are tried while each falls silent, after it has `served` or before.
fn tried(kind: Kind, served: bool, leave_view: bool) -> usize {
    let (mut net, mut set) = (Net::new(60, 60), PinnedSet::new(kind));
    let mut tried = BTreeSet::new();
    for _ in 0..if leave_view { 40 } else { 200 } {
        let id = pick(&mut set, &mut net);
        if tried.insert(id) && served {
            set.served(id);
        }
        set.missed(net.env.now, id, None);
        net.view.retain(|it| !leave_view || it.id() != id);
        assert!(set.members.len() <= MAX_PINNED);
    }
    tried.len()
}

#[test]
fn one_relay_stands_in_for_silent_members_that_are_still_in_the_view() {
    assert_eq!(tried(Kind::Guards, true, false), 3);
    assert_eq!(tried(Kind::SecondHops, true, false), 3);
    assert_eq!(tried(Kind::Guards, true, true), 40);
}

#[test]
fn second_hops_that_never_answer_give_up_their_places_and_such_guards_do_not() {
    assert_eq!(tried(Kind::Guards, false, false), MAX_PINNED);
    assert!(tried(Kind::SecondHops, false, false) > 20);
}

#[test]
fn a_guard_that_left_the_view_is_dropped_unless_it_answers() {
    let (mut net, mut set) = (Net::new(30, 30), PinnedSet::new(Kind::Guards));
    let ids = |set: &PinnedSet| {
        set.members
            .iter()
            .map(|it| it.contact.id())
            .collect::<Vec<_>>()
    };
    let answering = pick(&mut set, &mut net);
    let gone = ids(&set)[1];
    net.view
        .retain(|relay| ![answering, gone].contains(&relay.id()));
    set.served(answering);
    for _ in 0..2 {
        assert!(ids(&set).starts_with(&[answering, gone]));
        assert_eq!(pick(&mut set, &mut net), answering);
        set.served(answering);
        set.age(3600);
    }
    assert!(ids(&set).len() == 2 && ids(&set)[0] == answering && ids(&set)[1] != gone);
}
