//! What the layers of a cell cost a relay and a circuit's owner.

use criterion::{BatchSize, Criterion};
use orthant_crypto::{Secret, TransportKeys};
use orthant_onion::{Layer, open_backward, seal_forward};
use orthant_routing::{Env, Random};
use orthant_wire::circuit::{Cell, Command, MAX_HOPS};
use orthant_wire::{MAX_PAYLOAD, Writer};

/// The owner's layers and the relays'.
fn circuit(rng: &mut Random) -> (Vec<Layer>, Vec<Layer>) {
    let mut layer = |send, receive| {
        let [send, receive] = [send, receive].map(|name| Secret::new([name; 32]));
        Layer::new(rng, &TransportKeys { send, receive })
    };
    (0..MAX_HOPS as u8)
        .map(|hop| (layer(hop, hop + 9), layer(hop + 9, hop)))
        .unzip()
}

fn plain() -> Box<Cell> {
    Command::Data(vec![7; MAX_PAYLOAD])
        .to_cell(&mut Writer::default())
        .unwrap()
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let rng = &mut Env::seeded(1).rng;
    let (mut owner, mut relays) = circuit(rng);
    let batch = BatchSize::NumIterations(32);

    criterion.bench_function("owner seals three layers", |bencher| {
        bencher.iter_batched_ref(
            plain,
            |cell| seal_forward(rng, &mut owner, cell).unwrap(),
            batch,
        );
    });
    criterion.bench_function("relay removes a layer", |bencher| {
        let sealed = || {
            let mut cell = plain();
            seal_forward(rng, &mut owner, &mut cell).unwrap();
            cell
        };
        bencher.iter_batched_ref(sealed, |cell| relays[0].peel(cell).unwrap(), batch);
    });
    criterion.bench_function("relay adds a layer", |bencher| {
        bencher.iter_batched_ref(plain, |cell| relays[0].wrap(cell, false).unwrap(), batch);
    });
    criterion.bench_function("owner opens three layers", |bencher| {
        let wrapped = || {
            let mut cell = plain();
            for (from_last, relay) in relays.iter_mut().rev().enumerate() {
                relay.wrap(&mut cell, from_last == 0).unwrap();
            }
            cell
        };
        bencher.iter_batched_ref(
            wrapped,
            |cell| open_backward(&mut owner, cell).unwrap(),
            batch,
        );
    });
    criterion.final_summary();
}
