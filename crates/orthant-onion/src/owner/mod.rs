//! Our own circuits, and the tunnels that use them.
//!
//! A tunnel is a wish for a circuit. It gets one that nothing else has used, and ends with it.

mod circuit;
mod failure;
mod supply;

use std::collections::BTreeMap;
use std::time::Duration;

use orthant_crypto::NetworkParams;
use orthant_routing::{Env, Time};
use orthant_wire::circuit::{CircuitId, Command, Gateway};
use orthant_wire::{Contact, Peer, TunnelId};

use self::circuit::Circuit;
use self::failure::Fault;
use crate::output::{OnionEvent, Output, Visitor};
use crate::path::{PathError, Paths};
use crate::{HostId, OnionConfig};

/// The most tunnels that a node has open.
pub const MAX_TUNNELS: usize = 448;
/// The most commands that wait for one tunnel's circuit.
const MAX_QUEUED: usize = 128;

/// What a tunnel is for.
#[derive(Clone, Debug)]
pub enum Purpose {
    /// Routed messages, which its last relay hands to the overlay.
    Overlay,
    /// The same for a service, whose second hops are pinned.
    Publish,
    /// Reading the view of this relay, which is its last. That relay can spoil the circuit at will, so
    /// nothing that happens to it counts for or against the guard.
    Source(Contact),
    /// Datagrams to the service behind this gateway.
    Visit(Gateway),
    /// Its last relay is a gateway of this service of ours.
    Host(HostId),
}

impl Purpose {
    fn is_for_service(&self) -> bool {
        matches!(self, Self::Publish | Self::Host(_))
    }

    fn source(&self) -> Option<&Contact> {
        match self {
            Self::Source(source) => Some(source),
            _ => None,
        }
    }

    fn gateway(&self) -> Option<&Contact> {
        if let Self::Visit(gateway) = self {
            Some(&gateway.relay)
        } else {
            None
        }
    }
}

struct Tunnel {
    purpose: Purpose,
    circuit: Option<CircuitId>,
    queue: Vec<Command>,
    /// When to start another circuit for it, if it still has none.
    build_at: Time,
    builds: u32,
    /// The builds that failed although their guard had answered.
    failed_past_guard: u32,
    /// The gateway that it leads to, once a host's tunnel has one.
    listening: Option<Gateway>,
}

/// What an [`Owner`] wants sent.
#[derive(Debug)]
pub enum Order {
    /// Offer a handshake to this relay through the hops so far, or repeat that offer.
    Extend {
        /// The circuit.
        id: CircuitId,
        /// Its next hop.
        relay: Contact,
        /// Whether the handshake is protocol 1's.
        classical: bool,
    },
    /// Send this to the last hop so far.
    Send(CircuitId, Command),
    /// Tell the guard to close the circuit.
    Close(CircuitId),
}

/// Every decision about a node's own circuits, with no cipher in it, so that the simulator can run months of them.
pub struct Owner {
    config: OnionConfig,
    network: NetworkParams,
    /// Its guards and other pinned relays.
    pub paths: Paths,
    circuits: BTreeMap<CircuitId, Circuit>,
    tunnels: BTreeMap<TunnelId, Tunnel>,
    next_tunnel: u64,
    pool: supply::Pool,
    /// No later than anything that is due.
    deadline: Option<Time>,
}

impl Owner {
    /// A relay passes its `own` contact.
    pub fn new(
        now: Time,
        config: OnionConfig,
        network: NetworkParams,
        own: Option<Contact>,
    ) -> Self {
        Self {
            paths: Paths::new(now, config, &network, own),
            config,
            network,
            circuits: BTreeMap::new(),
            tunnels: BTreeMap::new(),
            next_tunnel: 0,
            pool: supply::Pool::default(),
            deadline: None,
        }
    }

