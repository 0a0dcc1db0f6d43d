//! Following one session through the tables of a test network's relays.

use orthant_node::{Channel, Stack};
use orthant_onion::{HopUse, HopView};
use orthant_overlay::RouteRecord;
use orthant_wire::PeerKey;
use orthant_wire::circuit::CircuitId;

use crate::{Node, Target, Testnet};

/// What one relay's own tables say of a session that crosses it. See [`Testnet::trace`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sighting {
    /// The relay's index in [`Testnet::nodes`].
    pub relay: usize,
    /// What it does with the session.
    pub role: Role,
    /// The relay that it sees on the caller's side; `None` for a client, whose IP address it sees.
    pub from: Option<usize>,
    /// The relay that it sees on the other side; `None` for a service's host, or if the session ends here.
    pub to: Option<usize>,
    /// The relay that a message header names as the sender, if any.
    pub named_sender: Option<usize>,
    /// Whether it holds the key or relay ID that the session is addressed to.
    pub sees_target: bool,
    /// The cells that it has counted for this circuit or route.
    pub cells: u64,
}

/// A relay's part in a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// A hop of the caller's circuit.
    CallerCircuit,
    /// Where a service's circuit ends, and its visitors' circuits lead.
    Gateway,
    /// Another hop of the service's circuit.
    ServiceCircuit,
    /// A hop of a route on the overlay.
    Router,
    /// The relay that answers, and so reads the request.
    Responder,
}

/// One relay's tables, copied out.
struct Tables {
    key: PeerKey,
    hops: Vec<HopView>,
    routes: Vec<RouteRecord>,
}

impl Tables {
    fn of(stack: &Stack) -> Option<Self> {
        let key = PeerKey::Relay(stack.overlay.membership()?.own().id());
        Some(Self {
            key,
            hops: stack.onion.hops().collect(),
            routes: stack.overlay.registered_routes().collect(),
        })
    }
}

struct Trace {
    relays: Vec<Option<Tables>>,
    sightings: Vec<Sighting>,
}

impl Testnet {
    /// The path of the session that `caller` has open to `target`, read from each relay's tables.
    ///
    /// It is empty if there is none, and stops where the path leaves this network's relays.
    pub fn trace(&self, caller: &Node, target: &Target) -> Vec<Sighting> {
        let tables = |node: &Node| {
            node.driver()
                .access(|it| Tables::of(it.node.stack()))
                .ok()?
        };
        let mut trace = Trace {
            relays: self.nodes().iter().map(tables).collect(),
            sightings: Vec::new(),
        };
        let _ = caller.driver().access(|state| {
            let channel = state.node.channel_to(target.kind(), &caller.options)?;
            trace.channel(state.node.stack(), channel)
        });
        trace.sightings
    }
}

impl Trace {
    fn channel(&mut self, stack: &Stack, channel: Channel) -> Option<()> {
        match (stack.tunnel_of(channel), channel) {
            (Some(tunnel), _) => stack
                .onion
                .circuit_of(tunnel)
                .and_then(|(id, path)| self.circuit(PeerKey::Relay(path[0].id()), id)),
            (None, Channel::Route(route)) => {
                let mut own = stack
                    .overlay
                    .registered_routes()
                    .filter(|record| record.previous.is_none());
                let (first, label) =
                    own.find_map(|record| record.next.filter(|next| next.1 == route.label()))?;
                self.route(first, |previous| previous.1 == label)
            }
            _ => None,
        }
    }

    fn index(&self, key: PeerKey) -> Option<usize> {
        self.relays
            .iter()
            .position(|tables| tables.as_ref().is_some_and(|tables| tables.key == key))
    }

    fn hop(&self, relay: PeerKey, test: impl Fn(&HopView) -> bool) -> Option<HopView> {
        self.relays[self.index(relay)?]
            .as_ref()?
            .hops
            .iter()
            .find(|hop| test(hop))
            .cloned()
    }

    fn record(
        &mut self,
        relay: PeerKey,
        role: Role,
        from: PeerKey,
        to: Option<PeerKey>,
        cells: u64,
    ) -> Option<&mut Sighting> {
        let (relay, from, to) = (
            self.index(relay)?,
            self.index(from),
            to.and_then(|to| self.index(to)),
        );
        self.sightings.push(Sighting {
            relay,
            role,
            from,
            to,
            named_sender: None,
            sees_target: false,
            cells,
        });
        self.sightings.last_mut()
    }

    fn circuit(&mut self, relay: PeerKey, id: CircuitId) -> Option<()> {
        let hop = self.hop(relay, |hop| hop.id == id)?;
        match hop.used_as {
            HopUse::Middle(next, id) => {
                self.record(
                    relay,
                    Role::CallerCircuit,
                    hop.previous,
                    Some(next),
                    hop.cells,
                )?;
                self.circuit(next, id)
            }
            HopUse::Overlay(client) => {
                let entry = self.sightings.len();
                let from = self.index(hop.previous);
                self.route(relay, |previous| previous.0 == client);
                let exit = self.sightings.get_mut(entry)?;
                (exit.from, exit.cells) = (from, hop.cells);
                if exit.role == Role::Router {
                    exit.role = Role::CallerCircuit;
                }
                Some(())
            }
            HopUse::Visiting(gateway, flow) => {
                self.record(
                    relay,
                    Role::CallerCircuit,
                    hop.previous,
                    Some(gateway),
                    hop.cells,
                )?;
                let listener = self.hop(gateway, |hop| matches!(&hop.used_as, HopUse::Gateway(flows) if flows.contains(&(relay, flow))))?;
                self.service_circuit(gateway, Role::Gateway, relay, &listener)
            }
            HopUse::Unused | HopUse::Gateway(_) => None,
        }
    }

    /// Walks a service's circuit from its far end toward the host.
    fn service_circuit(
        &mut self,
        relay: PeerKey,
        role: Role,
        from: PeerKey,
        hop: &HopView,
    ) -> Option<()> {
        self.record(relay, role, from, Some(hop.previous), hop.cells)?;
        let nearer = self.hop(hop.previous, |nearer| matches!(nearer.used_as, HopUse::Middle(next, id) if next == relay && id == hop.id))?;
        self.service_circuit(hop.previous, Role::ServiceCircuit, relay, &nearer)
    }

    fn route(&mut self, relay: PeerKey, arrives: impl Fn((PeerKey, u64)) -> bool) -> Option<()> {
        let find = |trace: &Self, relay, arrives: &dyn Fn((PeerKey, u64)) -> bool| {
            trace.relays[trace.index(relay)?]
                .as_ref()?
                .routes
                .iter()
                .find(|record| record.previous.is_some_and(arrives))
                .cloned()
        };
        let (mut relay, mut record) = (relay, find(self, relay, &arrives)?);
        loop {
            let role = if record.next.is_some() {
                Role::Router
            } else {
                Role::Responder
            };
            let named_sender = record
                .sender
                .and_then(|sender| self.index(PeerKey::Relay(sender)));
            let sighting = self.record(
                relay,
                role,
                record.previous?.0,
                record.next.map(|next| next.0),
                record.messages,
            )?;
            (sighting.named_sender, sighting.sees_target) = (named_sender, true);
            let (next, label) = record.next?;
            record = find(self, next, &|previous| previous == (relay, label))?;
            relay = next;
        }
    }
}
