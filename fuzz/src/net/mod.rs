//! A small network of nodes without their links, whose traffic a script controls.
//!
//! Any node may be hostile, so each property is one that a node keeps whatever it is sent.

mod member;
mod moves;

use std::collections::{BTreeSet, VecDeque};
use std::iter::from_fn;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use orthant_link::LinkConfig;
use orthant_node::{Event, Node, NodeConfig, NodeEvent, Outgoing, Stack, StackConfig};
use orthant_routing::{Env, Profile, Time};
use orthant_testkit::{Happening, Host, Network, Payload};
use orthant_wire::circuit::{Cell, CircuitMessage};
use orthant_wire::membership::{Find, Join, MembershipMessage};
use orthant_wire::routed::{Forward, RoutedMessage};
use orthant_wire::view::ViewMessage;
use orthant_wire::view::legacy::LegacyMessage;
use orthant_wire::{ClientId, Codec, Contact, FULL_DATAGRAM, Message, Peer, PeerKey};

use self::member::Member;
use crate::Reached;
use crate::draw::Draw;
use crate::world::{CONTACTS, NETWORK, RELAYS, address};

/// The first client. The nodes before it are relays.
pub const CLIENT: usize = 5;
pub const NODES: usize = CLIENT + 2;
/// The most messages that one message may draw from a node: two windows of chunks.
const MAX_ANSWERS: usize = 32;
/// The most messages and timers in one wait. More than this is a loop.
const MAX_STORM: usize = 20_000;
/// How long a script may wait in all.
const MAX_WAIT: Duration = Duration::from_secs(150);
const MAX_HISTORY: usize = 32;
/// How long a link takes to report that its peer does not answer.
const SILENCE: Duration = Duration::from_secs(1);
/// No host has this number, so what is sent there meets silence.
const NOWHERE: usize = 99;

#[derive(Clone)]
pub struct Packet {
    pub from: usize,
    pub to: usize,
    pub message: Message,
}

/// What the network carries in place of a link's datagram.
#[derive(Clone)]
struct Sent {
    to: Peer,
    message: Message,
}

impl Payload for Sent {
    fn udp_len(&self) -> usize {
        FULL_DATAGRAM
    }
}

pub struct Net {
    /// The time, and the script's own randomness.
    pub env: Env,
    /// Each node draws for itself, so that what one does changes no other's keys.
    envs: Vec<Env>,
    pub stacks: Vec<Member>,
    network: Network<Sent>,
    /// What the stacks reported, for the target to check.
    pub events: Vec<(usize, Event)>,
    /// What whole nodes reported, and when.
    pub node_events: Vec<(usize, Time, NodeEvent)>,
    /// The relays that a whole client has written to. No other has a link to it.
    linked: BTreeSet<usize>,
    /// Whether a whole client may write to relays that are neither its guards nor the first.
    pub may_ask_anyone: bool,
    /// Whether a whole client may start routes outside circuits.
    pub may_route: bool,
    /// What came out of circuits, and the circuit messages on links.
    pub decrypted: Receiver<Vec<u8>>,
    /// Forward cells as their senders made them, until a relay takes one.
    unspent: Vec<Cell>,
    /// Fails on a message that no node may send.
    pub inspect: fn(&[u8]),
    pub reached: Reached,
    history: VecDeque<Packet>,
    /// The nonces, labels and IDs of the latest messages, the newest last.
    names: VecDeque<u64>,
    messages_sent: usize,
    wait_left: Duration,
}

impl Net {
    /// Nodes that know of no other.
    pub fn idle(adjust: impl Fn(usize, &mut StackConfig)) -> Self {
        let (shown, decrypted) = channel();
        let mut envs: Vec<Env> = (1..=NODES as u64).map(Env::seeded).collect();
        let stack = |(node, env): (usize, &mut Env)| {
            let mut config = StackConfig::for_profile(Profile::Default);
            adjust(node, &mut config);
            let own = (node < CLIENT).then(|| RELAYS[node].clone());
            let (mut stack, shown) = (Stack::new(env, config, &NETWORK, own), shown.clone());
            stack.tap = Some(Box::new(move |_, bytes| {
                _ = shown.send(bytes.to_vec());
                true
            }));
            Member::Stack(stack.into())
        };
        let mut network = Network::new(1, Duration::ZERO);
        network.report_silence_after(SILENCE);
        for node in 0..NODES {
            network.add(Host::at(vec![address(node)]));
        }
        Self {
            stacks: envs.iter_mut().enumerate().map(stack).collect(),
            env: Env::seeded(0),
            envs,
            network,
            events: Vec::new(),
            node_events: Vec::new(),
            linked: BTreeSet::new(),
            may_ask_anyone: false,
            may_route: false,
            decrypted,
            unspent: Vec::new(),
            inspect: |_| {},
            reached: Reached::new(),
            history: VecDeque::new(),
            names: VecDeque::new(),
            messages_sent: 0,
            wait_left: MAX_WAIT,
        }
    }

