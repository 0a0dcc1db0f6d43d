//! Links on a hostile network, with a rogue peer that finishes handshakes and seals any frame.
//!
//! An address that proved nothing gets at most three times what it sent, and noise gets silence. A
//! message comes from whom the link says, and no datagram is taken twice. Sizes and caps hold.

mod rogue;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use orthant_link::{Class, DropCause, LinkConfig, Links};
use orthant_routing::{Env, Time};
use orthant_testkit::{Happening, Host, Network, Packet};
use orthant_wire::datagram::{HALF_DATAGRAM, HandshakePacket, TransportHeader};
use orthant_wire::{FULL_DATAGRAM, MAX_MESSAGE, Peer, SMALL_DATAGRAM};

use self::rogue::Rogue;
use crate::draw::Draw;
use crate::world::{CONTACTS, NETWORK, RELAYS, address};
use crate::{Reached, Target, max_steps};

pub(crate) const TARGET: Target = Target {
    name: "link",
    run,
    candidates,
    goals: &[
        "honest message",
        "rogue client",
        "rogue relay",
        "halves",
        "cookie",
        "roamed",
        "replay",
        "link limit",
        "spoofed",
    ],
};

const TARGET_RELAY: usize = 0;
/// Two relays come before it.
const CLIENT: usize = 2;
const ROGUE: usize = 3;
/// Another address at which the rogue receives.
const ROGUE_ELSEWHERE: usize = 4;
/// An address whose owner takes no part, and which datagrams falsely name as their source.
const BYSTANDER: usize = 5;
const MAX_LINKS_OF_A_KIND: usize = 2;
/// More initiations than a relay answers at once without cookies.
const FLOOD: u32 = 140;
/// The most datagrams and timers in one wait. More than this is a loop.
const MAX_STORM: usize = 20_000;
/// How long a script may wait in all: enough for keys to be renewed and to expire.
const MAX_WAIT: Duration = Duration::from_secs(1500);

struct Net<'a> {
    /// The time, and the script's own randomness.
    env: Env,
    /// Each node draws for itself, so that what one does changes no other's keys.
    envs: [Env; ROGUE],
    draw: Draw<'a>,
    nodes: Vec<Links>,
    rogue: Rogue,
    network: Network,
    history: Vec<Packet>,
    /// Whom each node can send to.
    peers: Vec<(usize, Peer)>,
    /// The sender of each honest message.
    sent: BTreeMap<Vec<u8>, usize>,
    /// The datagrams that have given a message.
    taken: BTreeSet<Vec<u8>>,
    /// What each node may still send to the bystander.
    allowance: [usize; ROGUE],
    wait_left: Duration,
    reached: Reached,
}

/// Runs one input.
pub fn run(input: &[u8]) -> Reached {
    let mut net = Net::new(input);
    for _ in 0..max_steps(input) {
        if !net.draw.is_spent() {
            net.step();
        }
    }
    let drops = net.nodes[TARGET_RELAY].stats().drops;
    for (cause, goal) in [
        (DropCause::Replayed, "replay"),
        (DropCause::LinkLimit, "link limit"),
    ] {
        net.reached.extend((drops.get(cause) > 0).then_some(goal));
    }
    net.reached
}

/// Noise seldom moves a link, so that script is written out, with each token that the rogue may have seen.
fn candidates() -> Vec<Vec<u8>> {
    let (handshake, deliver) = ([9, 0, 0, 0, 0, 3, 1, 0], [3]);
    let say_from = |source| [10, 1, 7, 0, 0, 0, 0, source];
    let roam = |token| {
        let prove = [10, 0, 0, 0, 7, token, 0, 6];
        [
            &[0; 7][..],
            &handshake,
            &say_from(0),
            &say_from(6),
            &deliver,
            &prove,
            &say_from(6),
        ]
        .concat()
    };
    [[0, 46, 64].map(roam).into(), crate::scripts()].concat()
}

