//! Links on the test kit's network.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use orthant_crypto::NetworkParams;
use orthant_routing::{Env, Time};
use orthant_testkit::{Happening, Host, Network};
pub use orthant_testkit::{OTHER_PORT, Packet};
use orthant_wire::datagram::{Frame, TransportHeader};
use orthant_wire::{Contact, MAX_MESSAGE, Peer};

use crate::{Class, DropCause, LinkConfig, LinkEvent, LinkInfo, Links};

pub const DATA: Class = Class::Lane(0);
pub const LATENCY: Duration = Duration::from_millis(1);
pub const INITIATION: u8 = 1;
pub const RESPONSE: u8 = 2;
pub const COOKIE: u8 = 4;
pub const TRANSPORT: u8 = 5;
pub const OFFER: u8 = 6;
pub const ANSWER: u8 = 7;
pub const CONFIRM: u8 = 8;

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// A public address in the /16 numbered `prefix`. Nothing here opens a socket.
pub fn address(prefix: usize, host: u16) -> SocketAddr {
    let [high, low] = host.to_be_bytes();
    ([20 + (prefix / 256) as u8, prefix as u8, high, low], 7000).into()
}

/// A message that needs both halves of a split cell, and starts with `number`.
pub fn numbered(number: u32) -> Vec<u8> {
    number.to_be_bytes().repeat(MAX_MESSAGE / 4)
}

pub fn is_transport(packet: &Packet) -> bool {
    TransportHeader::parse(&packet.payload).is_some()
}

pub struct Node {
    pub links: Links,
    pub config: LinkConfig,
    pub inbox: Vec<(Peer, Vec<u8>)>,
    pub events: Vec<(Time, LinkEvent)>,
}

pub struct Net {
    pub env: Env,
    pub network: NetworkParams,
    pub nodes: Vec<Node>,
    /// Its hosts have the nodes' numbers.
    pub wire: Network,
    pub batches: usize,
    pub wakes: usize,
}

impl Net {
    pub fn new(seed: u64) -> Self {
        let mut wire = Network::new(seed, LATENCY);
        wire.capture = Some(Vec::new());
        Self {
            env: Env::seeded(seed),
            network: NetworkParams::new([7; 32], 0, false, None),
            nodes: Vec::new(),
            wire,
            batches: 0,
            wakes: 0,
        }
    }

    /// Relays 0 and 1, with no link yet.
    pub fn pair(seed: u64) -> Self {
        let mut net = Self::new(seed);
        net.relay(|_| {});
        net.relay(|_| {});
        net
    }

    /// Relays 0 and 1 with a settled link, and nothing recorded yet.
    pub fn linked(seed: u64) -> Self {
        let mut net = Self::pair(seed);
        net.connect(0, 1);
        net.connect(1, 0);
        net
    }

    /// Client 0 with a settled link to relay 1, and what the relay calls it.
    pub fn client_and_relay(seed: u64) -> (Self, Peer) {
        let mut net = Self::new(seed);
        net.client();
        net.relay(|_| {});
        let client = net.connect(0, 1);
        (net, client)
    }

    /// Sets up a link, forgets what that took, and returns what `to` calls `from`.
    pub fn connect(&mut self, from: usize, to: usize) -> Peer {
        self.send(from, to, b"connect");
        self.run(ms(500));
        self.clear_capture();
        self.nodes[to].inbox.pop().expect("the link came up").0
    }

    pub fn relay(&mut self, adjust: impl FnOnce(&mut LinkConfig)) -> usize {
        self.relay_at(vec![address(self.nodes.len(), 1)], adjust)
    }

    pub fn relay_at(
        &mut self,
        addresses: Vec<SocketAddr>,
        adjust: impl FnOnce(&mut LinkConfig),
    ) -> usize {
        let identity = self.network.generate_identity(&mut self.env.rng);
        let contact = self.network.sign_contact(&identity, 1, addresses.clone());
        let mut config = LinkConfig::new(self.network.clone());
        config.relay = Some((Arc::new(identity), contact));
        adjust(&mut config);
        self.add(config, addresses)
    }

    pub fn client(&mut self) -> usize {
        self.client_at(address(self.nodes.len(), 1))
    }

    pub fn client_at(&mut self, address: SocketAddr) -> usize {
        self.add(LinkConfig::new(self.network.clone()), vec![address])
    }

    pub fn add(&mut self, config: LinkConfig, addresses: Vec<SocketAddr>) -> usize {
        let links = Links::new(&mut self.env, config.clone());
        self.nodes.push(Node {
            links,
            config,
            inbox: Vec::new(),
            events: Vec::new(),
        });
        self.wire.add(Host::at(addresses))
    }

    pub fn restart(&mut self, node: usize) {
        self.nodes[node].links = Links::new(&mut self.env, self.nodes[node].config.clone());
    }

    pub fn lose(&mut self, mut lost: impl FnMut(&Packet) -> bool + 'static) {
        self.wire.set_filter(move |packet, _| !lost(packet));
    }

    /// Everything that the nodes sent.
    pub fn capture(&self) -> &[Packet] {
        self.wire.capture.as_deref().unwrap_or_default()
    }

    pub fn clear_capture(&mut self) {
        self.wire.capture = Some(Vec::new());
    }

