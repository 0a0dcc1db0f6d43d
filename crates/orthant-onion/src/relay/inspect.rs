//! All that a relay knows of its circuits, for the demo, the simulator's adversary and tests.

use orthant_wire::PeerKey;
use orthant_wire::circuit::{CircuitId, Command, FlowId};

use super::Relay;
use super::table::{Index, Role};
use crate::output::Output;

/// One circuit, as one relay sees it.
#[derive(Clone, Debug)]
pub struct HopView {
    /// The neighbour nearer the owner.
    pub previous: PeerKey,
    /// The circuit's ID on the link to that neighbour.
    pub id: CircuitId,
    /// What the relay does with the cells.
    pub used_as: HopUse,
    /// Cells carried, both ways.
    pub cells: u64,
}

/// What a relay does with a circuit's cells.
#[derive(Clone, Debug)]
pub enum HopUse {
    /// Nothing yet.
    Unused,
    /// Passes them to this relay under this ID.
    Middle(PeerKey, CircuitId),
    /// Hands them to the overlay, as from this client.
    Overlay(PeerKey),
    /// Passes them to this gateway under this flow.
    Visiting(PeerKey, FlowId),
    /// Is the gateway for these flows from these relays.
    Gateway(Vec<(PeerKey, FlowId)>),
}

impl Relay {
    pub(crate) fn command(&mut self, out: &mut Output, hop: &HopView, command: &Command) {
        if let Some(key) = self.table.find(Index::Previous(hop.previous, hop.id)) {
            self.answer(out, key, command);
        }
    }

    pub(crate) fn hops(&self) -> impl Iterator<Item = HopView> {
        self.table.iter().map(|(key, hop)| HopView {
            previous: hop.previous.key(),
            id: hop.id,
            cells: hop.cells,
            used_as: match &hop.role {
                Role::Unused => HopUse::Unused,
                Role::Middle { next, id, .. } => HopUse::Middle(next.key(), *id),
                Role::Overlay => HopUse::Overlay(PeerKey::Client(key.client())),
                Role::Visiting { gateway, flow, .. } => HopUse::Visiting(gateway.key(), *flow),
                Role::Gateway(listener) => HopUse::Gateway(
                    listener
                        .visitors()
                        .map(|(relay, flow)| (relay.key(), flow))
                        .collect(),
                ),
            },
        })
    }
}