impl<'a> Net<'a> {
    fn new(input: &'a [u8]) -> Self {
        let (mut envs, mut draw) = ([1, 2, 3].map(Env::seeded), Draw::new(input));
        draw.known.contacts.clone_from(&CONTACTS);
        let node = |node: usize| {
            let config = LinkConfig {
                relay: (node < CLIENT).then(|| RELAYS[node].clone()),
                announce: !draw.rarely(),
                bandwidth: draw.rarely().then_some(20_000),
                max_relay_links: MAX_LINKS_OF_A_KIND,
                max_client_links: MAX_LINKS_OF_A_KIND,
                ..LinkConfig::new(NETWORK.clone())
            };
            Links::new(&mut envs[node], config)
        };
        let relay = |node: usize| Peer::Relay(RELAYS[node].1.clone());
        let nodes = (0..ROGUE).map(node).collect();
        let (mut network, mtu) = (
            Network::new(1, Duration::ZERO),
            draw.rarely().then_some(1232),
        );
        for number in 0..BYSTANDER {
            network.add(Host::at(vec![address(number)]));
            network.hosts[number].line.mtu = mtu;
        }
        Self {
            nodes,
            env: Env::seeded(0),
            envs,
            draw,
            rogue: Rogue::default(),
            network,
            history: Vec::new(),
            peers: vec![(CLIENT, relay(0)), (1, relay(0)), (0, relay(1))],
            sent: BTreeMap::new(),
            taken: BTreeSet::new(),
            allowance: [0; ROGUE],
            wait_left: MAX_WAIT,
            reached: Reached::new(),
        }
    }

    fn step(&mut self) {
        match self.draw.below(16) {
            0..=2 => self.send(),
            3..=5 => self.wait(Duration::ZERO),
            6 => {
                let span = Duration::from_millis(1 << self.draw.below(20)).min(self.wait_left);
                self.wait_left -= span;
                self.wait(span);
            }
            7 => {
                if let Some(datagram) = self.next_datagram_by(self.env.now) {
                    match self.draw.below(4) {
                        0 => self.network.inject(datagram, self.draw.delay()),
                        1 => self.history.push(datagram),
                        _ => self.deliver(datagram),
                    }
                }
            }
            8 => self.replay(),
            9 => {
                let opening = self.rogue.initiate(&mut self.env, &mut self.draw);
                let from = self.hostile_source();
                for bytes in opening {
                    self.deliver(from_rogue(from, TARGET_RELAY, bytes));
                }
            }
            10..=13 => {
                let message = self.draw.bytes(MAX_MESSAGE);
                let sealed = self.rogue.seal(&mut self.draw, &message);
                sealed.into_iter().for_each(|bytes| self.attack(bytes));
            }
            14 => self.flood(),
            _ => self.send_noise(),
        }
    }

    fn send(&mut self) {
        let (node, peer) = self.peers[self.draw.below(self.peers.len())].clone();
        let filler = self.draw.bytes(MAX_MESSAGE - 16);
        // No script can guess the start, so the rogue cannot say the same.
        let message = [&self.env.random_bytes::<16>()[..], &filler].concat();
        let class = if self.draw.flag() {
            Class::Lane(0)
        } else {
            Class::Control
        };
        self.nodes[node].send(&mut self.envs[node], &peer, &message, class);
        self.sent.insert(message, node);
        self.drain(node);
    }

    fn replay(&mut self) {
        let recent = &self.history[self.history.len().saturating_sub(16)..];
        let Some(mut datagram) = self.draw.pick(recent) else {
            return;
        };
        if self.draw.rarely() {
            let place = self.draw.below(datagram.payload.len());
            datagram.payload[place] ^= self.draw.byte();
        }
        if self.draw.flag() {
            datagram.from = self.hostile_source();
        }
        self.deliver(datagram);
    }

    fn hostile_source(&mut self) -> SocketAddr {
        address(match self.draw.below(8) {
            6 => ROGUE_ELSEWHERE,
            7 => BYSTANDER,
            _ => ROGUE,
        })
    }

    fn attack(&mut self, bytes: Vec<u8>) {
        let from = self.hostile_source();
        self.deliver(from_rogue(from, TARGET_RELAY, bytes));
    }

    /// Sends a packet with a valid MAC, and rarely enough initiations to put the relay under load.
    fn flood(&mut self) {
        let (mut packet, from) = (self.draw.handshake_packet(), self.hostile_source());
        let choice = self.draw.byte();
        if (208..240).contains(&choice) {
            let hybrid = rogue::stamp(&self.draw.hybrid_packet());
            return self.deliver(from_rogue(from, TARGET_RELAY, hybrid));
        }
        for count in 0..if choice >= 240 { FLOOD } else { 1 } {
            if let HandshakePacket::Initiation { sender, .. } = &mut packet {
                *sender = count;
            }
            self.deliver(from_rogue(from, TARGET_RELAY, rogue::stamp(&packet)));
        }
    }

    fn send_noise(&mut self) {
        let (to, bytes) = (self.draw.below(ROGUE), self.draw.bytes(FULL_DATAGRAM + 1));
        // Under a bandwidth cap, queued messages may be ready before their timer is.
        self.drain(to);
        let bytes_out = self.nodes[to].stats().bytes_out;
        self.deliver(from_rogue(address(ROGUE), to, bytes));
        assert_eq!(
            self.nodes[to].stats().bytes_out,
            bytes_out,
            "noise is answered"
        );
    }

