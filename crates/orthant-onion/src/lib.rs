//! Guards, circuits, gateways and service descriptors.
//!
//! After each input, call [`Onion::handle_timeout`] if [`Onion::poll_timeout`] is due, then drain
//! [`Onion::poll_message`] and [`Onion::poll_event`].
//!
//! Internal to Orthant: only the `orthant` crate has a stable API.

#![forbid(unsafe_code)]

mod classical;
pub mod descriptor;
mod hop;
mod host;
mod lag;
mod layer;
mod output;
mod owner;
mod path;
mod relay;
mod sealer;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

use orthant_crypto::{Identity, NetworkParams, Puzzle};
use orthant_routing::{Env, Id, Random, Time};
use orthant_wire::circuit::{CircuitId, CircuitMessage, Command, EncodedCell, Gateway, MAX_HOPS};
use orthant_wire::{Contact, Peer, Proof, RelayProfile, TunnelId, WireError};

pub use crate::hop::HopOffer;
pub use crate::host::{GATEWAYS, Host, HostId};
pub use crate::lag::Lag;
pub use crate::layer::{Layer, open_backward, seal_forward};
pub use crate::output::{OnionEvent, Outgoing, Output, Visitor};
pub use crate::owner::{Errand, Finding, MAX_TUNNELS, Order, Owner, Purpose, Troubles};
pub use crate::path::pinned::MAX_PINNED;
pub use crate::path::{PathError, Paths};
use crate::relay::Relay;
pub use crate::relay::{
    HopUse, HopView, MAX_CIRCUITS, MAX_CIRCUITS_PER_CLIENT, MAX_CIRCUITS_PER_RELAY, MAX_VISITORS,
    MAX_VISITORS_PER_RELAY,
};
use crate::sealer::Sealer;

/// The verified contacts that paths are drawn from: the relay view.
pub trait Relays {
    /// How many there are.
    fn count(&self) -> usize;
    /// One at random: an IP prefix first, and then a relay in it.
    fn sample(&self, rng: &mut Random) -> Option<Contact>;
    /// The one with this ID.
    fn get(&self, id: &Id) -> Option<Contact>;
    /// Every one.
    fn all(&self) -> Vec<Contact>;
    /// The verified profile of the one with this ID, if it has one.
    fn profile(&self, _id: &Id) -> Option<RelayProfile> {
        None
    }
    /// Whether it states too little capacity to be drawn for a path.
    fn is_slow(&self, _relay: &Contact) -> bool {
        false
    }
}

/// A defence that tests and the simulator switch off, to measure what it buys. No setting does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defence {
    /// A failure keeps the last relay, and redraws are few and change the guard.
    KeptLast,
    /// Redraws count against the guard.
    Suspicion,
    /// Second hops are pinned.
    PinnedMiddles,
    /// Cells are counted before a target is taken for silent.
    Counting,
}

/// The settings of the onion layer.
#[derive(Clone, Copy, Debug)]
pub struct OnionConfig {
    /// Relays in a circuit, from 1 to 3. Fewer than 3 is not anonymous against one hostile relay.
    pub hops: usize,
    /// Circuits kept ready.
    pub spares: usize,
    /// Whether a service's last hops, its gateways among them, are pinned too.
    pub pin_third_hops: bool,
    /// Whether no circuit is built ahead, and idle ones are seldom pinged.
    pub low_power: bool,
    /// The defence that is switched off, if any.
    pub without: Option<Defence>,
    /// Whether we can send to IPv4 addresses.
    pub ipv4: bool,
    /// Whether we can send to IPv6 addresses.
    pub ipv6: bool,
}

impl Default for OnionConfig {
    fn default() -> Self {
        Self {
            hops: MAX_HOPS,
            spares: 3,
            pin_third_hops: false,
            low_power: false,
            without: None,
            ipv4: true,
            ipv6: true,
        }
    }
}

/// One node's onion layer: its own circuits and services and, in a relay, others' circuits.
pub struct Onion {
    network: NetworkParams,
    owner: Owner,
    sealer: Sealer,
    relay: Option<Relay>,
    hosts: BTreeMap<HostId, Host>,
    next_host: u64,
    hosts_due: Option<Time>,
    out: Output,
}

