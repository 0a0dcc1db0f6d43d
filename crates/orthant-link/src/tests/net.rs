//! The virtual network.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use orthant_crypto::NetworkParams;
use orthant_routing::{Env, Random, Time};
use orthant_wire::datagram::{Frame, TransportHeader};
use orthant_wire::{Contact, MAX_MESSAGE, Peer};

use crate::{Class, DropCause, LinkConfig, LinkEvent, LinkInfo, Links};

pub const DATA: Class = Class::Lane(0);
pub const LATENCY: Duration = Duration::from_millis(1);
pub const OTHER_PORT: u16 = 60_000;
pub const INITIATION: u8 = 1;
pub const RESPONSE: u8 = 2;
pub const FINISH: u8 = 3;
pub const COOKIE: u8 = 4;
pub const TRANSPORT: u8 = 5;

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

#[derive(Clone, Debug)]
pub struct Packet {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

impl Packet {
    pub fn is_transport(&self) -> bool {
        TransportHeader::parse(&self.bytes).is_some()
    }
}

pub struct Node {
    pub links: Links,
    pub config: LinkConfig,
    /// Where it receives. It sends from the first that has the destination's family.
    pub addresses: Vec<SocketAddr>,
    pub up: bool,
    pub inbox: Vec<(Peer, Vec<u8>)>,
    pub events: Vec<(Time, LinkEvent)>,
}

/// Gives the delay of each copy of a packet that arrives.
type Fate = Box<dyn FnMut(&Packet, &mut Random) -> Vec<Duration>>;

pub struct Net {
    pub env: Env,
    pub network: NetworkParams,
    pub nodes: Vec<Node>,
    /// Everything that the nodes sent.
    pub capture: Vec<Packet>,
    pub batches: usize,
    pub wakes: usize,
    fate: Fate,
    in_flight: BTreeMap<(Time, usize), Packet>,
    launched: usize,
}

impl Net {
    pub fn new(seed: u64) -> Self {
        Self {
            env: Env::seeded(seed),
            network: NetworkParams::new([7; 32], 0, false, None),
            nodes: Vec::new(),
            capture: Vec::new(),
            batches: 0,
            wakes: 0,
            fate: Box::new(|_, _| vec![LATENCY]),
            in_flight: BTreeMap::new(),
            launched: 0,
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
        self.capture.clear();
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
            addresses,
            up: true,
            inbox: Vec::new(),
            events: Vec::new(),
        });
        self.nodes.len() - 1
    }

    pub fn restart(&mut self, node: usize) {
        self.nodes[node].links = Links::new(&mut self.env, self.nodes[node].config.clone());
    }

    pub fn set_fate(&mut self, fate: impl FnMut(&Packet, &mut Random) -> Vec<Duration> + 'static) {
        self.fate = Box::new(fate);
    }

    pub fn lose(&mut self, mut lost: impl FnMut(&Packet) -> bool + 'static) {
        self.set_fate(move |packet, _| if lost(packet) { vec![] } else { vec![LATENCY] });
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
        self.nodes[node].addresses[0]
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
        self.capture
            .iter()
            .filter(|packet| packet.bytes[0] == kind)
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
        let before = self.capture.len();
        let (mut datagram, mut scratch) = (bytes.to_vec(), [0; MAX_MESSAGE]);
        let Node { links, inbox, .. } = &mut self.nodes[node];
        let received = links.receive(&mut self.env, from, &mut datagram, &mut scratch);
        inbox.extend(received.map(|(peer, message)| (peer, message.to_vec())));
        self.drain(node);
        self.capture[before..].to_vec()
    }

    fn drain(&mut self, node: usize) {
        let (now, node) = (self.env.now, &mut self.nodes[node]);
        while let Some(transmit) = node.links.poll_transmit(&mut self.env) {
            self.batches += 1;
            let from = node
                .addresses
                .iter()
                .find(|own| own.is_ipv4() == transmit.to.is_ipv4());
            for bytes in transmit.datagrams() {
                let mut from = *from.unwrap_or(&node.addresses[0]);
                if transmit.from_other_port {
                    from.set_port(OTHER_PORT);
                }
                let packet = Packet {
                    from,
                    to: transmit.to,
                    bytes: bytes.to_vec(),
                };
                for delay in (self.fate)(&packet, &mut self.env.rng) {
                    self.launched += 1;
                    self.in_flight
                        .insert((now + delay, self.launched), packet.clone());
                }
                self.capture.push(packet);
            }
        }
        node.events
            .extend(std::iter::from_fn(|| node.links.poll_event()).map(|event| (now, event)));
    }

    pub fn run(&mut self, span: Duration) {
        let end = self.env.now + span;
        loop {
            let up: Vec<_> = (0..self.nodes.len())
                .filter(|&node| self.nodes[node].up)
                .collect();
            for &node in &up {
                let links = &mut self.nodes[node].links;
                if links.poll_timeout().is_some_and(|at| at <= self.env.now) {
                    self.wakes += 1;
                    links.handle_timeout(&mut self.env);
                    assert!(
                        links.poll_timeout().is_none_or(|at| at > self.env.now),
                        "a timer spins"
                    );
                }
                self.drain(node);
            }
            while let Some(entry) = self
                .in_flight
                .first_entry()
                .filter(|entry| entry.key().0 <= self.env.now)
            {
                let packet = entry.remove();
                if let Some(&node) = up
                    .iter()
                    .find(|&&node| self.nodes[node].addresses.contains(&packet.to))
                {
                    self.inject(node, packet.from, &packet.bytes);
                }
            }
            let timers = up
                .iter()
                .filter_map(|&node| self.nodes[node].links.poll_timeout());
            match timers
                .chain(self.in_flight.keys().next().map(|key| key.0))
                .min()
                .filter(|&next| next <= end)
            {
                Some(next) => self.env.advance_to(next),
                None => return self.env.advance_to(end),
            }
        }
    }
}