    fn deliver(&mut self, datagram: Packet) {
        let to = (0..BYSTANDER).find(|&to| address(to) == datagram.to);
        let (from, to) = (datagram.from, to.expect("only hosts receive"));
        if to >= ROGUE {
            if let Some(finish) = self.rogue.receive(&mut self.draw, &datagram.payload) {
                self.network.send(to, address(TARGET_RELAY), finish);
            }
            return;
        }
        let mut bytes = datagram.payload.clone();
        if from == address(BYSTANDER) {
            self.allowance[to] += 3 * bytes.len();
        }
        let mut scratch = [0; MAX_MESSAGE];
        if let Some((peer, message)) =
            self.nodes[to].receive(&mut self.envs[to], from, &mut bytes, &mut scratch)
        {
            assert!(
                self.taken.insert(datagram.payload.clone()),
                "a datagram is taken twice"
            );
            self.check_sender(to, peer, message);
            self.reached
                .extend((datagram.payload.len() == HALF_DATAGRAM).then_some("halves"));
        }
        self.history
            .extend((!datagram.payload.is_empty()).then_some(datagram));
        self.drain(to);
    }

    fn check_sender(&mut self, node: usize, peer: Peer, message: &[u8]) {
        let sender = self.sent.get(message).copied().unwrap_or(ROGUE);
        if let Peer::Relay(contact) = &peer {
            assert!(
                *contact == RELAYS[sender].1,
                "a message is credited to the wrong relay"
            );
        }
        self.reached.insert(match (sender, &peer) {
            (ROGUE, Peer::Relay(_)) => "rogue relay",
            (ROGUE, _) => "rogue client",
            _ => "honest message",
        });
        let at = self.nodes[node].info(peer.key()).map(|info| info.address);
        assert_ne!(
            at,
            Some(address(BYSTANDER)),
            "a link moves to an address that proved nothing"
        );
        let has_roamed = peer.contact().is_some() && at == Some(address(ROGUE_ELSEWHERE));
        self.reached.extend(has_roamed.then_some("roamed"));
        if !self.peers.contains(&(node, peer.clone())) {
            self.peers.push((node, peer));
        }
    }

    fn drain(&mut self, node: usize) {
        let links = &mut self.nodes[node];
        while let Some(transmit) = links.poll_transmit(&mut self.envs[node]) {
            for bytes in transmit.datagrams() {
                if TransportHeader::parse(bytes).is_some() {
                    let is_usual =
                        matches!(bytes.len(), SMALL_DATAGRAM | HALF_DATAGRAM | FULL_DATAGRAM);
                    assert!(is_usual, "a datagram's size shows its content's");
                }
                self.reached
                    .extend((bytes.len() < SMALL_DATAGRAM).then_some("cookie"));
                if transmit.to == address(BYSTANDER) {
                    let left = self.allowance[node].checked_sub(bytes.len());
                    self.allowance[node] =
                        left.expect("a spoofed address gets over three times what it sent");
                    self.reached.insert("spoofed");
                }
                if transmit.from_other_port {
                    self.network
                        .send_from_other_port(node, transmit.to, bytes.to_vec());
                } else {
                    self.network.send(node, transmit.to, bytes.to_vec());
                }
            }
        }
        while links.poll_event().is_some() {}
        assert!(links.stats().links <= 2 * MAX_LINKS_OF_A_KIND);
        self.network.set_timer(node, links.poll_timeout());
    }

    /// Lets time pass, with no datagram lost.
    fn wait(&mut self, span: Duration) {
        let end = self.env.now + span;
        for _ in 0..MAX_STORM {
            match self.next_datagram_by(end) {
                Some(datagram) => self.deliver(datagram),
                None => return,
            }
        }
        panic!("datagrams go round for ever");
    }

    /// Runs timers until a datagram arrives, or until `end`.
    fn next_datagram_by(&mut self, end: Time) -> Option<Packet> {
        for _ in 0..MAX_STORM {
            let happening = self.network.next(end);
            for env in self.envs.iter_mut().chain([&mut self.env]) {
                env.advance_to(self.network.now());
            }
            match happening? {
                Happening::Arrival(_, datagram) => return Some(datagram),
                Happening::Timer(node) => {
                    self.nodes[node].handle_timeout(&mut self.envs[node]);
                    self.drain(node);
                }
                Happening::Silence(_) => {}
            }
        }
        panic!("a timer spins");
    }
}

fn from_rogue(from: SocketAddr, to: usize, payload: Vec<u8>) -> Packet {
    Packet {
        sender: ROGUE,
        from,
        to: address(to),
        payload,
    }
}
