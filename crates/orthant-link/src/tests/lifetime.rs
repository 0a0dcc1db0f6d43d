//! Silence, restarts, new keys, idleness and jumps of the clock.

use orthant_wire::Peer;

use super::net::*;
use crate::keepalive::{IDLE_TIMEOUT, KEEPALIVE, KEEPALIVE_FOR, RELAY_IDLE_TIMEOUT};
use crate::key_set::{LIFETIME, MAX_CELLS, REKEY_AFTER_CELLS};
use crate::{Class, DropCause, LinkEvent};

#[test]
fn a_silent_peer_is_reported_within_about_a_second_and_may_return() {
    for (mut net, class) in [
        (Net::pair(1), DATA),
        (Net::linked(1), DATA),
        (Net::linked(1), Class::Control),
    ] {
        net.wire.set_down(1, true);
        let silent = LinkEvent::Unresponsive(net.peer(1));
        for round in 1..=2 {
            net.send_to(0, &net.peer(1), b"anyone?", class);
            net.run(ms(800));
            // A later message joins a dial that is already failing, and may be reported sooner.
            assert!(round > 1 || net.events(0).is_empty());
            net.run(ms(200));
            assert_eq!(net.events(0), vec![silent.clone(); round]);
        }
        net.wire.set_down(1, false);
        net.send(0, 1, b"back");
        net.run(secs(2));
        assert_eq!(net.nodes[1].inbox.last().unwrap().1, b"back");
    }
}

#[test]
fn a_peer_that_dies_in_mid_stream_is_reported() {
    let mut net = Net::linked(2);
    net.stream(0, &net.peer(1), 0..100, ms(10));
    net.wire.set_down(1, true);
    net.stream(0, &net.peer(1), 0..120, ms(10));
    assert_eq!(net.events(0), [LinkEvent::Unresponsive(net.peer(1))]);
}

#[test]
fn a_dial_that_fails_leaves_nothing_behind() {
    let mut net = Net::pair(3);
    net.wire.set_down(1, true);
    net.stream(0, &net.peer(1), 0..3, secs(1));
    net.run(secs(10));
    let links = &net.nodes[0].links;
    assert_eq!(
        (
            net.links(0),
            links.poll_timeout(),
            links.waiting_pool.in_use()
        ),
        (0, None, 0)
    );
    assert!(links.table.by_index.is_empty());
    assert_eq!(net.drops(0, DropCause::Unreachable), 3);
}

#[test]
fn answered_control_messages_need_no_pings_and_a_stream_needs_few() {
    let mut net = Net::linked(4);
    net.wakes = 0;
    for _ in 0..10 {
        net.send_to(0, &net.peer(1), b"ask", Class::Control);
        net.run(LATENCY);
        net.send_to(1, &net.peer(0), b"answer", Class::Control);
        net.run(secs(10));
    }
    assert_eq!((net.capture().len(), net.wakes), (20, 0));

    net.clear_capture();
    net.stream(0, &net.peer(1), 0..1000, ms(1));
    assert!(net.capture().len() <= 1000 + 2 * 5 && net.wakes <= 5);
}

#[test]
fn a_restarted_relay_gets_what_was_sent_to_its_old_key_set() {
    for dials_first in [false, true] {
        let mut net = Net::linked(5);
        net.restart(1);
        net.stream(0, &net.peer(1), 0..5, ms(10));
        if dials_first {
            net.send(1, 0, b"I am back");
        }
        net.run(ms(500));
        assert_eq!(net.numbers(1), [0, 1, 2, 3, 4]);
        assert_eq!(net.events(0), []);
    }
}

#[test]
fn a_client_learns_that_its_relay_has_forgotten_it() {
    let (mut net, _) = Net::client_and_relay(6);
    net.restart(1);
    net.send(0, 1, &numbered(1));
    net.run(secs(1));
    assert_eq!(
        (net.numbers(1), net.events(0)),
        (vec![1], vec![LinkEvent::Closed(net.peer(1))])
    );
}

#[test]
fn rekeying_loses_nothing_keeps_the_client_and_erases_old_keys() {
    let (mut net, client) = Net::client_and_relay(7);
    let mut finishes = 0;
    net.lose(move |packet| {
        finishes += usize::from(packet.payload[0] == CONFIRM);
        packet.payload[0] == CONFIRM && finishes % 2 == 1
    });
    for number in 0..13_400 {
        net.send(0, 1, &numbered(number));
        net.stream(1, &client, number..number + 1, ms(100));
    }
    assert_eq!(net.captured(INITIATION).len(), 2);
    for node in [0, 1] {
        assert_eq!(net.numbers(node), Vec::from_iter(0..13_400));
        assert_eq!(
            (net.nodes[node].links.table.by_index.len(), net.events(node)),
            (1, vec![])
        );
    }
    assert!(net.nodes[1].inbox.iter().all(|(peer, _)| *peer == client));
}

#[test]
fn a_cell_that_outlives_its_keys_is_refused() {
    let mut net = Net::linked(8);
    net.lose(|_| true);
    net.stream(0, &net.peer(1), 0..1, ms(0));
    net.skip(LIFETIME);
    net.inject(1, net.address(0), &net.capture()[0].payload.clone());
    assert!(net.nodes[1].inbox.is_empty());
}

fn set_counter(net: &mut Net, node: usize, counter: u32) {
    let table = &mut net.nodes[node].links.table;
    let slot = table.slots()[0];
    table[slot].key_sets.last_mut().unwrap().next_counter = counter;
}

