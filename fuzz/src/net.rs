//! A small network of whole nodes, above their links, whose traffic a script controls.
//!
//! Any node may be hostile, so each property is one that a node keeps whatever it is sent.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use orthant_node::{Event, Outgoing, Stack, StackConfig};
use orthant_routing::{Env, Profile};
use orthant_wire::circuit::{Cell, CircuitMessage};
use orthant_wire::membership::{Find, Join, MembershipMessage};
use orthant_wire::routed::{Forward, RoutedMessage};
use orthant_wire::view::ViewMessage;
use orthant_wire::{ClientId, Codec, Contact, Message, Peer, PeerKey};

use crate::Reached;
use crate::draw::Draw;
use crate::world::{CONTACTS, NETWORK, RELAYS};

/// The first client. The nodes before it are relays.
pub const CLIENT: usize = 6;
pub const NODES: usize = CLIENT + 2;
/// The most steps of a script.
pub const MAX_STEPS: usize = 96;
/// The most messages that one message may draw from a node: two windows of chunks.
const MAX_ANSWERS: usize = 32;
/// The most messages that may pass at one moment. More than this is a loop.
const MAX_STORM: usize = 5000;
/// How long a script may wait in all.
const MAX_WAIT: Duration = Duration::from_secs(150);
const MAX_HISTORY: usize = 32;

#[derive(Clone)]
pub struct Packet {
    pub from: usize,
    pub to: usize,
    pub message: Message,
}

pub struct Net {
    pub env: Env,
    pub stacks: Vec<Stack>,
    pub in_flight: VecDeque<Packet>,
    /// What the nodes reported, for the target to check.
    pub events: Vec<(usize, Event)>,
    /// What came out of circuits, and the circuit messages on links.
    pub decrypted: Receiver<Vec<u8>>,
    /// Forward cells as their senders made them, until a relay takes one.
    unspent: Vec<Cell>,
    /// Fails on a message that no node may send.
    pub inspect: fn(&[u8]),
    pub reached: Reached,
    history: VecDeque<Packet>,
    /// Links that found no one, and whose they are.
    silences: Vec<(usize, Peer)>,
    wait_left: Duration,
}

impl Net {
    /// Nodes that have begun to join through the first.
    pub fn joining(adjust: impl Fn(&mut StackConfig)) -> Self {
        let (shown, decrypted) = channel();
        let mut env = Env::seeded(1);
        let stack = |node: usize| {
            let mut config = StackConfig::for_profile(Profile::Default);
            adjust(&mut config);
            let own = (node < CLIENT).then(|| RELAYS[node].clone());
            let (mut stack, shown) = (Stack::new(&mut env, config, &NETWORK, own), shown.clone());
            stack.tap = Some(Box::new(move |_, bytes| _ = shown.send(bytes.to_vec())));
            stack
        };
        let mut net = Self {
            stacks: (0..NODES).map(stack).collect(),
            env,
            in_flight: VecDeque::new(),
            events: Vec::new(),
            decrypted,
            unspent: Vec::new(),
            inspect: |_| {},
            reached: Reached::new(),
            history: VecDeque::new(),
            silences: Vec::new(),
            wait_left: MAX_WAIT,
        };
        for node in 0..NODES {
            // All but the last relay and the last client are in place before the script starts.
            if node != CLIENT - 1 && node != NODES - 1 {
                net.join(node);
                net.wait(Duration::from_millis(100));
            }
        }
        net.join(CLIENT - 1);
        net.join(NODES - 1);
        net
    }

    /// Nodes that have all joined.
    pub fn joined(adjust: impl Fn(&mut StackConfig)) -> Self {
        let mut net = Self::joining(adjust);
        net.wait(Duration::from_secs(1));
        net
    }

    fn join(&mut self, node: usize) {
        self.call(node, |stack, env| {
            stack.overlay.join(env, vec![RELAYS[0].1.clone()])
        });
    }

