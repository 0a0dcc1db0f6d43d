//! A relay's neighbours: clients that own circuits through it, and the relays that those lead to.
//!
//! They share one socket, each under a loopback address of its own.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use data_encoding::{BASE32_NOPAD, BASE64};
use orthant_crypto::{KemSecret, NetworkParams};
use orthant_link::{Class, LinkConfig, Links};
use orthant_onion::{HopOffer, Layer, seal_forward};
use orthant_routing::{Env, Time};
use orthant_wire::circuit::{CircuitId, CircuitMessage, Command, HopNumber};
use orthant_wire::{Codec, Contact, HybridOffer, MAX_MESSAGE, Message, Peer, Writer};
use rand::RngExt;

use crate::socket::Socket;
use crate::{Load, ROUND};

const TIMERS_EVERY: Duration = Duration::from_millis(50);
const RESEND_AFTER: Duration = Duration::from_millis(200);
const LAST_PING_WITHIN: Duration = Duration::from_millis(350);
const HANDSHAKE_EVERY: Duration = Duration::from_millis(1);

pub struct Crowd {
    env: Env,
    started: Instant,
    timers_ran: Instant,
    socket: Socket,
    buffer: Vec<u8>,
    network: NetworkParams,
    relay: Contact,
    /// Clients at even places, each followed by the relay that its circuits lead to.
    hosts: Vec<Links>,
    /// Each circuit's far end, and its ID there.
    circuits: Vec<(usize, CircuitId)>,
    heard: Vec<(usize, CircuitMessage)>,
    /// An offer to repeat under new IDs, and when that was last done.
    handshakes: Option<(HybridOffer, Instant)>,
}

/// Each in an IP prefix of its own as far as loopback allows, since handshakes are budgeted by prefix.
fn ip_of(host: usize) -> IpAddr {
    Ipv4Addr::new(127, (host % 250 + 1) as u8, (host / 250) as u8, 1).into()
}

fn host_at(ip: IpAddr) -> Option<usize> {
    let IpAddr::V4(ip) = ip else { return None };
    let [_, low, high, _] = ip.octets().map(usize::from);
    Some(high * 250 + low.checked_sub(1)?)
}

fn read_network_file(text: &str) -> (NetworkParams, Contact) {
    let file: toml::Table = text.parse().unwrap();
    let id = BASE32_NOPAD
        .decode(file["id"].as_str().unwrap()[..56].to_uppercase().as_bytes())
        .unwrap();
    let contact = BASE64
        .decode(file["contacts"][0].as_str().unwrap().as_bytes())
        .unwrap();
    let puzzle_bits = file["puzzle_bits"].as_integer().unwrap() as u8;
    (
        NetworkParams::new(id[..32].try_into().unwrap(), puzzle_bits, true, None),
        Contact::decode(&contact).unwrap(),
    )
}

impl Crowd {
    /// Links `pairs` clients to the relay of this network file, and builds circuits from them in turn.
    pub fn new(network_file: &str, pairs: usize, circuits: usize) -> Self {
        let (network, relay) = read_network_file(network_file);
        let mut crowd = Self {
            env: Env::seeded(1),
            started: Instant::now(),
            timers_ran: Instant::now(),
            socket: Socket::bind(Ipv4Addr::UNSPECIFIED, Duration::from_millis(5)),
            buffer: vec![0; 1 << 16],
            network,
            relay,
            hosts: Vec::new(),
            circuits: Vec::new(),
            heard: Vec::new(),
            handshakes: None,
        };
        let next_hops: Vec<Contact> = (0..pairs).map(|_| crowd.add_pair()).collect();
        for circuit in 0..circuits {
            let pair = circuit % pairs;
            crowd.build(2 * pair, CircuitId(circuit as u32), &next_hops[pair]);
        }
        crowd.rest();
        crowd
    }

    /// Makes the clients also ask for a thousand new circuits a second.
    pub fn with_handshakes(mut self) -> Self {
        self.handshakes = Some((*self.offer().bytes(), Instant::now()));
        self
    }

    fn add_pair(&mut self) -> Contact {
        let mut config = LinkConfig::new(self.network.clone());
        self.hosts.push(Links::new(&mut self.env, config.clone()));
        let identity = self.network.generate_identity(&mut self.env.rng);
        let address = SocketAddr::new(ip_of(self.hosts.len()), self.socket.address().port());
        let contact = self.network.sign_contact(&identity, 1, vec![address]);
        config.relay = Some((Arc::new(identity), contact.clone()));
        self.hosts.push(Links::new(&mut self.env, config));
        contact
    }

    fn offer(&mut self) -> HopOffer {
        HopOffer::new(
            &mut self.env.rng,
            &self.network,
            &self.relay,
            KemSecret::generate(),
        )
        .unwrap()
    }

