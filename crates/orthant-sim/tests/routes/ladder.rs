//! What each rung of the retry ladder does to a path, and queries that are held to the secure tables.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use orthant_overlay::membership::QueryOptions;
use orthant_overlay::{Privacy, RouteSpec};
use orthant_routing::{Id, Profile, Table};
use orthant_wire::Message;
use orthant_wire::membership::MembershipMessage;

use crate::support::*;

const NODES: usize = 200;

/// A network whose views are whole, so that its secure tables no longer change.
fn settled() -> Network {
    let mut config = usual();
    config.view.bytes_per_second *= 1000;
    config.view.greetings_per_second *= 1000;
    config.view.round = seconds(2);
    let mut network = build(NODES, config);
    network.run_for(seconds(30));
    network
}

/// The secure peers and neighbours of `host`.
fn trusted(network: &Network, host: usize) -> BTreeSet<Id> {
    let tables = network.node(host).unwrap().membership().unwrap();
    let peers = tables.table(Table::Secure).chain(tables.neighbours());
    peers.map(|peer| peer.id()).collect()
}

/// Opens a route from every relay, to another if `exact` and else to a key, and returns their paths.
fn paths(network: &mut Network, attempt: u8, exact: bool) -> Vec<Vec<usize>> {
    let (seen, mut rng) = (watch(network), network.population().rng("keys", 0));
    for from in 0..NODES {
        let key = if exact {
            id(network, (from + NODES / 2) % NODES)
        } else {
            Id::random(&mut rng)
        };
        let target = spec(key, Privacy::Open);
        open(
            network,
            from,
            RouteSpec {
                attempt,
                exact,
                ..target
            },
            &[from as u8],
        );
    }
    assert_eq!(deliveries(network, seconds(2)).len(), NODES);
    (0..NODES)
        .map(|from| path(&seen.borrow(), &[from as u8]))
        .collect()
}

#[test]
fn each_rung_changes_the_path_in_its_own_way() {
    let mut network = settled();
    let [plain, secure, skip, detour] =
        [0, 1, 2, 3].map(|attempt| paths(&mut network, attempt, true));

    // A target that is the sender's own peer is reached directly, whatever its table.
    let regular_hops = |paths: &[Vec<usize>]| {
        let hops = paths
            .iter()
            .filter(|path| path.len() > 2)
            .flat_map(|path| path.windows(2));
        hops.filter(|hop| !trusted(&network, hop[0]).contains(&id(&network, hop[1])))
            .count()
    };
    assert!(regular_hops(&plain) > 10);
    assert!(regular_hops(&secure) + regular_hops(&skip) <= 2);

    let routed = || (0..NODES).filter(|&from| plain[from].len() > 2);
    let forked = routed().filter(|&from| {
        BTreeSet::from([&plain, &secure, &skip].map(|paths| paths[from][1])).len() == 3
    });
    assert!(forked.count() * 10 >= routed().count() * 9);

    // Paths to relays are too short here: the first hop is forked, and the target is never passed over.
    let mut changed_by_repeating = |attempt| {
        let [once, again] = [(); 2].map(|()| paths(&mut network, attempt, false));
        once.iter()
            .zip(again)
            .filter(|(once, again)| *once != again)
            .count()
    };
    assert!(changed_by_repeating(1) <= 2);
    assert!(changed_by_repeating(2) > 10);

    let length = |paths: &[Vec<usize>]| paths.iter().map(Vec::len).sum::<usize>();
    assert!(length(&detour) > length(&secure) + NODES);
}

#[test]
fn a_secure_query_is_told_of_no_regular_peer() {
    let mut network = settled();
    let mut regular_peers_named = |secure| {
        let before: Vec<_> = (0..NODES).map(|host| trusted(&network, host)).collect();
        let named = Rc::new(RefCell::new(Vec::new()));
        let seen = Rc::clone(&named);
        network.set_tap(Some(Box::new(move |_, from, _, message| {
            if let Message::Membership(MembershipMessage::Found(found)) = message {
                let peers = found.contacts.iter().map(|peer| (from, peer.id()));
                seen.borrow_mut().extend(peers);
            }
        })));
        for host in 0..20 {
            let options = QueryOptions {
                secure,
                ..QueryOptions::search(Profile::Default, 16)
            };
            let key = id(&network, host + 100);
            network.with(host, |node, env| node.query(env, key, options));
        }
        network.run_for(seconds(3));
        // A relay may have taken a peer into those tables while the queries ran.
        let is_regular = |(from, peer): &(usize, Id)| {
            !before[*from].contains(peer) && !trusted(&network, *from).contains(peer)
        };
        named.take().into_iter().filter(is_regular).count()
    };
    assert_eq!(regular_peers_named(true), 0);
    assert!(regular_peers_named(false) > 20);
}
