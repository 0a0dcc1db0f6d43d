//! What the engine asks of a node.

use std::net::SocketAddr;

use orthant_overlay::membership::MembershipEvent;
use orthant_overlay::{Overlay, OverlayConfig, OverlayEvent};
use orthant_routing::{Env, Time};
use orthant_wire::{Contact, Message, Peer};

use crate::Population;

/// A state machine that speaks typed messages: a real one, or a hostile wrapper around one.
pub trait SimNode {
    /// What it reports to a scenario.
    type Event;

    /// Starts joining; an empty list founds the network.
    fn join(&mut self, env: &mut Env, bootstrap: Vec<Contact>);
    /// Whether others may join through it.
    fn is_ready(&self) -> bool;
    /// Takes a message.
    fn handle_message(&mut self, env: &mut Env, from: &Peer, message: Message);
    /// Takes the link layer's word of where a peer answers, before its view message.
    fn peer_located(&mut self, _peer: &Peer, _address: SocketAddr) {}
    /// Takes the link layer's hint that a peer is silent.
    fn peer_unresponsive(&mut self, env: &mut Env, peer: &Peer);
    /// Runs its timers.
    fn handle_timeout(&mut self, env: &mut Env);
    /// When its next timer is due.
    fn poll_timeout(&self) -> Option<Time>;
    /// The next message to send.
    fn poll_message(&mut self) -> Option<(Peer, Message)>;
    /// The next event. The engine keeps each until the scenario takes it, so leave out those of no use.
    fn poll_event(&mut self) -> Option<Self::Event>;
}

/// Changes to the tables are not reported: a large network makes millions.
impl SimNode for Overlay {
    type Event = OverlayEvent;

    fn join(&mut self, env: &mut Env, bootstrap: Vec<Contact>) {
        self.join(env, bootstrap);
    }

    fn is_ready(&self) -> bool {
        self.is_ready()
    }

    fn handle_message(&mut self, env: &mut Env, from: &Peer, message: Message) {
        self.handle_message(env, from, message);
    }

    fn peer_unresponsive(&mut self, env: &mut Env, peer: &Peer) {
        self.peer_unresponsive(env, peer);
    }

    fn peer_located(&mut self, peer: &Peer, address: SocketAddr) {
        self.peer_located(peer, address);
    }

    fn handle_timeout(&mut self, env: &mut Env) {
        self.handle_timeout(env);
    }

    fn poll_timeout(&self) -> Option<Time> {
        self.poll_timeout()
    }

    fn poll_message(&mut self) -> Option<(Peer, Message)> {
        self.poll_message()
    }

    fn poll_event(&mut self) -> Option<OverlayEvent> {
        std::iter::from_fn(|| self.poll_event()).find(|event| {
            !matches!(
                event,
                OverlayEvent::Membership(
                    MembershipEvent::PeerAdded(_) | MembershipEvent::PeerRemoved(_)
                )
            )
        })
    }
}

/// Makes honest relays for [`Simulation::build`](crate::Simulation::build) and its like.
pub fn overlay_relay(
    config: &OverlayConfig,
) -> impl Fn(&mut Env, &Population, usize) -> Overlay + Copy {
    |env, population, host| {
        Overlay::new(
            env,
            config.clone(),
            population.network().clone(),
            population.relay(host),
        )
    }
}