    pub fn contact(&self, node: usize) -> Contact {
        self.nodes[node]
            .config
            .relay
            .as_ref()
            .expect("a relay")
            .1
            .clone()
    }

    pub fn peer(&self, node: usize) -> Peer {
        Peer::Relay(self.contact(node))
    }

    pub fn address(&self, node: usize) -> SocketAddr {
        self.wire.hosts[node].addresses[0]
    }

    pub fn info(&self, node: usize, peer: &Peer) -> LinkInfo {
        self.nodes[node].links.info(peer.key()).expect("a link")
    }

    pub fn drops(&self, node: usize, cause: DropCause) -> u64 {
        self.nodes[node].links.stats().drops.get(cause)
    }

    pub fn links(&self, node: usize) -> usize {
        self.nodes[node].links.stats().links
    }

    pub fn events(&self, node: usize) -> Vec<LinkEvent> {
        self.nodes[node]
            .events
            .iter()
            .map(|(_, event)| event.clone())
            .collect()
    }

    /// The numbers of the [`numbered`] messages that `node` has received, sorted.
    pub fn numbers(&self, node: usize) -> Vec<u32> {
        let number = |(_, message): &(Peer, Vec<u8>)| {
            let number = u32::from_be_bytes(*message.first_chunk().unwrap());
            assert_eq!(*message, numbered(number));
            number
        };
        let mut numbers: Vec<_> = self.nodes[node].inbox.iter().map(number).collect();
        numbers.sort_unstable();
        numbers
    }

    /// The captured datagrams of one type.
    pub fn captured(&self, kind: u8) -> Vec<Packet> {
        self.capture()
            .iter()
            .filter(|packet| packet.payload[0] == kind)
            .cloned()
            .collect()
    }

    pub fn send(&mut self, from: usize, to: usize, message: &[u8]) {
        self.send_to(from, &self.peer(to), message, DATA);
    }

    pub fn send_to(&mut self, from: usize, to: &Peer, message: &[u8], class: Class) {
        self.nodes[from]
            .links
            .send(&mut self.env, to, message, class);
    }

    /// Makes `node` send any frame on its only link.
    pub fn signal(&mut self, node: usize, frame: &Frame<'_>) {
        let links = &mut self.nodes[node].links;
        let slot = links.table.slots()[0];
        let link = &mut links.table[slot];
        link.signal(self.env.now, &mut links.outbox, link.address, frame);
    }

    /// Sends a numbered message for each of `numbers`, running for `gap` after each.
    pub fn stream(&mut self, from: usize, to: &Peer, numbers: std::ops::Range<u32>, gap: Duration) {
        for number in numbers {
            self.send_to(from, to, &numbered(number), DATA);
            self.run(gap);
        }
    }

    /// Hands `node` a datagram at once, and returns what it sends in reply.
    pub fn inject(&mut self, node: usize, from: SocketAddr, bytes: &[u8]) -> Vec<Packet> {
        let before = self.capture().len();
        let (mut datagram, mut scratch) = (bytes.to_vec(), [0; MAX_MESSAGE]);
        let Node { links, inbox, .. } = &mut self.nodes[node];
        let received = links.receive(&mut self.env, from, &mut datagram, &mut scratch);
        inbox.extend(received.map(|(peer, message)| (peer, message.to_vec())));
        self.drain(node);
        self.capture()[before..].to_vec()
    }

    /// Sends what a node has to send, notes its events and sets its timer.
    fn drain(&mut self, node: usize) {
        let Node { links, events, .. } = &mut self.nodes[node];
        while let Some(transmit) = links.poll_transmit(&mut self.env) {
            self.batches += 1;
            for bytes in transmit.datagrams() {
                match transmit.from_other_port {
                    true => (self.wire).send_from_other_port(node, transmit.to, bytes.to_vec()),
                    false => self.wire.send(node, transmit.to, bytes.to_vec()),
                }
            }
        }
        // A packet that cannot be sent is in no capture, so a test would overlook it.
        assert_eq!(self.wire.hosts[node].send_failures, 0, "no route");
        events.extend(std::iter::from_fn(|| links.poll_event()).map(|it| (self.env.now, it)));
        self.wire.set_timer(node, links.poll_timeout());
    }

    pub fn run(&mut self, span: Duration) {
        let end = self.wire.now() + span;
        for node in 0..self.nodes.len() {
            if !self.wire.hosts[node].offline {
                self.drain(node);
            }
        }
        while let Some(happening) = self.wire.next(end) {
            self.env.advance_to(self.wire.now());
            match happening {
                Happening::Arrival(node, it) => drop(self.inject(node, it.from, &it.payload)),
                Happening::Timer(node) => self.wake(node),
                Happening::Silence(_) => unreachable!("links find silence themselves"),
            }
        }
        self.env.advance_to(end);
    }

    fn wake(&mut self, node: usize) {
        self.wakes += 1;
        let links = &mut self.nodes[node].links;
        links.handle_timeout(&mut self.env);
        let spins = links.poll_timeout().is_some_and(|at| at <= self.env.now);
        assert!(!spins, "a timer spins");
        self.drain(node);
    }

    /// Moves the clock while no node runs.
    pub fn skip(&mut self, span: Duration) {
        self.wire.skip(span);
        self.env.advance_to(self.wire.now());
    }
}
