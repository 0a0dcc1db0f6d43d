//! A whole node above its links, as the engine drives it.

use std::net::SocketAddr;

use orthant_node::{Event, Stack};
use orthant_overlay::OverlayEvent;
use orthant_overlay::membership::MembershipEvent::{PeerAdded, PeerRemoved};
use orthant_routing::{Env, Time};
use orthant_wire::{Contact, Message, Peer};

use crate::SimNode;

/// A scenario that calls into a layer must call [`Stack::settle`] afterwards.
impl SimNode for Stack {
    type Event = Event;

    fn join(&mut self, env: &mut Env, bootstrap: Vec<Contact>) {
        self.overlay.join(env, bootstrap);
        self.settle(env);
    }

    fn is_ready(&self) -> bool {
        self.overlay.is_ready()
    }

    fn handle_message(&mut self, env: &mut Env, from: &Peer, message: Message) {
        self.handle_message(env, from, message);
        self.settle(env);
    }

    fn peer_unresponsive(&mut self, env: &mut Env, peer: &Peer) {
        self.peer_unresponsive(env, peer);
        self.settle(env);
    }

    fn peer_located(&mut self, peer: &Peer, address: SocketAddr) {
        self.overlay.peer_located(peer, address);
    }

    fn handle_timeout(&mut self, env: &mut Env) {
        self.settle(env);
    }

    fn poll_timeout(&self) -> Option<Time> {
        self.poll_timeout()
    }

    fn poll_message(&mut self) -> Option<(Peer, Message)> {
        self.poll_message().map(|it| (it.to, it.message))
    }

    fn poll_event(&mut self) -> Option<Event> {
        std::iter::from_fn(|| self.poll_event()).find(|event| {
            !matches!(
                event,
                Event::Overlay(OverlayEvent::Membership(PeerAdded(_) | PeerRemoved(_)))
            )
        })
    }
}