    /// A script that knows the network's contacts.
    pub fn script(input: &[u8]) -> Draw<'_> {
        let mut draw = Draw::new(input);
        draw.known.contacts.clone_from(&CONTACTS);
        draw
    }

    pub fn peer(node: usize) -> Peer {
        match node {
            ..CLIENT => Peer::Relay(RELAYS[node].1.clone()),
            _ => Peer::Client(ClientId(node as u64)),
        }
    }

    /// Acts on a node, then sends what it has to send.
    pub fn call<T>(&mut self, node: usize, act: impl FnOnce(&mut Stack, &mut Env) -> T) -> T {
        let result = act(&mut self.stacks[node], &mut self.env);
        self.stacks[node].settle(&mut self.env);
        while let Some(Outgoing { to, message, .. }) = self.stacks[node].poll_message() {
            self.launch(node, to, message);
        }
        while let Some(event) = self.stacks[node].poll_event() {
            self.events.push((node, event));
        }
        result
    }

    fn launch(&mut self, from: usize, to: Peer, message: Message) {
        self.check_sent(&message);
        if let Message::Circuit(CircuitMessage::Forward(_, cell)) = &message {
            self.unspent.push(Cell::clone(cell));
        }
        let dialable = to.contact().is_none_or(|contact| NETWORK.verify(contact));
        match number_of(to.key()).filter(|&to| dialable && to != from) {
            Some(to) => self.in_flight.push_back(Packet { from, to, message }),
            None => self.silences.push((from, to)),
        }
    }

    fn check_sent(&self, message: &Message) {
        let bytes = message.encode();
        assert_eq!(
            Message::decode(&bytes).as_ref(),
            Ok(message),
            "a node sends what none can read"
        );
        let forged = passed_on(message)
            .iter()
            .any(|contact| !NETWORK.verify(contact));
        assert!(!forged, "a node passes on a forged contact in {message:?}");
        (self.inspect)(&bytes);
    }

    pub fn deliver(&mut self, packet: Packet) {
        let Packet { from, to, message } = packet.clone();
        let cells = |net: &Self| {
            net.stacks[to]
                .onion
                .hops()
                .map(|hop| hop.cells)
                .sum::<u64>()
        };
        let (cells_before, sent_before) = (cells(self), self.in_flight.len() + self.silences.len());
        if let Message::Circuit(_) = message {
            let mut bytes = message.encode();
            let onward = self.call(to, |stack, env| {
                stack.handle_in_place(env, &Self::peer(from), &mut bytes)
            });
            if let Some((next, _)) = onward {
                self.launch(
                    to,
                    next,
                    Message::decode(&bytes).expect("a relay garbles a cell"),
                );
            }
        } else {
            // Unencoded, a contact keeps the mark of its check, which spares most signatures.
            self.call(to, |stack, env| {
                stack.handle_message(env, &Self::peer(from), message)
            });
        }
        let answers = self.in_flight.len() + self.silences.len() - sent_before;
        assert!(
            answers <= MAX_ANSWERS,
            "{answers} answers to {:?}",
            packet.message
        );

        if let Message::Circuit(CircuitMessage::Forward(_, cell)) = &packet.message
            && cells(self) > cells_before
        {
            let place = self.unspent.iter().position(|unspent| *unspent == **cell);
            self.unspent
                .swap_remove(place.expect("a relay takes an altered or replayed cell"));
        }
        self.history.truncate(MAX_HISTORY - 1);
        self.history.push_front(packet);
    }

    /// Lets time pass, with no message lost or late.
    pub fn wait(&mut self, span: Duration) {
        let end = self.env.now + span;
        for _ in 0..MAX_STORM {
            self.deliver_all();
            let next = self.stacks.iter().filter_map(Stack::poll_timeout).min();
            // As a link does, this reports silence only later.
            let silence =
                (!self.silences.is_empty()).then(|| self.env.now + Duration::from_secs(1));
            let Some(next) = next
                .into_iter()
                .chain(silence)
                .min()
                .filter(|&next| next <= end)
            else {
                return self.env.advance_to(end);
            };
            self.env.advance_to(next);
            for node in 0..NODES {
                if self.stacks[node]
                    .poll_timeout()
                    .is_some_and(|due| due <= next)
                {
                    self.call(node, |_, _| {});
                }
            }
            for (node, peer) in std::mem::take(&mut self.silences) {
                self.call(node, |stack, env| stack.peer_unresponsive(env, &peer));
            }
        }
        panic!("a timer spins");
    }

    fn deliver_all(&mut self) {
        for _ in 0..MAX_STORM {
            let Some(packet) = self.in_flight.pop_front() else {
                return;
            };
            self.deliver(packet);
        }
        panic!("messages go round for ever: {:?}", self.history[0].message);
    }

    /// One move of the network or of a hostile node, which may send what `hostile` draws.
    pub fn step(&mut self, draw: &mut Draw<'_>, hostile: fn(&mut Draw<'_>) -> Message) {
        self.learn(draw);
        match draw.below(12) {
            0..=2 => {
                for _ in 0..=draw.below(16) {
                    let Some(packet) = self.in_flight.pop_front() else {
                        break;
                    };
                    self.deliver(packet);
                }
            }
            3 => self.wait(Duration::ZERO),
            4 => {
                let span = Duration::from_millis(1 << draw.below(17)).min(self.wait_left);
                self.wait_left -= span;
                self.wait(span);
            }
            5 => {
                let held = self.in_flight.pop_front();
                self.in_flight.extend(held.filter(|_| draw.flag()));
            }
            6 => {
                let altered = self
                    .in_flight
                    .pop_front()
                    .and_then(|packet| alter(draw, packet));
                altered.into_iter().for_each(|packet| self.deliver(packet));
            }
            7 => {
                let old = self.history.get(draw.below(MAX_HISTORY)).cloned();
                let again = old.and_then(|packet| alter(draw, packet));
                again.into_iter().for_each(|packet| self.deliver(packet));
            }
            8 => {
                if let Some(Packet { from, to, .. }) = self.in_flight.pop_front() {
                    self.deliver(Packet {
                        from: to,
                        to: from,
                        message: hostile(draw),
                    });
                }
            }
            9 | 10 => {
                let (from, to) = two_nodes(draw);
                self.deliver(Packet {
                    from,
                    to,
                    message: hostile(draw),
                });
            }
            _ => {
                let ((node, peer), closed) = (two_nodes(draw), draw.flag());
                self.call(node, |stack, env| match closed {
                    true => stack.peer_closed(env, &Self::peer(peer)),
                    false => stack.peer_unresponsive(env, &Self::peer(peer)),
                });
            }
        }
    }

    /// Shows the script the names in recent traffic, those of the next message last.
    fn learn(&self, draw: &mut Draw<'_>) {
        let packets = self.history.iter().rev().chain(self.in_flight.front());
        draw.known.numbers = packets
            .filter_map(|packet| name_in(&packet.message))
            .collect();
    }
}