    /// Nodes that have joined through the first, but for the last relay and client, which have begun to.
    pub fn joining(adjust: impl Fn(&mut StackConfig)) -> Self {
        let mut net = Self::idle(|_, config| adjust(config));
        net.join_in_turn((0..CLIENT - 1).chain([CLIENT]));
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

    pub fn join_in_turn(&mut self, nodes: impl Iterator<Item = usize>) {
        for node in nodes {
            self.join(node);
            self.wait(Duration::from_millis(100));
        }
    }

    /// Puts a whole node in the place of an idle stack. It begins to join through the first.
    pub fn start_whole(&mut self, node: usize, adjust: impl Fn(&mut NodeConfig)) {
        let mut config = NodeConfig {
            links: LinkConfig {
                relay: (node < CLIENT).then(|| RELAYS[node].clone()),
                ..LinkConfig::new(NETWORK.clone())
            },
            stack: StackConfig::for_profile(Profile::Default),
            bootstrap: vec![RELAYS[0].1.clone()],
            saved: None,
            builds_ahead: false,
        };
        adjust(&mut config);
        self.drive(node, |member, env| {
            *member = Member::Whole(Node::new(env, config).into());
            member.whole().bypass_links();
        });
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

    /// Acts on a node's stack.
    pub fn call<T>(&mut self, node: usize, act: impl FnOnce(&mut Stack, &mut Env) -> T) -> T {
        self.drive(node, |member, env| act(member, env))
    }

    /// Acts on a node that was started whole.
    pub fn call_whole<T>(&mut self, node: usize, act: impl FnOnce(&mut Node, &mut Env) -> T) -> T {
        self.drive(node, |member, env| act(member.whole(), env))
    }

    /// Acts on a node, then sends what it has to send.
    fn drive<T>(&mut self, node: usize, act: impl FnOnce(&mut Member, &mut Env) -> T) -> T {
        let (member, env) = (&mut self.stacks[node], &mut self.envs[node]);
        env.advance_to(self.env.now);
        let result = act(member, env);
        let (outgoing, due) = member.settle(env);
        match member {
            Member::Stack(stack) => {
                (self.events).extend(from_fn(|| Some((node, stack.poll_event()?))))
            }
            Member::Whole(whole) => {
                (self.node_events).extend(from_fn(|| Some((node, env.now, whole.poll_event()?))))
            }
        }
        for Outgoing { to, message, .. } in outgoing {
            self.launch(node, to, message);
        }
        self.network.set_timer(node, due);
        result
    }

    fn is_whole_client(&self, node: usize) -> bool {
        node >= CLIENT && matches!(self.stacks[node], Member::Whole(_))
    }

    fn launch(&mut self, from: usize, to: Peer, message: Message) {
        self.check_sent(&message);
        if let Message::Circuit(CircuitMessage::Forward(_, cell)) = &message {
            self.unspent.push(Cell::clone(cell));
        }
        let dialable = to.contact().is_none_or(|contact| NETWORK.verify(contact));
        let host = number_of(to.key()).filter(|&to| dialable && to != from);
        if self.is_whole_client(from) {
            self.check_privacy(from, &to, &message);
            self.linked.extend(host);
        }
        self.remember_name(&message);
        self.messages_sent += 1;
        self.network
            .send(from, address(host.unwrap_or(NOWHERE)), Sent { to, message });
    }

    /// A client shows its address to few relays, and its targets to none, unless a call's route says so.
    fn check_privacy(&self, client: usize, to: &Peer, message: &Message) {
        let is_known = number_of(to.key()).is_some_and(|to| to == 0 || self.linked.contains(&to));
        let is_guard = || {
            let guards = self.stacks[client].onion.all_guards();
            guards
                .iter()
                .any(|guard| to.key() == PeerKey::Relay(guard.id()))
        };
        assert!(
            is_known || self.may_ask_anyone || is_guard(),
            "a client sends {message:?} to a relay that is no guard and no bootstrap relay"
        );
        assert!(
            self.may_route || !matches!(message, Message::Routed(RoutedMessage::Forward(_))),
            "a call on the onion route leaves its circuit"
        );
    }

    fn remember_name(&mut self, message: &Message) {
        self.names.extend(name_in(message));
        if self.names.len() > MAX_HISTORY {
            self.names.pop_front();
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
        if self.is_whole_client(to) && !self.linked.contains(&from) {
            return;
        }
        let cells = |net: &Self| {
            net.stacks[to]
                .onion
                .hops()
                .map(|hop| hop.cells)
                .sum::<u64>()
        };
        let (cells_before, sent_before) = (cells(self), self.messages_sent);
        if matches!(message, Message::Circuit(_)) || matches!(self.stacks[to], Member::Whole(_)) {
            let mut bytes = message.encode();
            let onward = self.drive(to, |member, env| {
                member.receive(env, &Self::peer(from), &mut bytes)
            });
            if let Some(next) = onward {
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
        let answers = self.messages_sent - sent_before;
        assert!(
            answers <= MAX_ANSWERS || self.stacks[to].has_sessions(),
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

    /// Lets time pass, with no message lost.
    pub fn wait(&mut self, span: Duration) {
        let end = self.env.now + span;
        for _ in 0..MAX_STORM {
            match self.next_packet_by(end) {
                Some(packet) => self.deliver(packet),
                None => return,
            }
        }
        panic!("messages go round for ever: {:?}", self.history[0].message);
    }

    /// Takes the next message that is due off the network, for the script to deliver or not.
    pub fn intercept(&mut self) -> Option<Packet> {
        self.next_packet_by(self.env.now)
    }

    /// Runs timers and reports silences until a message arrives, or until `end`.
    fn next_packet_by(&mut self, end: Time) -> Option<Packet> {
        for _ in 0..MAX_STORM {
            let happening = self.network.next(end);
            self.env.advance_to(self.network.now());
            match happening? {
                Happening::Arrival(to, packet) => {
                    let (from, message) = (packet.sender, packet.payload.message);
                    return Some(Packet { from, to, message });
                }
                Happening::Timer(node) => self.call(node, |_, _| {}),
                Happening::Silence(packet) => self.call(packet.sender, |stack, env| {
                    stack.peer_unresponsive(env, &packet.payload.to)
                }),
            }
        }
        panic!("a timer spins");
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

/// The nonce, label or ID that an answer has to repeat.
fn name_in(message: &Message) -> Option<u64> {
    use {CircuitMessage as C, MembershipMessage as M};
    match message {
        Message::Membership(
            M::Ping { nonce } | M::Find(Find { nonce, .. }) | M::Join(Join { nonce, .. }),
        ) => Some((*nonce).into()),
        Message::Routed(RoutedMessage::Forward(Forward { label: None, .. })) => None,
        Message::Routed(routed) => Some(routed.lane()),
        Message::View(ViewMessage::Legacy(LegacyMessage::List { from })) => Some(from.0),
        Message::View(ViewMessage::AskRoll(range)) => Some(range.buckets),
        Message::Circuit(
            C::Offer(id, ..) | C::Create(id, _) | C::Forward(id, _) | C::Backward(id, _),
        ) => Some(id.0.into()),
        Message::Circuit(C::ToGateway(flow, ..) | C::FromGateway(flow, _)) => Some(flow.0),
        _ => None,
    }
}

fn passed_on(message: &Message) -> Vec<&Contact> {
    use MembershipMessage as M;
    let contacts: &[Contact] = match message {
        Message::Membership(M::Found(found)) => &found.contacts,
        Message::Membership(M::Join(join)) => std::slice::from_ref(&join.joiner),
        Message::Membership(M::Contacts { contacts, .. } | M::Leave(contacts))
        | Message::View(ViewMessage::Legacy(LegacyMessage::Contacts { contacts, .. })) => contacts,
        Message::View(ViewMessage::Cards { cards, .. }) => {
            return cards.iter().map(|card| &card.contact).collect();
        }
        _ => &[],
    };
    contacts.iter().collect()
}
