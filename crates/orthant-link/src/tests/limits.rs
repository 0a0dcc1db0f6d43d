//! Caps on links and queues, and batching.

use orthant_crypto::NetworkParams;
use orthant_wire::FULL_DATAGRAM;
use orthant_wire::datagram::{Frame, Pong};

use super::net::*;
use crate::link::ANSWERS;
use crate::send::{MAX_HELD_ALL, MAX_WAITING, MAX_WAITING_PER_LINK};
use crate::upkeep::PROTECTED_FOR;
use crate::{DropCause, LinkEvent};

#[test]
fn clients_evict_only_idle_clients_and_never_relays() {
    let mut net = Net::new(1);
    net.relay(|config| (config.max_client_links, config.max_relay_links) = (2, 1));
    let relay = net.relay(|_| {});
    net.connect(relay, 0);
    let [oldest, _] = [net.client(), net.client()].map(|client| net.connect(client, 0));

    let late = net.client();
    net.send(late, 0, b"full");
    net.run(secs(2));
    assert!(net.nodes[0].inbox.is_empty() && net.drops(0, DropCause::LinkLimit) > 0);
    assert_eq!(net.events(late), [LinkEvent::Unresponsive(net.peer(0))]);

    net.run(PROTECTED_FOR + secs(20));
    net.connect(late, 0);
    assert_eq!(
        (net.links(0), net.events(0)),
        (3, vec![LinkEvent::Closed(oldest)])
    );
    assert_eq!(net.info(0, &net.peer(relay)).address, net.address(relay));
}

#[test]
fn our_own_dial_always_finds_room() {
    let mut net = Net::new(2);
    net.relay(|config| config.max_relay_links = 2);
    for _ in 0..4 {
        let relay = net.relay(|_| {});
        net.connect(0, relay);
    }
    assert_eq!([0, 1, 2, 3, 4].map(|node| net.links(node)), [2, 0, 0, 1, 1]);
}

#[test]
fn dials_to_dead_relays_displace_each_other_and_no_live_link() {
    let mut net = Net::new(2);
    net.relay(|config| config.max_relay_links = 2);
    let live = net.relay(|_| {});
    net.connect(0, live);
    for _ in 0..4 {
        let dead = net.relay(|_| {});
        net.wire.set_down(dead, true);
        net.send(0, dead, b"anyone?");
        net.run(ms(10));
    }
    assert_eq!((net.links(0), net.links(live)), (2, 1));
}

#[test]
fn one_prefix_has_a_share_of_the_links_unless_the_network_is_private() {
    for (private, admitted) in [(false, 3), (true, 6)] {
        let mut net = Net::new(3);
        net.network = NetworkParams::new([7; 32], 0, private, None);
        net.relay(|config| config.max_links_per_prefix = 3);
        for host in 0..6 {
            let client = net.client_at(address(300, host));
            net.send(client, 0, b"hello");
        }
        net.run(ms(10));
        assert_eq!(net.links(0), admitted);
        let outsider = net.client();
        net.connect(outsider, 0);

        net.run(secs(600));
        let later = net.client_at(address(300, 99));
        net.connect(later, 0);
    }
}

#[test]
fn queues_for_dead_peers_are_bounded_and_block_no_live_one() {
    let mut net = Net::pair(4);
    for dead in 1..=20 {
        let relay = net.relay(|_| {});
        net.wire.set_down(relay, true);
        for _ in 0..200 {
            net.send(0, relay, b"waits");
        }
        let waiting = net.nodes[0].links.waiting_pool.in_use();
        assert!(waiting <= (dead * MAX_WAITING_PER_LINK).min(MAX_WAITING + dead));
    }
    net.connect(0, 1);
}

#[test]
fn copies_of_sent_messages_are_bounded_and_released() {
    let mut net = Net::new(5);
    net.relay(|_| {});
    let clients: Vec<_> = (0..12).map(|_| net.client()).collect();
    let peers: Vec<_> = clients
        .into_iter()
        .map(|client| net.connect(client, 0))
        .collect();
    for peer in peers.iter().cycle().take(2400) {
        net.send_to(0, peer, b"held", DATA);
    }
    assert_eq!(net.nodes[0].links.held_pool.in_use(), MAX_HELD_ALL);
    net.run(secs(1));
    assert_eq!(net.nodes[0].links.held_pool.in_use(), 0);
}

#[test]
fn a_flood_of_pings_draws_few_pongs() {
    let mut net = Net::linked(6);
    for serial in 0..1000 {
        net.signal(0, &Frame::Ping(serial));
    }
    net.run(ms(10));
    assert_eq!(net.capture().len() as u64, 1000 + ANSWERS.burst);
}

#[test]
fn a_peer_that_always_forgets_cannot_draw_a_message_for_ever() {
    let mut net = Net::linked(8);
    let sender = net.address(0);
    net.lose(move |packet| packet.from == sender);
    net.send(0, 1, b"once or twice");
    for epoch in 0..100 {
        let table = &net.nodes[0].links.table;
        let serial = table[table.slots()[0]].watchdog.next_serial() - 1;
        net.signal(
            1,
            &Frame::Pong(Pong {
                serial,
                epoch,
                full_received: 0,
                any_message: false,
            }),
        );
        net.run(ms(100));
    }
    assert_eq!(
        net.capture()
            .iter()
            .filter(|packet| packet.payload.len() == FULL_DATAGRAM)
            .count(),
        2
    );
}

#[test]
fn a_peer_that_closes_new_links_is_not_dialled_again() {
    let mut net = Net::linked(9);
    net.signal(1, &Frame::Close { shutdown: false });
    net.stream(0, &net.peer(1), 0..1, secs(1));
    assert_eq!((net.links(0), net.captured(INITIATION).len()), (0, 0));
}

#[test]
fn interleaved_sends_leave_in_one_batch_for_each_peer() {
    let mut net = Net::pair(7);
    net.relay(|_| {});
    for relay in [1, 2] {
        net.stream(0, &net.peer(relay), 0..1, ms(10));
    }
    net.batches = 0;
    for number in 1..=47 {
        net.send(0, 1, &numbered(number));
        net.send(0, 2, &numbered(number));
    }
    net.run(ms(10));
    assert_eq!(net.batches, 2);
    assert_eq!(
        [net.numbers(1), net.numbers(2)],
        [0, 1].map(|_| Vec::from_iter(0..=47))
    );
}
