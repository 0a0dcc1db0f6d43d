//! What an onlooker sees, and what one who lacks the keys can cause.

use std::collections::BTreeSet;

use orthant_crypto::{NetworkParams, Secret};
use orthant_wire::datagram::Frame;
use orthant_wire::{FULL_DATAGRAM, SMALL_DATAGRAM};
use rand::RngExt;

use super::net::*;
use crate::{Class, DropCause, LinkEvent};

#[test]
fn a_capture_holds_no_payload_id_or_key_and_two_sizes() {
    let mut net = Net::pair(1);
    let client = net.client();
    for round in 0..100 {
        let message = &b"SECRETPAYLOAD".repeat(round + 1);
        for (from, class) in [(0, Class::Control), (client, DATA)] {
            net.send_to(from, &net.peer(1), message, class);
        }
        net.run(secs(10));
    }
    assert_eq!(net.nodes[1].inbox.len(), 200);

    let mut secrets = vec![b"SECRETPA".to_vec(), net.network.id().to_vec()];
    for body in [net.contact(0), net.contact(1)].map(|contact| contact.body().clone()) {
        secrets.extend([
            body.id.to_bytes().to_vec(),
            body.key.to_vec(),
            body.link_key.to_vec(),
        ]);
    }
    for packet in net.capture() {
        assert!(
            !packet
                .payload
                .windows(8)
                .any(|window| secrets.iter().any(|secret| secret[..8] == *window))
        );
    }
    let sizes =
        |packets: &[Packet]| BTreeSet::from_iter(packets.iter().map(|packet| packet.payload.len()));
    assert_eq!(
        sizes(&net.captured(TRANSPORT)),
        [SMALL_DATAGRAM, FULL_DATAGRAM].into()
    );
    assert_eq!(
        sizes(&net.captured(CONFIRM)).len(),
        1,
        "a client's handshake looks like a relay's"
    );
}

/// Every way to cut `bytes`, to lengthen it by one, and to flip one bit in each byte.
fn damaged(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let flipped = (0..bytes.len()).map(|at| {
        let mut copy = bytes.to_vec();
        copy[at] ^= 1 << (at % 8);
        copy
    });
    flipped
        .chain((0..bytes.len()).map(|len| bytes[..len].to_vec()))
        .chain([[bytes, &[0]].concat()])
}

/// Feeds `node` datagrams that must be counted as dropped and have no other effect.
fn assert_ignored(
    net: &mut Net,
    node: usize,
    from: usize,
    datagrams: impl Iterator<Item = Vec<u8>>,
) {
    let state = |net: &Net| {
        let Node {
            links,
            inbox,
            events,
            ..
        } = &net.nodes[node];
        (
            links.stats().links,
            links.poll_timeout(),
            inbox.len(),
            events.len(),
        )
    };
    let before = state(net);
    for datagram in datagrams {
        for source in [net.address(from), address(99, 1)] {
            let drops = net.nodes[node].links.stats().drops.total();
            assert!(
                net.inject(node, source, &datagram).is_empty(),
                "{datagram:?} was answered"
            );
            assert_eq!(net.nodes[node].links.stats().drops.total(), drops + 1);
        }
    }
    assert_eq!(state(net), before);
}

#[test]
fn altered_cut_and_replayed_datagrams_change_nothing_at_any_step() {
    let mut net = Net::pair(2);
    net.lose(|_| true);
    net.send(0, 1, &numbered(1));
    net.run(ms(0));
    let mut step = 0;
    while let Some(packet) = net.capture().get(step).cloned() {
        let to = usize::from(packet.to == net.address(1));
        assert_ignored(&mut net, to, 1 - to, damaged(&packet.payload));
        net.inject(to, packet.from, &packet.payload);
        assert_ignored(&mut net, to, 1 - to, [packet.payload].into_iter());
        step += 1;
    }
    assert_eq!(
        (step, net.numbers(1)),
        (9, vec![1]),
        "six of the handshake, message, ping, pong"
    );

    net.run(secs(60));
    let recording: Vec<_> = net
        .capture()
        .iter()
        .map(|packet| packet.payload.clone())
        .collect();
    assert_ignored(&mut net, 1, 0, recording.into_iter());
}

#[test]
fn random_datagrams_change_nothing() {
    let mut net = Net::linked(3);
    let lengths = [0, 1, 9, 25, 37, 64, 86, 91, 277, 700, 1372, 1373, 9000];
    let mut junk = Vec::new();
    for (kind, len) in (0..10)
        .flat_map(|kind| lengths.map(|len| (kind, len)))
        .cycle()
        .take(1000)
    {
        junk.push(
            [kind]
                .into_iter()
                .chain((0..len).map(|_| net.env.rng.random()))
                .take(len)
                .collect(),
        );
    }
    assert_ignored(&mut net, 1, 0, junk.into_iter());
}

#[test]
fn a_cell_older_than_the_replay_window_is_refused() {
    let mut net = Net::linked(4);
    net.lose(|packet| packet.payload.len() == FULL_DATAGRAM);
    net.stream(0, &net.peer(1), 0..8300, ms(0));
    let cells: Vec<_> = net
        .capture()
        .iter()
        .filter(|packet| packet.payload.len() == FULL_DATAGRAM)
        .cloned()
        .collect();
    for position in [8299, 200, 0, 200] {
        net.inject(1, net.address(0), &cells[position].payload);
    }
    assert_eq!(
        (net.numbers(1), net.drops(1, DropCause::Replayed)),
        (vec![200, 8299], 2)
    );
}

#[test]
fn a_closed_network_is_silent_without_its_key() {
    let closed = |psk: Option<u8>| {
        NetworkParams::new([7; 32], 0, false, psk.map(|byte| Secret::new([byte; 32])))
    };
    for (psk, gets_in) in [(None, false), (Some(2), false), (Some(1), true)] {
        let mut net = Net::new(5);
        net.network = closed(Some(1));
        let relay = net.relay(|_| {});
        net.network = closed(psk);
        let caller = net.client();
        net.send(caller, relay, b"let me in");
        net.run(secs(10));
        assert_eq!(
            net.capture()
                .iter()
                .any(|packet| packet.from == net.address(relay)),
            gets_in
        );
        assert_eq!(net.nodes[relay].inbox.len(), usize::from(gets_in));
        assert_eq!(
            net.events(caller) == [LinkEvent::Unresponsive(net.peer(relay))],
            !gets_in
        );
    }
}

#[test]
fn any_frame_from_a_linked_peer_leaves_the_link_working() {
    let mut net = Net::linked(6);
    for _ in 0..3000 {
        let len = [0, 1, 4, 8, 13, 36][net.env.rng.random_range(0..6)];
        let mut cell = vec![net.env.rng.random_range(0..9), 0, len];
        cell.extend((0..len).map(|_| net.env.rng.random_range(0..2u8)));
        let Ok(frame) = Frame::parse(&cell) else {
            continue;
        };
        let mut again = Vec::new();
        frame.append_to(&mut again);
        assert_eq!(again, cell, "a frame has one encoding");

        net.signal(0, &frame);
        net.send(1, 0, b"meanwhile");
        net.run(ms(3));
    }
    net.run(secs(2));
    assert_eq!(net.connect(0, 1), net.peer(0));
    assert_eq!(net.nodes[1].links.held_pool.in_use(), 0);
}