    fn build(&mut self, client: usize, id: CircuitId, next_hop: &Contact) {
        let mut handshake = self.offer();
        let offer = handshake.bytes();
        let answer = self.ask(
            client,
            |_| vec![CircuitMessage::Offer(id, HopNumber::FIRST, offer.clone())],
            |_, message| match message {
                CircuitMessage::Answer(answered, answer) if *answered == id => Some(answer.clone()),
                _ => None,
            },
        );
        assert!(handshake.read(&answer));
        let mut layers = [Layer::new(&mut self.env.rng, &handshake.finish().unwrap())];
        let extend = [
            Command::NextHop(next_hop.clone()),
            Command::Offer(offer.clone()),
        ];
        let far_id = self.ask(
            client,
            |env| {
                let seal = |command: &Command| {
                    let mut cell = command.to_cell(&mut Writer::default()).unwrap();
                    seal_forward(&mut env.rng, &mut layers, &mut cell).unwrap();
                    CircuitMessage::Forward(id, cell)
                };
                extend.iter().map(seal).collect()
            },
            |host, message| match message {
                CircuitMessage::Offer(far_id, _, passed)
                    if host == client + 1 && *passed == offer =>
                {
                    Some(*far_id)
                }
                _ => None,
            },
        );
        self.circuits.push((client + 1, far_id));
    }

    /// Repeats messages until `answer` picks one that arrived. The relay's budgets set the pace.
    fn ask<T>(
        &mut self,
        host: usize,
        mut question: impl FnMut(&mut Env) -> Vec<CircuitMessage>,
        answer: impl Fn(usize, &CircuitMessage) -> Option<T>,
    ) -> T {
        for _ in 0..100 {
            let asked = Instant::now();
            for message in question(&mut self.env) {
                self.send(host, message, 1);
            }
            while asked.elapsed() < RESEND_AFTER {
                self.receive();
                if let Some(found) = self
                    .heard
                    .drain(..)
                    .find_map(|(host, message)| answer(host, &message))
                {
                    return found;
                }
            }
        }
        panic!("the relay does not answer");
    }

    fn send(&mut self, host: usize, message: CircuitMessage, copies: usize) {
        let (relay, message) = (
            Peer::Relay(self.relay.clone()),
            Message::Circuit(message).encode(),
        );
        for _ in 0..copies {
            self.hosts[host].send(&mut self.env, &relay, &message, Class::Lane(0));
        }
        self.flush(host);
    }

    fn flush(&mut self, host: usize) {
        while let Some(transmit) = self.hosts[host].poll_transmit(&mut self.env) {
            self.socket.send(
                Some(ip_of(host)),
                transmit.to,
                transmit.contents,
                transmit.segment_size,
            );
        }
        while self.hosts[host].poll_event().is_some() {}
    }

    /// Takes one run of datagrams and runs the timers. False if none came.
    fn receive(&mut self) -> bool {
        let read = self.socket.receive(&mut self.buffer);
        self.env.now = Time::ZERO + self.started.elapsed();
        if let Some(read) = read
            && let Some(host) = read.dst_ip.and_then(host_at)
        {
            let mut scratch = [0; MAX_MESSAGE];
            for datagram in self.buffer[..read.len].chunks_mut(read.stride) {
                if let Some((_, message)) =
                    self.hosts[host].receive(&mut self.env, read.addr, datagram, &mut scratch)
                    && let Ok(Message::Circuit(message)) = Message::decode(message)
                {
                    self.heard.push((host, message));
                }
            }
            self.flush(host);
        }
        if self.timers_ran.elapsed() >= TIMERS_EVERY {
            self.timers_ran = Instant::now();
            for host in 0..self.hosts.len() {
                self.hosts[host].handle_timeout(&mut self.env);
                self.flush(host);
            }
        }
        read.is_some()
    }

    fn ask_for_circuits(&mut self) {
        let Some((offer, last)) = self.handshakes else {
            return;
        };
        let due = last.elapsed().div_duration_f64(HANDSHAKE_EVERY) as u32;
        self.handshakes = Some((offer, last + HANDSHAKE_EVERY * due));
        for _ in 0..due.min(8) {
            let client = 2 * self.env.rng.random_range(0..self.hosts.len() / 2);
            let id = CircuitId(self.env.rng.random_range(1 << 16..u32::MAX));
            self.send(
                client,
                CircuitMessage::Offer(id, HopNumber::FIRST, offer.into()),
                1,
            );
            self.send(client, CircuitMessage::Close(id), 1);
        }
    }
}

impl Load for Crowd {
    /// Each burst goes toward the owner of a circuit drawn at random, as a download's cells do.
    fn round(&mut self, burst: usize) -> usize {
        self.ask_for_circuits();
        let cell = Command::Ping.to_cell(&mut Writer::default()).unwrap();
        for _ in 0..ROUND / burst {
            let (host, id) = self.circuits[self.env.rng.random_range(0..self.circuits.len())];
            self.send(host, CircuitMessage::Backward(id, cell.clone()), burst);
        }
        let (mut cells, sent) = (0, Instant::now());
        while cells < ROUND && sent.elapsed() < RESEND_AFTER {
            self.receive();
            cells += self
                .heard
                .drain(..)
                .filter(|(_, message)| matches!(message, CircuitMessage::Backward(..)))
                .count();
        }
        cells
    }

    fn rest(&mut self) {
        let start = Instant::now();
        while start.elapsed() < LAST_PING_WITHIN {
            self.receive();
        }
        self.heard.clear();
    }
}