impl Onion {
    /// A relay passes its identity and contact as `own`.
    pub fn new(
        now: Time,
        config: OnionConfig,
        network: NetworkParams,
        own: Option<(&Identity, &Contact)>,
    ) -> Self {
        let config = OnionConfig {
            hops: config.hops.clamp(1, MAX_HOPS),
            ..config
        };
        Self {
            owner: Owner::new(
                now,
                config,
                network.clone(),
                own.map(|(_, contact)| contact.clone()),
            ),
            relay: own.map(|(identity, _)| Relay::new(now, network.clone(), identity)),
            sealer: Sealer::new(network.clone()),
            network,
            hosts: BTreeMap::new(),
            next_host: 0,
            hosts_due: None,
            out: Output::default(),
        }
    }

    /// Starts keeping a pool of spare circuits.
    pub fn build_ahead(&mut self, now: Time) {
        self.owner.build_ahead(now);
    }

    /// An errand that no tunnel has yet.
    pub fn new_errand(&mut self) -> Errand {
        self.owner.new_errand()
    }

    /// Asks for a circuit to an errand's last relay. What is sent before there is one waits for it.
    pub fn open_for(
        &mut self,
        now: Time,
        purpose: Purpose,
        errand: Errand,
    ) -> Result<TunnelId, PathError> {
        self.owner.open(now, purpose, errand)
    }

    /// The same for an errand of one tunnel, which is not tried again.
    pub fn open_tunnel(&mut self, now: Time, purpose: Purpose) -> Result<TunnelId, PathError> {
        let errand = self.new_errand();
        self.open_for(now, purpose, errand)
    }

    /// Closes a tunnel and its circuit, with no event.
    pub fn close_tunnel(&mut self, tunnel: TunnelId) {
        self.owner.close(&mut self.out, tunnel);
        self.sealer.obey_closes(&mut self.out);
    }

    /// Sends an encoded overlay message into a tunnel of ours, or to the owner of a circuit that ends here.
    pub fn send_tunnelled(&mut self, env: &mut Env, to: &Peer, message: Vec<u8>) {
        match (to, &mut self.relay) {
            (Peer::Tunnel(tunnel), _) => {
                self.command_as_owner(env, *tunnel, Command::Tunnel(message))
            }
            (Peer::Client(owner), Some(relay)) => {
                relay.send_tunnelled(&mut self.out, *owner, message)
            }
            _ => self.out.dropped += 1,
        }
    }

    /// Sends a datagram to the service that a tunnel visits.
    pub fn send_data(&mut self, env: &mut Env, tunnel: TunnelId, payload: Vec<u8>) {
        self.command_as_owner(env, tunnel, Command::Data(payload));
    }

    /// Sends a datagram from a service of ours to a visitor.
    pub fn answer(&mut self, env: &mut Env, visitor: Visitor, payload: Vec<u8>) {
        let queued = self.out.messages.len();
        self.command_as_owner(env, visitor.tunnel, Command::Flow(visitor.flow, payload));
        if let Some(outgoing) = self.out.messages.get_mut(queued) {
            outgoing.queue = visitor.flow.0;
        }
    }

    /// Starts keeping gateways for a service.
    pub fn host(&mut self, now: Time) -> HostId {
        self.next_host += 1;
        let id = HostId(self.next_host);
        self.hosts.insert(id, Host::new(now, id));
        self.hosts_due = Some(now);
        id
    }

    /// Closes a service's gateways.
    pub fn unhost(&mut self, id: HostId) {
        if let Some(host) = self.hosts.remove(&id) {
            host.close(&mut self.out, &mut self.owner);
            self.sealer.obey_closes(&mut self.out);
        }
    }

    /// The gateways that a service's descriptor should name.
    pub fn gateways(&self, id: HostId) -> Vec<Gateway> {
        self.hosts
            .get(&id)
            .map_or_else(Vec::new, |host| host.gateways(&self.owner))
    }

