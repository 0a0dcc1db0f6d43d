//! The link layer's cost for each full cell, beside the bare cipher.

use std::hint::black_box;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use criterion::{Criterion, Throughput};
use orthant_crypto::{CellKey, NetworkParams, Secret, TAG_LEN};
use orthant_link::{Class, LinkConfig, Links};
use orthant_routing::Env;
use orthant_wire::datagram::TransportHeader;
use orthant_wire::{FULL_DATAGRAM, MAX_MESSAGE, Peer};

/// Cells that a relay takes in one read.
const BATCH: usize = 32;
/// Virtual time for each batch: 200,000 cells a second, which sets how many pings go with them.
const BATCH_TIME: Duration = Duration::from_micros(160);

fn address(port: usize) -> SocketAddr {
    ([127, 0, 0, 1], port as u16).into()
}

/// A relay at port 1 that echoes to clients at ports 2 and up. No socket is involved.
struct Star {
    env: Env,
    relay: Links,
    relay_peer: Peer,
    clients: Vec<Links>,
    to_relay: Vec<(SocketAddr, Vec<u8>)>,
    next_client: usize,
}

impl Star {
    fn new(clients: usize) -> Self {
        let mut env = Env::seeded(1);
        let network = NetworkParams::new([1; 32], 0, true, None);
        let identity = network.generate_identity(&mut env.rng);
        let contact = network.sign_contact(&identity, 1, vec![address(1)]);
        let mut config = LinkConfig::new(network);
        let clients = (0..clients)
            .map(|_| Links::new(&mut env, config.clone()))
            .collect();
        config.relay = Some((Arc::new(identity), contact.clone()));
        let relay = Links::new(&mut env, config);
        let mut star = Self {
            env,
            relay,
            relay_peer: Peer::Relay(contact),
            clients,
            to_relay: Vec::new(),
            next_client: 0,
        };
        for _ in 0..10_000 {
            star.batch();
        }
        assert_eq!(star.relay.stats().links, star.clients.len());
        star
    }

    /// Echoes one cell from each of the next clients, and returns the time that the relay took.
    fn batch(&mut self) -> Duration {
        self.env.advance_to(self.env.now + BATCH_TIME);
        for _ in 0..BATCH {
            self.next_client = (self.next_client + 1) % self.clients.len();
            let client = &mut self.clients[self.next_client];
            client.handle_timeout(&mut self.env);
            client.send(
                &mut self.env,
                &self.relay_peer,
                &[7; MAX_MESSAGE],
                Class::Flow(0),
            );
            self.collect(self.next_client);
        }

        let mut scratch = [0; MAX_MESSAGE];
        let start = Instant::now();
        for (from, datagram) in &mut self.to_relay {
            if let Some((peer, message)) =
                self.relay
                    .receive(&mut self.env, *from, datagram, &mut scratch)
            {
                self.relay
                    .send(&mut self.env, &peer, message, Class::Flow(0));
            }
        }
        self.relay.handle_timeout(&mut self.env);
        let spent = start.elapsed();

        self.to_relay.clear();
        while let Some(transmit) = self.relay.poll_transmit(&mut self.env) {
            let client = usize::from(transmit.to.port()) - 2;
            for datagram in transmit.datagrams() {
                self.clients[client].receive(
                    &mut self.env,
                    address(1),
                    &mut datagram.to_vec(),
                    &mut scratch,
                );
            }
            self.collect(client);
        }
        spent
    }

    fn collect(&mut self, client: usize) {
        while let Some(transmit) = self.clients[client].poll_transmit(&mut self.env) {
            self.to_relay.extend(
                transmit
                    .datagrams()
                    .map(|datagram| (address(client + 2), datagram.to_vec())),
            );
        }
    }
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("open and seal 32 cells");
    group.throughput(Throughput::Elements(BATCH as u64));
    group.bench_function("cipher alone", |bencher| {
        let key = CellKey::new(&Secret::new([1; 32]));
        let mut cell = [0; FULL_DATAGRAM - TransportHeader::LEN - TAG_LEN];
        bencher.iter(|| {
            for counter in 0..BATCH as u64 {
                let tag = key.seal(counter, &[0; TransportHeader::LEN], black_box(&mut cell));
                key.open(counter, &[0; TransportHeader::LEN], &mut cell, &tag)
                    .expect("it was just sealed");
            }
        });
    });
    for links in [1, 1000] {
        let mut star = None;
        group.bench_function(format!("{links} links"), |bencher| {
            let star = star.get_or_insert_with(|| Star::new(links));
            bencher.iter_custom(|batches| (0..batches).map(|_| star.batch()).sum());
        });
    }
    group.finish();
    criterion.final_summary();
}
