//! What the onion layer hands to the node.

use std::collections::VecDeque;

use orthant_wire::circuit::{CircuitMessage, FlowId};
use orthant_wire::{ClientId, Peer, TunnelId, Writer};

use crate::{Errand, HostId, Order};

/// A message for a neighbour.
#[derive(Debug)]
pub struct Outgoing {
    /// The neighbour.
    pub to: Peer,
    /// The message.
    pub message: CircuitMessage,
    /// Messages with one key share a fair queue.
    pub queue: u64,
}

/// One visitor's way back from a service.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Visitor {
    /// The service that it visits.
    pub host: HostId,
    /// The circuit to its gateway.
    pub tunnel: TunnelId,
    pub(crate) flow: FlowId,
}

/// Something that the layers above must act on.
#[derive(Debug)]
pub enum OnionEvent {
    /// An encoded overlay message came out of a circuit: ours, or one that ends at this relay.
    Tunnelled(Peer, Vec<u8>),
    /// A circuit that ended at this relay is gone.
    ClientGone(ClientId),
    /// A service answered on a tunnel that visits it.
    Data(TunnelId, Vec<u8>),
    /// A tunnel has its circuit.
    TunnelReady(TunnelId),
    /// A tunnel's circuit broke, or its gateway is gone. The tunnel is closed.
    TunnelLost(TunnelId),
    /// An errand has one more [trouble](crate::Troubles), on this tunnel.
    Trouble(Errand, TunnelId),
    /// A visitor sent a datagram to a service of ours.
    Visited(Visitor, Vec<u8>),
    /// A service's gateways changed, so its descriptor is out of date.
    GatewaysChanged(HostId),
    /// A relay asks for work before it becomes a hop of ours.
    Priced,
    /// The guards or pinned hops changed, and should be saved.
    GuardsChanged,
}

/// The queues that the node drains after every input.
#[derive(Default)]
pub struct Output {
    pub(crate) messages: VecDeque<Outgoing>,
    /// What an [`Owner`](crate::Owner) wants sent.
    pub orders: VecDeque<Order>,
    /// What the layers above must act on.
    pub events: VecDeque<OnionEvent>,
    pub(crate) scratch: Writer,
    /// Cells that were altered, replayed, over a limit or for no known circuit.
    pub(crate) dropped: u64,
}

impl Output {
    pub(crate) fn send(&mut self, to: &Peer, message: CircuitMessage) {
        use CircuitMessage::*;
        let queue = match &message {
            Offer(id, ..)
            | Answer(id, _)
            | Price(id, _)
            | PaidOffer(id, ..)
            | Create(id, _)
            | Created(id, _)
            | Forward(id, _)
            | Backward(id, _)
            | Close(id)
            | Closed(id) => id.0.into(),
            ToGateway(flow, ..) | FromGateway(flow, _) | GatewayGone(flow) => flow.0,
        };
        self.messages.push_back(Outgoing {
            to: to.clone(),
            message,
            queue,
        });
    }

    pub(crate) fn emit(&mut self, event: OnionEvent) {
        self.events.push_back(event);
    }
}
