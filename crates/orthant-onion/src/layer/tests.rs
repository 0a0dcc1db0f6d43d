use std::collections::HashSet;

use orthant_routing::Env;
use orthant_wire::Writer;
use orthant_wire::circuit::{BODY_LEN, Command};

use super::*;

/// The owner's layers and the relays', for a circuit of `hops`.
fn circuit(rng: &mut Random, hops: usize) -> (Vec<Layer>, Vec<Layer>) {
    let keys = |send: u8, receive: u8| TransportKeys {
        send: Secret::new([send; 32]),
        receive: Secret::new([receive; 32]),
    };
    (0..hops as u8)
        .map(|hop| {
            (
                Layer::new(rng, &keys(hop, hop + 9)),
                Layer::new(rng, &keys(hop + 9, hop)),
            )
        })
        .unzip()
}

fn plain() -> Cell {
    *Command::Data(vec![7; 300])
        .to_cell(&mut Writer::default())
        .unwrap()
}

fn bytes(cell: &Cell) -> Vec<u8> {
    [&cell.header[..], &cell.body].concat()
}

fn flip(cell: &mut Cell, index: usize) {
    *cell
        .header
        .iter_mut()
        .chain(&mut cell.body)
        .nth(index)
        .unwrap() ^= 1;
}

/// Every header byte, and a spread of body bytes.
fn positions() -> impl Iterator<Item = usize> {
    (0..HEADER_LEN).chain((HEADER_LEN..HEADER_LEN + BODY_LEN).rev().step_by(61))
}

#[test]
fn cells_cross_circuits_of_each_length_and_share_no_bytes_between_hops() {
    let rng = &mut Env::seeded(1).rng;
    for hops in 1..=MAX_HOPS {
        let (mut owner, mut relays) = circuit(rng, hops);
        let mut on_the_wire = Vec::new();
        for _ in 0..3 {
            let mut cell = plain();
            seal_forward(rng, &mut owner, &mut cell).unwrap();
            for (hop, relay) in relays.iter_mut().enumerate() {
                on_the_wire.push(bytes(&cell));
                assert_eq!(relay.peel(&mut cell), Ok(hop + 1 == hops));
            }
            assert_eq!(cell.body, plain().body);
            for origin in 0..hops {
                let mut cell = plain();
                for hop in (0..=origin).rev() {
                    relays[hop].wrap(&mut cell, hop == origin).unwrap();
                    on_the_wire.push(bytes(&cell));
                }
                assert_eq!(open_backward(&mut owner, &mut cell), Ok(origin));
                assert_eq!(cell.body, plain().body);
            }
        }
        let runs: Vec<_> = on_the_wire
            .iter()
            .flat_map(|cell| cell.windows(5))
            .collect();
        assert_eq!(
            runs.iter().collect::<HashSet<_>>().len(),
            runs.len(),
            "five bytes repeat"
        );
    }
}

#[test]
fn an_altered_forward_cell_dies_at_the_next_relay() {
    let rng = &mut Env::seeded(2).rng;
    let (mut owner, mut relays) = circuit(rng, 3);
    for (altered_before, position) in (0..3).flat_map(|hop| positions().map(move |at| (hop, at))) {
        let mut cell = plain();
        seal_forward(rng, &mut owner, &mut cell).unwrap();
        for relay in &mut relays[..altered_before] {
            relay.peel(&mut cell).unwrap();
        }
        flip(&mut cell, position);
        assert_eq!(relays[altered_before].peel(&mut cell), Err(Rejected));
    }
}

#[test]
fn an_altered_backward_cell_dies_at_the_owner() {
    let rng = &mut Env::seeded(3).rng;
    let (mut owner, mut relays) = circuit(rng, 3);
    for (altered_after, position) in (0..3).flat_map(|hop| positions().map(move |at| (hop, at))) {
        let mut cell = plain();
        for hop in (0..3).rev() {
            relays[hop].wrap(&mut cell, hop == 2).unwrap();
            if hop == altered_after {
                flip(&mut cell, position);
            }
        }
        assert_eq!(open_backward(&mut owner, &mut cell), Err(Rejected));
    }
}

#[test]
fn replays_die_in_both_directions_but_reordering_does_not() {
    let rng = &mut Env::seeded(4).rng;
    let (mut owner, mut relays) = circuit(rng, 2);
    let mut cells = vec![plain(); 1001];
    for cell in &mut cells {
        seal_forward(rng, &mut owner, cell).unwrap();
    }
    for cell in cells.iter().rev() {
        assert!(relays[0].peel(&mut cell.clone()).is_ok());
        assert!(relays[0].peel(&mut cell.clone()).is_err());
    }
    let mut from_last = plain();
    relays[1].wrap(&mut from_last, true).unwrap();
    for expected in [Ok(1), Err(Rejected)] {
        let mut cell = from_last.clone();
        relays[0].wrap(&mut cell, false).unwrap();
        assert_eq!(open_backward(&mut owner, &mut cell), expected);
    }
}
