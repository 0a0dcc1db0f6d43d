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
/// Cells in one measured round.
const ROUND: usize = 3000;
/// A round's virtual time: 200,000 cells a second, which sets how many pings go with them.
const ROUND_TIME: Duration = Duration::from_millis(15);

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
}

impl Star {
    fn new(clients: usize) -> Self {
        let mut env = Env::seeded(1);
        let network = NetworkParams::new([1; 32], 0, true, None);
        let identity = network.generate_identity(&mut env.rng);
        let contact = network.sign_contact(&identity, 1, vec![address(1)]);
        let mut config = LinkConfig::new(network);
        let client_config = config.clone();
        config.relay = Some((Arc::new(identity), contact.clone()));
        let relay = Links::new(&mut env, config);
        let mut star = Self {
            env,
            relay,
            relay_peer: Peer::Relay(contact),
            clients: Vec::new(),
            to_relay: Vec::new(),
        };
        // Clients come 40 in each half second, to stay within the handshake budget.
        for _ in 0..clients.div_ceil(40) + 4 {
            for _ in star.clients.len()..clients.min(star.clients.len() + 40) {
                star.clients
                    .push(Links::new(&mut star.env, client_config.clone()));
            }
            for _ in 0..32 {
                star.round();
            }
        }
        assert_eq!(star.relay.stats().links, clients);
        star
    }

    /// Echoes [`ROUND`] cells from the clients in turn, and returns the time that the relay took.
    ///
    /// The clients do their work before and after, so that their state does not crowd the relay's
    /// out of the processor's caches in between.
    fn round(&mut self) -> Duration {
        self.env.advance_to(self.env.now + ROUND_TIME);
        for cell in 0..ROUND {
            let position = cell % self.clients.len();
            let client = &mut self.clients[position];
            client.handle_timeout(&mut self.env);
            client.send(
                &mut self.env,
                &self.relay_peer,
                &[7; MAX_MESSAGE],
                Class::Lane(0),
            );
            self.collect(position);
        }

        let (mut scratch, mut read) = ([0; MAX_MESSAGE], [[0; FULL_DATAGRAM]; BATCH]);
        let (mut spent, mut from_relay) = (Duration::ZERO, Vec::new());
        for batch in std::mem::take(&mut self.to_relay).chunks(BATCH) {
            for (buffer, (_, datagram)) in read.iter_mut().zip(batch) {
                buffer[..datagram.len()].copy_from_slice(datagram);
            }
            let start = Instant::now();
            for (buffer, (from, datagram)) in read.iter_mut().zip(batch) {
                let datagram = &mut buffer[..datagram.len()];
                if let Some((peer, message)) =
                    self.relay
                        .receive(&mut self.env, *from, datagram, &mut scratch)
                {
                    self.relay
                        .send(&mut self.env, &peer, message, Class::Lane(0));
                }
            }
            self.relay.handle_timeout(&mut self.env);
            spent += start.elapsed();
            while let Some(transmit) = self.relay.poll_transmit(&mut self.env) {
                from_relay.extend(
                    transmit
                        .datagrams()
                        .map(|datagram| (transmit.to, datagram.to_vec())),
                );
            }
        }

        for (to, mut datagram) in from_relay {
            let position = usize::from(to.port()) - 2;
            self.clients[position].receive(&mut self.env, address(1), &mut datagram, &mut scratch);
            self.collect(position);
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
    let mut group = criterion.benchmark_group("open and seal");
    group.throughput(Throughput::Elements(ROUND as u64));
    group.bench_function("cipher alone", |bencher| {
        let key = CellKey::new(&Secret::new([1; 32]));
        let mut cell = [0; FULL_DATAGRAM - TransportHeader::LEN - TAG_LEN];
        bencher.iter(|| {
            for counter in 0..ROUND as u64 {
                let tag = key.seal(counter, &[0; TransportHeader::LEN], black_box(&mut cell));
                key.open(counter, &[0; TransportHeader::LEN], &mut cell, &tag)
                    .expect("it was just sealed");
            }
        });
    });
    for links in [1, 1000] {
        let mut star = None;
        group.bench_function(format!("links/{links}"), |bencher| {
            let star = star.get_or_insert_with(|| Star::new(links));
            bencher.iter_custom(|rounds| (0..rounds).map(|_| star.round()).sum());
        });
    }
    group.finish();
    criterion.final_summary();
}
