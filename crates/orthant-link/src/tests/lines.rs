//! Lines that move, lose, reorder or are narrow.

use orthant_wire::datagram::HALF_DATAGRAM;
use orthant_wire::{FULL_DATAGRAM, SMALL_DATAGRAM};
use rand::RngExt;

use super::net::*;

const NARROW: usize = 1232;

#[test]
fn a_client_behind_a_rebinding_nat_stays_the_same_client() {
    let (mut net, client) = Net::client_and_relay(1);
    for round in 0..10 {
        net.wire.hosts[0].addresses = vec![address(round as usize % 2, 100 + round as u16)];
        if round % 2 == 0 {
            net.stream(0, &net.peer(1), round..round + 1, LATENCY * 3);
        } else {
            net.run(secs(6));
        }
        net.stream(1, &client, round..round + 1, secs(14));
    }
    assert_eq!(
        (net.numbers(0), net.numbers(1)),
        (Vec::from_iter(0..10), vec![0, 2, 4, 6, 8])
    );
    assert!(
        net.capture().iter().all(is_transport),
        "roaming needs no handshake"
    );
    assert_eq!((net.events(0), net.events(1)), (vec![], vec![]));
}

#[test]
fn datagrams_copied_to_another_address_move_nothing_and_amplify_nothing() {
    let (mut net, client) = Net::client_and_relay(2);
    let (real, victim) = (net.address(0), address(99, 1));
    net.lose(move |packet| packet.from == real);
    for number in 0..20 {
        net.clear_capture();
        net.stream(0, &net.peer(1), number..number + 1, ms(0));
        for stolen in net
            .capture()
            .to_vec()
            .iter()
            .filter(|packet| packet.from == real)
        {
            let replies = net.inject(1, victim, &stolen.payload);
            assert!(
                replies
                    .iter()
                    .map(|reply| reply.payload.len())
                    .sum::<usize>()
                    <= 3 * stolen.payload.len()
            );
        }
        net.stream(1, &client, number..number + 1, ms(20));
    }
    assert_eq!(net.info(1, &client).address, real);
    assert_eq!(net.numbers(0), Vec::from_iter(0..20));
}

#[test]
fn a_narrow_line_is_found_in_time_to_lose_nothing() {
    let mut net = Net::pair(3);
    net.lose(|packet| packet.payload.len() > NARROW);
    net.stream(0, &net.peer(1), 0..60, ms(0));
    net.run(ms(100));
    assert_eq!(net.numbers(1), Vec::from_iter(0..60));

    // The other side has seen halves, and needs one round trip.
    net.stream(1, &net.peer(0), 0..1, LATENCY * 3);
    assert_eq!(net.numbers(0), [0]);

    net.stream(0, &net.peer(1), 60..1000, ms(10));
    assert_eq!(net.numbers(1), Vec::from_iter(0..1000));
    assert_eq!((net.events(0), net.events(1)), (vec![], vec![]));
}

#[test]
fn split_cells_hide_the_length_and_join_in_any_order() {
    let mut net = Net::pair(4);
    net.lose(|packet| packet.payload.len() > NARROW);
    net.connect(0, 1);
    net.wire.set_fate(|packet, rng| {
        vec![ms(rng.random_range(1..20)); usize::from(packet.payload.len() <= NARROW)]
    });
    let mut sent: Vec<Vec<u8>> = (0..=1344)
        .step_by(7)
        .map(|len| (0..len).map(|at| at as u8).collect())
        .collect();
    for message in &sent {
        net.send(0, 1, message);
    }
    net.run(ms(100));
    assert_eq!(
        net.capture()
            .iter()
            .filter(|packet| packet.payload.len() == HALF_DATAGRAM)
            .count(),
        2 * sent.len()
    );
    let mut received: Vec<_> = net.nodes[1]
        .inbox
        .drain(..)
        .map(|(_, message)| message)
        .collect();
    received.sort();
    sent.sort();
    assert_eq!(received, sent);
}

#[test]
fn a_line_that_narrows_and_widens_is_followed() {
    let mut net = Net::linked(5);
    net.lose(|packet| packet.payload.len() > NARROW);
    net.stream(0, &net.peer(1), 0..100, ms(100));
    assert!(net.info(0, &net.peer(1)).splits_cells);

    net.lose(|_| false);
    net.stream(0, &net.peer(1), 100..300, ms(100));
    assert!(!net.info(0, &net.peer(1)).splits_cells);
    assert_eq!(net.numbers(1), Vec::from_iter(0..300));
}

#[test]
fn random_loss_never_splits_cells() {
    let mut net = Net::linked(6);
    net.wire
        .set_fate(|_, rng| vec![LATENCY; usize::from(!rng.random_bool(0.2))]);
    net.stream(0, &net.peer(1), 0..10_000, ms(300));
    assert!(
        net.captured(TRANSPORT)
            .iter()
            .all(|packet| [SMALL_DATAGRAM, FULL_DATAGRAM].contains(&packet.payload.len()))
    );
    assert!(net.numbers(1).len() > 7800);
}

#[test]
fn under_loss_duplicates_and_deep_reordering_all_that_arrives_is_delivered_once() {
    let mut net = Net::linked(7);
    let arrived = std::rc::Rc::new(std::cell::Cell::new(0));
    let counter = arrived.clone();
    net.wire.set_fate(move |packet, rng| {
        let copies = usize::from(!rng.random_bool(0.05)) << usize::from(rng.random_bool(0.1));
        counter
            .set(counter.get() + usize::from(copies > 0 && packet.payload.len() == FULL_DATAGRAM));
        // At ten cells a millisecond, 100 ms is a thousand places.
        (0..copies).map(|_| ms(rng.random_range(1..=101))).collect()
    });
    net.stream(0, &net.peer(1), 0..10_000, LATENCY / 10);
    net.run(secs(1));

    let numbers = net.numbers(1);
    assert!(
        numbers.is_sorted_by(|a, b| a < b),
        "a message arrived twice"
    );
    let probes = net
        .capture()
        .iter()
        .filter(|packet| packet.payload.len() == FULL_DATAGRAM)
        .count()
        - 10_000;
    assert!((arrived.get() - probes..=arrived.get()).contains(&numbers.len()));
    assert_eq!(net.events(0), []);
}