    /// Asks for a circuit.
    pub fn open(&mut self, now: Time, purpose: Purpose) -> Result<TunnelId, PathError> {
        if self.tunnels.len() >= MAX_TUNNELS {
            return Err(PathError::TooManyCircuits(MAX_TUNNELS));
        }
        self.next_tunnel += 1;
        let id = TunnelId(self.next_tunnel);
        self.tunnels.insert(
            id,
            Tunnel {
                purpose,
                circuit: None,
                queue: Vec::new(),
                build_at: now,
                builds: 0,
                failed_past_guard: 0,
                listening: None,
            },
        );
        self.wake_at(now);
        Ok(id)
    }

    /// Closes a tunnel and its circuit, with no event.
    pub fn close(&mut self, out: &mut Output, id: TunnelId) {
        let Some(tunnel) = self.tunnels.remove(&id) else {
            return;
        };
        if tunnel.purpose.source().is_some() {
            // Their last hop was not drawn, so none may live on as a spare.
            let own = self.circuits.extract_if(.., |_, it| it.tunnel == Some(id));
            own.for_each(|(_, circuit)| circuit.close(out));
        }
        if let Some(circuit) = tunnel
            .circuit
            .and_then(|circuit| self.circuits.remove(&circuit))
        {
            circuit.close(out);
            if circuit.on_trial.is_some() {
                // Stalling a circuit until its user gives up on it is as good as killing it.
                self.paths.judge_guard(
                    circuit.path[0].id(),
                    circuit.for_service,
                    circuit.is_answering(),
                );
            }
        }
    }

    /// Sends a command to a tunnel's last relay, or holds it until there is one.
    pub fn send(&mut self, env: &mut Env, out: &mut Output, id: TunnelId, command: Command) {
        let Some(tunnel) = self.tunnels.get_mut(&id) else {
            return;
        };
        match tunnel.circuit {
            Some(circuit) => self.drive(env, out, circuit, |circuit, env, out| {
                circuit.send(env, out, command)
            }),
            None if tunnel.queue.len() < MAX_QUEUED => tunnel.queue.push(command),
            None => out.dropped += 1,
        }
    }

    /// Takes the guard's word that a circuit is gone.
    pub fn closed(&mut self, env: &mut Env, out: &mut Output, id: CircuitId) {
        self.fail(env, out, id, Fault::Closed);
    }

    /// Takes a command from the last hop that a circuit has so far.
    pub fn heard(&mut self, env: &mut Env, out: &mut Output, id: CircuitId, command: Command) {
        let Some(circuit) = self.circuits.get_mut(&id) else {
            return;
        };
        circuit.heard(env.now);
        if circuit.trial_is_over(env.now) {
            self.paths
                .judge_guard(circuit.path[0].id(), circuit.for_service, true);
        }
        match command {
            Command::Pong => self.paths.note_uptime(env.now),
            Command::ExtendFailed if !circuit.is_built() => {
                self.fail(env, out, id, Fault::NextHopUnreachable)
            }
            command => {
                let handled = self.handle_command(out, id, command);
                out.dropped += u64::from(handled.is_none());
            }
        }
    }

    fn handle_command(
        &mut self,
        out: &mut Output,
        circuit_id: CircuitId,
        command: Command,
    ) -> Option<()> {
        let circuit = self.circuits.get_mut(&circuit_id)?;
        let id = circuit.tunnel?;
        let tunnel = self
            .tunnels
            .get_mut(&id)
            .filter(|tunnel| tunnel.circuit == Some(circuit_id))?;
        match (command, &tunnel.purpose) {
            (
                Command::Tunnel(message),
                Purpose::Overlay | Purpose::Publish | Purpose::Source(_),
            ) => out.emit(OnionEvent::Tunnelled(Peer::Tunnel(id), message)),
            (Command::Data(payload), Purpose::Visit(_)) => out.emit(OnionEvent::Data(id, payload)),
            (Command::Attached, Purpose::Visit(_)) => _ = circuit.request_answered(),
            (Command::Detached, Purpose::Visit(_)) => {
                // The circuit itself worked, and a hostile service must not be able to wear out our guard.
                circuit.request_answered();
                self.close(out, id);
                out.emit(OnionEvent::TunnelLost(id));
            }
            (Command::Listening(token), &Purpose::Host(host)) => {
                if circuit.request_answered() {
                    tunnel.listening = Some(Gateway {
                        relay: circuit.path.last()?.clone(),
                        token,
                    });
                    out.emit(OnionEvent::GatewaysChanged(host));
                }
            }
            (Command::Flow(flow, payload), &Purpose::Host(host)) => out.emit(OnionEvent::Visited(
                Visitor {
                    host,
                    tunnel: id,
                    flow,
                },
                payload,
            )),
            _ => return None,
        }
        Some(())
    }