    /// Takes a message from a neighbour.
    pub fn handle_message(&mut self, env: &mut Env, from: &Peer, message: CircuitMessage) {
        let (out, owner) = (&mut self.out, &mut self.owner);
        match (
            self.sealer.handle(env, out, owner, from, message),
            &mut self.relay,
        ) {
            (Some(message), Some(relay)) => relay.handle(env, &mut self.out, from, message),
            (Some(_), None) => self.out.dropped += 1,
            (None, _) => self.seal(env),
        }
    }

    /// Asks for work in answer to an offer that was over a neighbour's limit.
    pub fn quote(&mut self, env: &mut Env, from: &Peer, id: CircuitId) {
        if let Some(relay) = &mut self.relay {
            relay.quote(env, &mut self.out, from, id);
        }
    }

    /// The work that relays ask for, for the circuits that we are building.
    pub fn puzzles(&self) -> impl Iterator<Item = Puzzle> {
        self.sealer.puzzles()
    }

    /// Pays for the hop that still waits for `puzzle`, if any does.
    pub fn solved(&mut self, env: &mut Env, puzzle: Puzzle, proof: Proof) {
        self.sealer.solved(env, &mut self.out, puzzle, proof);
    }

    /// Takes a cell where it lies. If a neighbour is returned, the caller sends it the changed bytes.
    pub fn handle_cell(
        &mut self,
        env: &mut Env,
        from: &Peer,
        cell: &mut EncodedCell<'_>,
    ) -> Option<Peer> {
        if let Some(relay) = &mut self.relay
            && let Ok(onward) = relay.pass_on(env, &mut self.out, from, cell)
        {
            return onward;
        }
        self.handle_message(env, from, cell.to_message());
        None
    }

    /// Ends every circuit that depends on a neighbour who fell silent or left.
    pub fn peer_lost(&mut self, env: &mut Env, peer: &Peer) {
        self.owner.peer_lost(env, &mut self.out, peer);
        self.seal(env);
        if let Some(relay) = &mut self.relay {
            relay.peer_lost(env.now, &mut self.out, peer);
        }
    }

    /// See [`Owner::doubt`].
    pub fn doubt(&mut self, env: &mut Env, errand: Errand) {
        self.owner.doubt(env, &mut self.out, errand);
        self.seal(env);
    }

    /// See [`Owner::expect_answer`].
    pub fn expect_answer(&mut self, env: &mut Env, tunnel: TunnelId) {
        self.owner.expect_answer(env, &mut self.out, tunnel);
    }

    /// See [`Owner::finding`].
    pub fn finding(&self, tunnel: TunnelId) -> Option<Finding> {
        self.owner.finding(tunnel)
    }

    /// See [`Owner::disappointed`].
    pub fn disappointed(&mut self, now: Time, tunnel: TunnelId) {
        self.owner.disappointed(now, &mut self.out, tunnel);
    }

    /// Whether an errand's next tunnel would find a circuit ready for `purpose`.
    pub fn is_at_hand(&self, errand: Errand, purpose: &Purpose) -> bool {
        self.owner.is_at_hand(errand, purpose)
    }

    /// How often an errand's tunnels have been found wanting.
    pub fn troubles(&self, errand: Errand) -> Troubles {
        self.owner.troubles(errand)
    }