#[test]
fn keys_are_replaced_by_count_in_either_direction_and_never_overused() {
    let (mut net, client) = Net::client_and_relay(9);
    set_counter(&mut net, 1, REKEY_AFTER_CELLS - 5);
    net.stream(1, &client, 0..20, ms(100));
    assert_eq!(
        (net.captured(CONFIRM).len(), net.numbers(0)),
        (1, Vec::from_iter(0..20))
    );

    set_counter(&mut net, 0, MAX_CELLS);
    net.stream(0, &net.peer(1), 0..20, ms(100));
    assert_eq!(
        (net.captured(CONFIRM).len(), net.numbers(1)),
        (2, Vec::from_iter(0..20))
    );
    assert!(
        net.captured(TRANSPORT)
            .iter()
            .all(|packet| packet.payload[5..9] < MAX_CELLS.to_be_bytes()[..])
    );
}

#[test]
fn a_client_keeps_a_used_link_alive_for_a_while_and_then_it_closes() {
    let (mut net, client) = Net::client_and_relay(10);
    let pings = |net: &Net| {
        net.capture()
            .iter()
            .filter(|packet| packet.from == net.address(0))
            .count() as u64
    };
    net.run(secs(120));
    assert_eq!(pings(&net), KEEPALIVE_FOR.as_secs() / KEEPALIVE.as_secs());

    net.clear_capture();
    net.send_to(1, &client, b"wake up", Class::Control);
    net.run(secs(31));
    assert_eq!(
        pings(&net),
        1 + KEEPALIVE_FOR.as_secs() / KEEPALIVE.as_secs()
    );

    net.run(IDLE_TIMEOUT);
    assert_eq!(
        (net.links(0), net.events(0)),
        (0, vec![LinkEvent::Closed(net.peer(1))])
    );
    assert_eq!(
        (net.links(1), net.events(1)),
        (0, vec![LinkEvent::Closed(client)])
    );
}

#[test]
fn a_link_that_circuits_rest_on_stays_open_on_few_pings_until_they_go() {
    let (mut net, _) = Net::client_and_relay(10);
    let relay = net.peer(1).contact().unwrap().id();
    for (is_hosting, pings) in [(false, 10), (true, 50)] {
        net.nodes[0].links.keep([relay], is_hosting);
        net.run(secs(30));
        net.clear_capture();
        net.run(secs(250));
        assert_eq!(net.capture().len(), 2 * pings);
    }
    net.nodes[0].links.keep([], false);
    net.run(secs(1));
    assert_eq!((net.links(0), net.links(1)), (0, 0));
}

#[test]
fn an_idle_link_between_relays_closes_quietly_even_as_a_message_crosses() {
    let mut net = Net::linked(11);
    let closes = net.nodes[1].links.poll_timeout().unwrap();
    net.run(closes.since(net.env.now));
    assert_eq!((net.links(0), net.links(1)), (1, 0));
    net.stream(0, &net.peer(1), 0..1, ms(50));
    assert_eq!(net.numbers(1), [0]);

    net.run(RELAY_IDLE_TIMEOUT);
    for node in [0, 1] {
        assert_eq!(
            (
                net.links(node),
                net.events(node),
                net.nodes[node].links.poll_timeout()
            ),
            (0, vec![], None)
        );
    }
}

#[test]
fn shutting_down_tells_the_peers() {
    let mut net = Net::linked(12);
    net.nodes[0].links.shutdown(&mut net.env);
    net.run(LATENCY);
    assert_eq!((net.links(0), net.links(1)), (0, 0));
    assert_eq!(net.events(1), [LinkEvent::Closed(net.peer(0))]);
}

#[test]
fn sending_to_a_client_that_is_gone_says_so() {
    let mut net = Net::pair(13);
    let gone = Peer::Client(orthant_wire::ClientId(7));
    net.stream(0, &gone, 0..1, ms(1));
    assert_eq!(
        (net.events(0), net.capture().len()),
        (vec![LinkEvent::Closed(gone)], 0)
    );
}

#[test]
fn a_frozen_node_recovers_at_once_and_blames_no_one() {
    for (frozen_for, sends_first) in [2, 300, 600, 8 * 3600]
        .into_iter()
        .flat_map(|span| [(span, false), (span, true)])
    {
        let mut net = Net::linked(14);
        net.stream(0, &net.peer(1), 0..1, ms(0));
        net.wire.set_down(0, true);
        net.run(secs(frozen_for));
        net.wire.set_down(0, false);
        if !sends_first {
            net.run(ms(0));
        }
        net.stream(0, &net.peer(1), 1..2, secs(1));
        assert_eq!(net.numbers(1).last(), Some(&1), "frozen for {frozen_for} s");
        assert_eq!(net.events(0), []);
    }
}

#[test]
fn the_wall_clock_does_not_matter() {
    let mut net = Net::linked(15);
    for (number, unix_time) in (0..).zip([4_000_000_000, 0, 1_000]) {
        net.env.unix_time = unix_time;
        net.restart(0);
        net.stream(0, &net.peer(1), number..number + 1, ms(10));
    }
    assert_eq!(net.numbers(1), [0, 1, 2]);
}

#[test]
fn a_silent_relay_is_sent_no_more_cells_until_it_is_heard() {
    let mut net = Net::linked(1);
    net.wire.set_down(1, true);
    net.send(0, 1, b"anyone?");
    net.run(secs(1));
    net.clear_capture();
    net.send(0, 1, b"kept");
    net.run(secs(1));
    assert_eq!(net.captured(INITIATION).len(), net.capture().len());
    net.wire.set_down(1, false);
    net.run(secs(2));
    assert_eq!(net.nodes[1].inbox.last().unwrap().1, b"kept");
}