    /// Takes the news that the next hop of a circuit has answered its offer.
    pub fn extended(&mut self, env: &mut Env, out: &mut Output, id: CircuitId) {
        let Some(circuit) = self.circuits.get_mut(&id) else {
            return;
        };
        circuit.extended(env.now);
        let relay = circuit.path[circuit.hops() - 1].id();
        self.paths.reached(relay);
        if circuit.hops() == 1 && self.paths.guard_answered(env.now, relay) {
            for id in self.circuits_where(|circuit| !circuit.is_built()) {
                self.fail(env, out, id, Fault::Unwanted);
            }
        } else if circuit.is_built() {
            self.built(env, out, id);
        } else {
            self.extend(env, out, id);
        }
    }

    fn extend(&mut self, env: &mut Env, out: &mut Output, id: CircuitId) {
        self.drive(env, out, id, Circuit::extend);
    }

    /// Runs one step of a circuit, and keeps its deadline or handles its death.
    fn drive(
        &mut self,
        env: &mut Env,
        out: &mut Output,
        id: CircuitId,
        step: impl FnOnce(&mut Circuit, &mut Env, &mut Output) -> Result<(), circuit::Dead>,
    ) {
        let Some(circuit) = self.circuits.get_mut(&id) else {
            return;
        };
        match step(circuit, env, out).map(|()| circuit.deadline()) {
            Ok(deadline) => self.wake_at(deadline),
            Err(circuit::Dead) => self.fail(env, out, id, Fault::Silent),
        }
    }

    fn leads_to_source(&self, tunnel: Option<TunnelId>) -> bool {
        let tunnel = tunnel.and_then(|id| self.tunnels.get(&id));
        tunnel.is_some_and(|tunnel| tunnel.purpose.source().is_some())
    }

    fn wake_at(&mut self, time: Time) {
        self.deadline = Some(self.deadline.map_or(time, |deadline| deadline.min(time)));
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.deadline
    }

    /// Resends, expires and builds what is due.
    pub fn handle_timeout(&mut self, env: &mut Env, out: &mut Output, relays: &dyn crate::Relays) {
        if self
            .deadline
            .take_if(|deadline| *deadline <= env.now)
            .is_none()
        {
            return;
        }
        for id in self.circuits_where(|_| true) {
            self.drive(env, out, id, Circuit::handle_timeout);
        }
        self.supply(env, out, relays);
    }

    fn circuits_where(&self, test: impl Fn(&Circuit) -> bool) -> Vec<CircuitId> {
        self.circuits
            .values()
            .filter(|circuit| test(circuit))
            .map(|circuit| circuit.id)
            .collect()
    }

    pub(crate) fn circuits(&self) -> usize {
        self.circuits.len()
    }

    pub(crate) fn tunnels(&self) -> usize {
        self.tunnels.len()
    }

    pub(crate) fn round_trip(&self, id: TunnelId) -> Option<Duration> {
        let circuit = self.circuits.get(&self.tunnels.get(&id)?.circuit?)?;
        Some(circuit.round_trip)
    }

    pub(crate) fn is_open(&self, id: TunnelId) -> bool {
        self.tunnels.contains_key(&id)
    }

    /// The gateway that a host's tunnel leads to, once it listens.
    pub fn gateway_of(&self, id: TunnelId) -> Option<&Gateway> {
        self.tunnels.get(&id)?.listening.as_ref()
    }

    /// A tunnel's circuit and its relays, once it has one.
    pub fn circuit_of(&self, id: TunnelId) -> Option<(CircuitId, &[Contact])> {
        let circuit = self.circuits.get(&self.tunnels.get(&id)?.circuit?)?;
        Some((circuit.id, &circuit.path))
    }
}