fn number_of(peer: PeerKey) -> Option<usize> {
    match peer {
        PeerKey::Relay(id) => RELAYS[..CLIENT]
            .iter()
            .position(|(_, contact)| contact.id() == id),
        PeerKey::Client(ClientId(node)) => Some(node as usize),
        PeerKey::Tunnel(_) => panic!("a message for a tunnel goes to a link"),
    }
}

/// Two nodes that could have a link: not the same, and not both clients.
fn two_nodes(draw: &mut Draw<'_>) -> (usize, usize) {
    let any = draw.below(NODES);
    let relay = (any + 1 + draw.below(CLIENT - 1)) % CLIENT;
    if draw.flag() {
        (relay, any)
    } else {
        (any, relay)
    }
}

/// Changes a few bytes, and rarely the sender and receiver, if the message stays well formed.
fn alter(draw: &mut Draw<'_>, packet: Packet) -> Option<Packet> {
    let mut bytes = packet.message.encode();
    for _ in 0..draw.below(3) {
        let place = draw.below(bytes.len());
        bytes[place] ^= draw.byte();
    }
    let (from, to) = if draw.rarely() {
        two_nodes(draw)
    } else {
        (packet.from, packet.to)
    };
    let message = Message::decode(&bytes).ok()?;
    Some(Packet { from, to, message })
}

/// The nonce, label or ID that an answer has to repeat.
fn name_in(message: &Message) -> Option<u64> {
    use {CircuitMessage as C, MembershipMessage as M};
    match message {
        Message::Membership(
            M::Ping { nonce } | M::Find(Find { nonce, .. }) | M::Join(Join { nonce, .. }),
        ) => Some((*nonce).into()),
        Message::Routed(RoutedMessage::Forward(Forward { label: None, .. })) => None,
        Message::Routed(routed) => Some(routed.lane()),
        Message::View(ViewMessage::List { from }) => Some(from.0),
        Message::Circuit(C::Create(id, _) | C::Forward(id, _) | C::Backward(id, _)) => {
            Some(id.0.into())
        }
        Message::Circuit(C::ToGateway(flow, ..) | C::FromGateway(flow, _)) => Some(flow.0),
        _ => None,
    }
}

fn passed_on(message: &Message) -> &[Contact] {
    use MembershipMessage as M;
    match message {
        Message::Membership(M::Found(found)) => &found.contacts,
        Message::Membership(M::Join(join)) => std::slice::from_ref(&join.joiner),
        Message::Membership(M::Contacts { contacts, .. } | M::Leave(contacts))
        | Message::View(ViewMessage::Contacts { contacts, .. }) => contacts,
        _ => &[],
    }
}
