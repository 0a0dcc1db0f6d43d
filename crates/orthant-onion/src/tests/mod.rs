//! Onion layers on the test kit's network, with no delay.

mod circuits;
mod descriptors;
mod guards;
mod hops;
mod hybrid_vectors;
mod vectors;

use std::net::SocketAddr;
use std::time::Duration;

use orthant_testkit::{Happening, PeerNetwork};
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

/// A view with some of its relays' profiles.
struct WithProfiles<'a>(&'a Vec<Contact>, &'a BTreeMap<Id, RelayProfile>);

impl Relays for WithProfiles<'_> {
    fn count(&self) -> usize {
        self.0.count()
    }

    fn sample(&self, rng: &mut Random) -> Option<Contact> {
        Relays::sample(self.0, rng)
    }

    fn get(&self, id: &Id) -> Option<Contact> {
        self.0.get(id)
    }

    fn all(&self) -> Vec<Contact> {
        self.0.all()
    }

    fn profile(&self, id: &Id) -> Option<RelayProfile> {
        self.1.get(id).cloned()
    }
}

/// Nodes by number: the relays, then the clients.
struct Net {
    env: Env,
    network: NetworkParams,
    view: Vec<Contact>,
    profiles: BTreeMap<Id, RelayProfile>,
    nodes: Vec<Onion>,
    wire: PeerNetwork<CircuitMessage>,
    events: Vec<(usize, OnionEvent)>,
}

impl Net {
    /// A public network whose relays are spread over `prefixes` IP prefixes.
    fn new(relays: usize, prefixes: usize) -> Self {
        Self::at_floor(2, relays, prefixes)
    }

    fn at_floor(floor: u8, relays: usize, prefixes: usize) -> Self {
        let mut net = Self {
            env: Env::seeded(7),
            network: NetworkParams::new([1; 32], 0, false, None).with_min_protocol(floor),
            view: Vec::new(),
            profiles: BTreeMap::new(),
            nodes: Vec::new(),
            wire: PeerNetwork::new(7, Duration::ZERO),
            events: Vec::new(),
        };
        net.wire.report_silence_after(Duration::from_secs(1));
        for index in 0..relays {
            let identity = Identity::generate(&mut net.env.rng);
            let address = SocketAddr::from(([11, (index % prefixes) as u8, 0, index as u8], 1));
            let contact = net.network.sign_contact(&identity, 1, vec![address]);
            net.add(OnionConfig::default(), Some((&identity, &contact)));
            net.view.push(contact);
        }
        net
    }

    fn add_client(&mut self, config: OnionConfig) -> usize {
        self.add(config, None)
    }

    fn add(&mut self, config: OnionConfig, relay: Option<(&Identity, &Contact)>) -> usize {
        let onion = Onion::new(self.env.now, config, self.network.clone(), relay);
        self.nodes.push(onion);
        self.wire.add(relay.map(|(_, contact)| contact.clone()))
    }

    fn peer(&self, node: usize) -> Peer {
        self.wire.peer(node)
    }

    fn number(&self, peer: &Peer) -> usize {
        self.wire.number(peer).unwrap()
    }

    /// Takes these nodes offline, and no others.
    fn set_dead(&mut self, dead: &[usize]) {
        for (node, host) in self.wire.hosts.iter_mut().enumerate() {
            host.offline = dead.contains(&node);
        }
    }

    /// Lets `passes` see the sender, the receiver and each message, and say whether it arrives.
    fn filter(
        &mut self,
        mut passes: impl FnMut(usize, usize, &mut CircuitMessage) -> bool + 'static,
    ) {
        self.wire.set_filter(move |packet, _| {
            let sent = &mut packet.payload;
            passes(packet.sender, sent.receiver.unwrap(), &mut sent.message)
        });
    }

    /// Sends what a node has to send, notes its events and sets its timer.
    fn drain(&mut self, node: usize) {
        let onion = &mut self.nodes[node];
        (self.events).extend(std::iter::from_fn(|| onion.poll_event()).map(|it| (node, it)));
        while let Some(Outgoing { to, message, .. }) = onion.poll_message() {
            assert!(self.wire.number(&to).is_some(), "a message for no one");
            self.wire.send(node, to, message);
        }
        self.wire.set_timer(node, onion.poll_timeout());
    }

    fn settle(&mut self) {
        self.run_for(0);
    }

    fn run_for(&mut self, seconds: u64) {
        let end = self.wire.now() + Duration::from_secs(seconds);
        (0..self.nodes.len()).for_each(|node| self.drain(node));
        while let Some(happening) = self.wire.next(end) {
            self.env.advance_to(self.wire.now());
            let node = happening.host();
            let (onion, env) = (&mut self.nodes[node], &mut self.env);
            match happening {
                Happening::Timer(_) => {
                    onion.handle_timeout(env, &WithProfiles(&self.view, &self.profiles))
                }
                Happening::Silence(packet) => onion.peer_lost(env, &packet.payload.to),
                Happening::Arrival(_, packet) => onion.handle_message(
                    env,
                    &self.wire.peer(packet.sender),
                    packet.payload.message,
                ),
            }
            self.drain(node);
        }
        self.env.advance_to(end);
    }

    /// Moves the clock while no node runs.
    fn skip(&mut self, span: Duration) {
        self.wire.skip(span);
        self.env.advance_to(self.wire.now());
    }

    /// Opens a tunnel and, once it has a circuit, gives its relays' numbers.
    fn tunnel(&mut self, node: usize, purpose: Purpose) -> (TunnelId, Vec<usize>) {
        let errand = self.nodes[node].new_errand();
        self.tunnel_for(node, purpose, errand)
    }

    fn tunnel_for(
        &mut self,
        node: usize,
        purpose: Purpose,
        errand: Errand,
    ) -> (TunnelId, Vec<usize>) {
        let tunnel = self.nodes[node]
            .open_for(self.env.now, purpose, errand)
            .unwrap();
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
