//! What the engine asks of a node.

use orthant_routing::{Env, Time};
use orthant_wire::{Contact, Message, Peer};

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