    fn seal(&mut self, env: &mut Env) {
        self.sealer.obey(env, &mut self.out, &mut self.owner);
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Option<Time> {
        [
            self.owner.poll_timeout(),
            self.relay.as_ref().and_then(Relay::poll_timeout),
            self.hosts_due,
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Resends, expires and builds what is due.
    pub fn handle_timeout(&mut self, env: &mut Env, relays: &dyn Relays) {
        if self.hosts_due.is_some_and(|due| due <= env.now) {
            self.hosts_due = self
                .hosts
                .values_mut()
                .filter_map(|host| host.maintain(env, &mut self.out, &mut self.owner))
                .min();
        }
        self.owner.handle_timeout(env, &mut self.out, relays);
        self.seal(env);
        if let Some(relay) = &mut self.relay {
            relay.handle_timeout(env.now, &mut self.out);
        }
    }

    /// The next message for a neighbour.
    pub fn poll_message(&mut self) -> Option<Outgoing> {
        self.out.messages.pop_front()
    }

    /// The next event.
    pub fn poll_event(&mut self) -> Option<OnionEvent> {
        let event = self.out.events.pop_front();
        if matches!(event, Some(OnionEvent::TunnelLost(_))) && !self.hosts.is_empty() {
            self.hosts_due = Some(Time::ZERO);
        }
        event.or_else(|| {
            self.owner
                .paths
                .take_changed()
                .then_some(OnionEvent::GuardsChanged)
        })
    }

    /// Why the last tunnel that needed a circuit got no path, if it got none.
    pub fn obstacle(&self) -> Option<PathError> {
        self.owner.obstacle
    }

    /// Whether every pinned relay for some place has been silent since the last call, so that only a newer view can help.
    pub fn take_stuck(&mut self) -> bool {
        self.owner.paths.take_stuck()
    }

    /// Whether relays on our paths have lately been found dead.
    pub fn sees_deaths(&self, now: Time) -> bool {
        self.owner.paths.sees_deaths(now)
    }

    /// The guard of each circuit of ours.
    pub fn first_hops(&self) -> impl Iterator<Item = Id> {
        self.owner.first_hops()
    }

    /// The guards that are believed to work, the one in use first.
    pub fn guards(&self) -> Vec<Contact> {
        self.owner.paths.guards().cloned().collect()
    }

    /// Every guard, working or not.
    pub fn all_guards(&self) -> Vec<Contact> {
        self.owner.paths.all_guards().cloned().collect()
    }

    /// The guards and pinned hops, in their stored format.
    pub fn save_guards(&self) -> Vec<u8> {
        self.owner.paths.save()
    }

    /// Takes back what [`save_guards`](Self::save_guards) gave.
    pub fn restore_guards(&mut self, stored: &[u8]) -> Result<(), WireError> {
        self.owner.paths.restore(&self.network, stored)
    }

    /// Whether a tunnel has neither been closed nor lost.
    pub fn is_open(&self, tunnel: TunnelId) -> bool {
        self.owner.is_open(tunnel)
    }

    /// A tunnel's circuit ID at its guard, and its relays, once it has a circuit.
    pub fn circuit_of(&self, tunnel: TunnelId) -> Option<(CircuitId, &[Contact])> {
        self.owner.circuit_of(tunnel)
    }

    /// How long the last hop of a tunnel's circuit took to answer, once there is a circuit.
    pub fn round_trip(&self, tunnel: TunnelId) -> Option<Duration> {
        self.owner.round_trip(tunnel)
    }

    /// How many tunnels are open.
    pub fn tunnels(&self) -> usize {
        self.owner.tunnels()
    }

    /// The services that this node hosts.
    pub fn hosts(&self) -> impl Iterator<Item = HostId> {
        self.hosts.keys().copied()
    }

    /// What this relay knows of the circuits that it carries.
    pub fn hops(&self) -> impl Iterator<Item = HopView> {
        self.relay.iter().flat_map(Relay::hops)
    }

    /// Sends a command on a tunnel of ours. Tests and fuzzers send any, as a hostile owner could.
    pub fn command_as_owner(&mut self, env: &mut Env, tunnel: TunnelId, command: Command) {
        self.owner.send(env, &mut self.out, tunnel, command);
        self.seal(env);
    }

    /// Sends any command to the owner of a circuit that we carry, as a hostile relay could. For tests and fuzzing.
    pub fn command_as_relay(&mut self, hop: &HopView, command: &Command) {
        if let Some(relay) = &mut self.relay {
            relay.command(&mut self.out, hop, command);
        }
    }

    /// How many circuits this node owns or carries.
    pub fn circuits(&self) -> usize {
        self.owner.circuits() + self.relay.as_ref().map_or(0, Relay::circuits)
    }

    /// Messages dropped: altered, replayed, over a limit, or for no known circuit.
    pub fn dropped(&self) -> u64 {
        self.out.dropped
    }
}
