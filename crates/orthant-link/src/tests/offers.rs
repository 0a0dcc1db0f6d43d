//! Offers and answers: whom they are sent to, what loss costs, and who can make them.

use std::collections::BTreeSet;
use std::sync::Arc;

use orthant_crypto::Identity;
use orthant_wire::Peer;
use orthant_wire::datagram::{Half, HybridPacket};

use super::net::*;
use crate::mac::MacKey;
use crate::offers::{BLIND_FOR, MAX_BLIND, PLACES};

/// Has relay 0 dial a made-up relay at `host` until it gives up.
fn dial_a_victim(net: &mut Net, host: u16) {
    let identity = Identity::generate(&mut net.env.rng);
    let contact = net
        .network
        .sign_contact(&identity, 1, vec![address(300, host)]);
    net.send_to(0, &Peer::Relay(contact), b"anyone?", DATA);
}

#[test]
fn a_handshake_has_only_sizes_that_protocol_1_has() {
    let mut net = Net::pair(1);
    net.send(0, 1, b"hello");
    net.run(secs(1));
    let handshake = net.capture().iter().filter(|packet| !is_transport(packet));
    let sizes: Vec<_> = handshake
        .map(|packet| (packet.payload[0], packet.payload.len()))
        .collect();
    assert_eq!(
        sizes,
        [
            (OFFER, 700),
            (OFFER, 700),
            (INITIATION, 86),
            (ANSWER, 700),
            (ANSWER, 700),
            (CONFIRM, 700)
        ]
    );
    assert_eq!(
        [0, 1].map(|node| net.nodes[node].links.stats().drops.total()),
        [0, 0]
    );
}

#[test]
fn silent_addresses_get_one_offer_each_and_few_in_all() {
    let mut net = Net::pair(2);
    for _ in 0..3 {
        dial_a_victim(&mut net, 0);
    }
    net.run(secs(10));
    assert_eq!(
        (net.captured(OFFER).len(), net.captured(INITIATION).len()),
        (2, 3 * 8)
    );

    for host in 1..2 * MAX_BLIND as u16 {
        dial_a_victim(&mut net, host);
    }
    net.run(secs(10));
    let offered = BTreeSet::from_iter(net.captured(OFFER).iter().map(|packet| packet.to));
    assert_eq!(
        (offered.len(), net.captured(OFFER).len()),
        (MAX_BLIND, 2 * MAX_BLIND)
    );

    // A live relay now costs a round trip more, until those offers are forgotten.
    net.send(0, 1, b"hello");
    net.run(LATENCY * 4);
    assert!(net.nodes[1].inbox.is_empty());
    net.run(LATENCY);
    assert_eq!(net.nodes[1].inbox.len(), 1);
    net.run(BLIND_FOR);
    let later = net.relay(|_| {});
    net.send(0, later, b"hello");
    net.run(LATENCY * 3);
    assert_eq!(net.nodes[later].inbox.len(), 1);
}

#[test]
fn answered_offers_do_not_count_against_later_ones() {
    let mut net = Net::pair(3);
    for _ in 0..=MAX_BLIND {
        let relay = net.relay(|_| {});
        net.send(0, relay, b"hello");
        net.run(LATENCY * 3);
        assert_eq!(net.nodes[relay].inbox.len(), 1);
    }
}

#[test]
fn a_lost_half_costs_a_long_line_about_one_round_trip() {
    for (kind, lost) in [(OFFER, 1), (OFFER, 2), (ANSWER, 1), (ANSWER, 2)] {
        let (mut net, mut seen) = (Net::pair(4), 0);
        net.wire.set_fate(move |packet, _| {
            seen += usize::from(packet.payload[0] == kind);
            let is_lost = packet.payload[0] == kind && seen == lost;
            if is_lost { vec![] } else { vec![ms(90)] }
        });
        net.send(0, 1, b"hello");
        net.run(ms(500));
        assert_eq!(net.nodes[1].inbox.len(), 1, "half {lost} of type {kind}");
    }
}

#[test]
fn a_line_that_reverses_each_flight_links_in_one_round_trip() {
    let (mut net, mut sent) = (Net::pair(5), 0);
    net.wire.set_fate(move |packet, _| {
        sent += 1;
        vec![ms(if is_transport(packet) { 50 } else { 50 - sent })]
    });
    net.send(0, 1, b"hello");
    net.run(ms(150));
    assert_eq!(net.nodes[1].inbox.len(), 1);
}

#[test]
fn lone_halves_draw_nothing_and_fill_a_bounded_table() {
    let mut net = Net::pair(6);
    let body = net.contact(0).body().clone();
    let mac = MacKey::new(&net.network, &body.key, &body.link_key);
    for sender in 0..3 * PLACES {
        let half = Half {
            is_second: false,
            bytes: Box::new([1; _]),
        };
        let offer = HybridPacket::Offer {
            sender,
            attempt: 0,
            cookie: [0; 16],
            half,
        };
        assert!(
            net.inject(0, address(300, 1), &mac.stamp(&offer))
                .is_empty()
        );
    }
    let listener = net.nodes[0].links.listener.as_ref().unwrap();
    assert_eq!(listener.halves.0.len(), PLACES as usize);
    net.connect(1, 0);
}

/// Relay 0 is honest. Node 1 has a relay's contact, address and link key, but another identity to sign with.
fn with_thief() -> Net {
    let mut net = Net::new(7);
    net.network = net.network.with_min_protocol(2);
    net.relay(|_| {});
    net.relay(|_| {});
    let own = Arc::new(Identity::generate(&mut net.env.rng));
    net.nodes[1].links.config.relay.as_mut().unwrap().0 = own;
    net
}

#[test]
fn a_stolen_link_key_cannot_answer_for_its_relay() {
    let mut net = with_thief();
    net.send(0, 1, b"hello");
    net.run(secs(10));
    assert!(!net.captured(ANSWER).is_empty());
    assert!(net.captured(CONFIRM).is_empty() && net.captured(TRANSPORT).is_empty());
}

#[test]
fn a_stolen_link_key_cannot_dial_as_its_relay() {
    assert!(matches!(with_thief().connect(1, 0), Peer::Client(_)));
}
