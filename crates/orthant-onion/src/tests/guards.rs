use std::collections::BTreeSet;

use super::*;
use crate::pinned::{DISTRUST_AT, FAILURE_WEIGHT, SERVICE_FAILURES};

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

#[test]
fn a_service_keeps_to_four_second_hops_only_while_they_are_pinned() {
    for (pin_second_hops, expected) in [(true, 1..=4), (false, 10..=30)] {
        let mut net = Net::new(30, 30);
        let host = net.add_client(OnionConfig {
            pin_second_hops,
            ..OnionConfig::default()
        });
        let seconds: BTreeSet<usize> = (0..40)
            .map(|_| use_once(&mut net, host, Purpose::Publish)[1])
            .collect();
        assert!(expected.contains(&seconds.len()), "{seconds:?}");
    }
}

#[test]
fn a_guard_that_kills_circuits_is_dropped_only_while_path_bias_is_tracked() {
    for track_path_bias in [true, false] {
        let mut net = Net::new(30, 30);
        let client = net.add_client(OnionConfig {
            track_path_bias,
            ..OnionConfig::default()
        });
        let hostile = use_once(&mut net, client, Purpose::Overlay)[0];
        let mut kills = 0;
        while kills < 20 && net.tunnel(client, Purpose::Overlay).1[0] == hostile {
            let owner = net.peer(client);
            net.nodes[hostile].peer_lost(&mut net.env, &owner);
            net.settle();
            kills += 1;
        }
        assert_eq!(
            kills,
            if track_path_bias {
                DISTRUST_AT / FAILURE_WEIGHT
            } else {
                20
            }
        );
    }
}

/// Opens a circuit for a service, which the relay at `place` kills if it is `hostile`. Gives its guard.
fn publish_past(net: &mut Net, host: usize, place: usize, hostile: &[usize]) -> usize {
    let (tunnel, path) = net.tunnel(host, Purpose::Publish);
    if hostile.contains(&path[place]) {
        let previous = net.peer(place.checked_sub(1).map_or(host, |before| path[before]));
        net.nodes[path[place]].peer_lost(&mut net.env, &previous);
        net.settle();
        assert!(!net.nodes[host].is_open(tunnel));
    }
    net.nodes[host].close_tunnel(tunnel);
    path[0]
}

#[test]
fn hostile_second_hops_cannot_wear_out_a_services_guard() {
    let mut net = Net::new(30, 30);
    let host = net.add_client(OnionConfig::default());
    let seconds: BTreeSet<usize> = (0..20)
        .map(|_| use_once(&mut net, host, Purpose::Publish)[1])
        .collect();
    let hostile: Vec<usize> = seconds.into_iter().take(2).collect();
    let guards: BTreeSet<usize> = (0..200)
        .map(|_| publish_past(&mut net, host, 1, &hostile))
        .collect();
    assert_eq!(guards.len(), 1);
}

#[test]
fn a_service_leaves_a_guard_that_kills_every_circuit() {
    let mut net = Net::new(30, 30);
    let host = net.add_client(OnionConfig::default());
    let hostile = use_once(&mut net, host, Purpose::Publish)[0];
    let kills = (0..100).take_while(|_| publish_past(&mut net, host, 0, &[hostile]) == hostile);
    assert_eq!(kills.count(), usize::from(SERVICE_FAILURES));
}

#[test]
fn spares_that_last_pay_for_spares_that_died_and_for_nothing_else() {
    let mut net = Net::new(5, 5);
    let mut paths = Paths::new(Time::ZERO, OnionConfig::default(), &net.network, None);
    let guard = paths
        .choose(&mut net.env, &net.view, Wish::default())
        .unwrap()[0]
        .id();
    let trusted = paths.kills_tolerated(guard);
    paths.judge_guard(guard, false, false);
    paths.judge_spare(guard, false);
    for _ in 0..10 {
        paths.judge_spare(guard, true);
    }
    assert_eq!(paths.kills_tolerated(guard), trusted - 1);
}

#[test]
fn a_service_stays_with_a_guard_that_the_nodes_other_circuits_have_left() {
    let mut net = Net::new(30, 30);
    let mut paths = Paths::new(Time::ZERO, OnionConfig::default(), &net.network, None);
    let mut guard_of = |paths: &mut Paths, for_service| {
        let wish = Wish {
            for_service,
            ..Wish::default()
        };
        paths.choose(&mut net.env, &net.view, wish).unwrap()[0].id()
    };
    let first = guard_of(&mut paths, true);
    while !paths.judge_guard(first, false, false) {}
    for hour in 1..=24 * 30 {
        paths.note_uptime(Time::ZERO + Duration::from_secs(hour * 3600));
    }
    assert_ne!(guard_of(&mut paths, false), first);
    assert_eq!(guard_of(&mut paths, true), first);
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

#[test]
fn dead_second_hops_give_up_their_places_and_dead_guards_do_not() {
    use crate::pinned::{Kind, MAX_PINNED, PinnedSet};
    let mut net = Net::new(30, 30);
    for (kind, expected) in [
        (Kind::Guards, MAX_PINNED..=MAX_PINNED),
        (Kind::SecondHops, 20..=30),
    ] {
        let (mut set, mut tried) = (PinnedSet::new(kind), BTreeSet::new());
        for _ in 0..200 {
            let relay = set
                .pick(&mut net.env, &net.view, true, &|_| true, &|_| true)
                .unwrap();
            set.missed(net.env.now, relay.id());
            tried.insert(relay.id());
            assert!(set.members.len() <= MAX_PINNED);
        }
        assert!(expected.contains(&tried.len()), "{}", tried.len());
    }
}

#[test]
fn a_guard_that_left_the_view_is_dropped_unless_it_answers() {
    use crate::pinned::{Kind, PinnedSet};
    let mut net = Net::new(30, 30);
    let mut set = PinnedSet::new(Kind::Guards);
    let ids = |set: &PinnedSet| set.usable().map(Contact::id).collect::<Vec<_>>();
    set.pick(&mut net.env, &net.view, false, &|_| true, &|_| true);
    let [answering, gone, listed] = ids(&set)[..] else {
        panic!("not three guards")
    };
    net.view
        .retain(|relay| ![answering, gone].contains(&relay.id()));
    for _ in 0..2 {
        assert_eq!(ids(&set), [answering, gone, listed]);
        set.pick(&mut net.env, &net.view, false, &|_| true, &|_| true);
        set.answered(answering);
        set.age(3600);
    }
    assert_eq!(ids(&set), [answering, listed]);
}

#[test]
fn wearing_out_guards_for_a_month_reaches_only_three() {
    for hours_between in [1, 24 * 8] {
        let mut net = Net::new(30, 30);
        let mut paths = Paths::new(Time::ZERO, OnionConfig::default(), &net.network, None);
        let mut used = BTreeSet::new();
        for hour in 0..24 * 30 {
            paths.note_uptime(Time::ZERO + Duration::from_secs(hour * 3600));
            if hour % hours_between == 0 {
                let path = paths.choose(&mut net.env, &net.view, Wish::default());
                let guard = path.unwrap()[0].id();
                used.insert(guard);
                let failures = (1..=20).find(|_| paths.judge_guard(guard, false, false));
                assert_eq!(failures, Some(DISTRUST_AT / FAILURE_WEIGHT));
            }
        }
        assert_eq!(used.len(), 3);
    }
}
