//! Onion layers joined by a virtual wire with no delay.

mod circuits;
mod descriptors;
mod guards;
mod vectors;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use orthant_wire::ClientId;
use rand::seq::IndexedRandom;

use crate::*;

impl Relays for Vec<Contact> {
    fn count(&self) -> usize {
        self.len()
    }

    fn sample(&self, rng: &mut Random) -> Option<Contact> {
        self.choose(rng).cloned()
    }

    fn get(&self, id: &Id) -> Option<Contact> {
        self.iter().find(|relay| relay.id() == *id).cloned()
    }

    fn all(&self) -> Vec<Contact> {
        self.clone()
    }
}

/// Sees the sender, the receiver and each message, and says whether it arrives.
type Filter = Box<dyn FnMut(usize, usize, &mut CircuitMessage) -> bool>;

/// Nodes by number: the relays, then the clients.
struct Net {
    env: Env,
    network: NetworkParams,
    view: Vec<Contact>,
    nodes: Vec<Onion>,
    dead: Vec<usize>,
    /// When each sender learns that its message met silence, and whose.
    silences: VecDeque<(Time, usize, usize)>,
    events: Vec<(usize, OnionEvent)>,
    filter: Filter,
}

impl Net {
    /// A public network whose relays are spread over `prefixes` IP prefixes.
    fn new(relays: usize, prefixes: usize) -> Self {
        let mut env = Env::seeded(7);
        let network = NetworkParams::new([1; 32], 0, false, None);
        let relay = |index: usize| {
            let identity = Identity::generate(&mut env.rng);
            let address = SocketAddr::from(([11, (index % prefixes) as u8, 0, index as u8], 1));
            let contact = network.sign_contact(&identity, 1, vec![address]);
            (
                Onion::new(
                    Time::ZERO,
                    OnionConfig::default(),
                    network.clone(),
                    Some((&identity, &contact)),
                ),
                contact,
            )
        };
        let (nodes, view) = (0..relays).map(relay).unzip();
        Self {
            env,
            network,
            view,
            nodes,
            dead: Vec::new(),
            silences: VecDeque::new(),
            events: Vec::new(),
            filter: Box::new(|_, _, _| true),
        }
    }

    fn add_client(&mut self, config: OnionConfig) -> usize {
        self.nodes
            .push(Onion::new(self.env.now, config, self.network.clone(), None));
        self.nodes.len() - 1
    }

    fn peer(&self, node: usize) -> Peer {
        self.view[..]
            .get(node)
            .cloned()
            .map_or(Peer::Client(ClientId(node as u64)), Peer::Relay)
    }

    fn number(&self, peer: &Peer) -> usize {
        (0..self.nodes.len())
            .find(|&node| self.peer(node) == *peer)
            .unwrap()
    }

    fn settle(&mut self) {
        let mut busy = true;
        while std::mem::take(&mut busy) {
            for node in 0..self.nodes.len() {
                while let Some(event) = self.nodes[node].poll_event() {
                    self.events.push((node, event));
                }
                if self.nodes[node]
                    .poll_timeout()
                    .is_some_and(|due| due <= self.env.now)
                {
                    self.nodes[node].handle_timeout(&mut self.env, &self.view);
                    busy = true;
                }
                while let Some(Outgoing {
                    to, mut message, ..
                }) = self.nodes[node].poll_message()
                {
                    let (from, to) = (self.peer(node), self.number(&to));
                    if self.dead.contains(&to) || self.dead.contains(&node) {
                        self.silences
                            .push_back((self.env.now + Duration::from_secs(1), node, to));
                    } else if (self.filter)(node, to, &mut message) {
                        // As on a link, any message ends a silence.
                        self.silences
                            .retain(|&(_, waiting, silent)| (waiting, silent) != (to, node));
                        self.nodes[to].handle_message(&mut self.env, &from, message);
                    }
                    busy = true;
                }
            }
        }
    }

    fn run_for(&mut self, seconds: u64) {
        let end = self.env.now + Duration::from_secs(seconds);
        while self.env.now < end {
            self.settle();
            let timers = self.nodes.iter().filter_map(Onion::poll_timeout);
            let next = timers
                .chain(self.silences.front().map(|silence| silence.0))
                .fold(end, Time::min);
            self.env.advance_to(next);
            while let Some((_, node, silent)) =
                self.silences.pop_front_if(|silence| silence.0 <= next)
            {
                let silent = self.peer(silent);
                self.nodes[node].peer_lost(&mut self.env, &silent);
            }
        }
        self.settle();
    }

    /// Opens a tunnel and, once it has a circuit, gives its relays' numbers.
    fn tunnel(&mut self, node: usize, purpose: Purpose) -> (TunnelId, Vec<usize>) {
        let tunnel = self.nodes[node].open_tunnel(self.env.now, purpose).unwrap();
        self.settle();
        for _ in 0..60 {
            if let Some((_, path)) = self.nodes[node].circuit_of(tunnel) {
                return (
                    tunnel,
                    path.iter()
                        .map(|relay| self.number(&Peer::Relay(relay.clone())))
                        .collect(),
                );
            }
            self.run_for(1);
        }
        panic!("no circuit in a minute: {:?}", self.nodes[node].obstacle());
    }

    fn take_events<T>(&mut self, pick: impl Fn(OnionEvent) -> Option<T>) -> Vec<T> {
        self.events
            .drain(..)
            .filter_map(|(_, event)| pick(event))
            .collect()
    }
}
