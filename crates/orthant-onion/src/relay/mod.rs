//! A relay's side of other nodes' circuits.

mod cells;
mod commands;
mod create;
mod gateway;
mod inspect;
mod table;

use std::collections::BTreeMap;
use std::time::Duration;

use orthant_crypto::{ExchangeSecret, Identity, NetworkParams, Toll};
use orthant_routing::{Env, Id, Time, TokenBucket};
use orthant_wire::circuit::{Cell, CircuitMessage, Command, FlowId, Token};
use orthant_wire::session::Kind;
use orthant_wire::{ClientId, Codec, Peer, PeerKey};

pub use self::gateway::{MAX_VISITORS, MAX_VISITORS_PER_RELAY};
pub use self::inspect::{HopUse, HopView};
use self::table::{Hop, HopKey, Index, Role, Table};
pub use self::table::{MAX_CIRCUITS, MAX_CIRCUITS_PER_CLIENT, MAX_CIRCUITS_PER_RELAY};
use crate::output::{OnionEvent, Output};

/// A circuit whose owner is silent this long is closed: in protocol 1, and in 2.
const CIRCUIT_IDLE: [Duration; 2] = [Duration::from_secs(90), Duration::from_secs(1200)];
const SWEEP_EVERY: Duration = Duration::from_secs(30);
/// Signature checks a second, and at once, beyond the first of each hop.
const CHECKS: (u64, u64) = (500, 500);
/// Notices about unknown circuits and tokens a second, and at once.
const NOTICES: (u64, u64) = (200, 200);
/// For this long after a relay fell silent, owners are told at once that it is unreachable.
const REMEMBER_SILENT: Duration = Duration::from_secs(3);
const MAX_SILENT: usize = 256;

pub(crate) struct Relay {
    own: Id,
    identity: Identity,
    link_secret: ExchangeSecret,
    network: NetworkParams,
    table: Table,
    visitors: usize,
    silent_until: BTreeMap<PeerKey, Time>,
    toll: Toll,
    checks: TokenBucket,
    notices: TokenBucket,
    next_sweep: Option<Time>,
}

impl Relay {
    pub(crate) fn new(now: Time, network: NetworkParams, identity: &Identity) -> Self {
        Self {
            own: network.node_id(&identity.public()),
            identity: Identity::from_seed(&identity.seed()),
            link_secret: identity.link_secret(),
            toll: Toll::new(&network, create::TOLL_STEP),
            network,
            table: Table::default(),
            visitors: 0,
            silent_until: BTreeMap::new(),
            checks: TokenBucket::new(now, CHECKS.0, CHECKS.1),
            notices: TokenBucket::new(now, NOTICES.0, NOTICES.1),
            next_sweep: None,
        }
    }

    pub(crate) fn circuits(&self) -> usize {
        self.table.len()
    }

    pub(crate) fn handle(
        &mut self,
        env: &mut Env,
        out: &mut Output,
        from: &Peer,
        message: CircuitMessage,
    ) {
        let peer = from.key();
        self.silent_until.remove(&peer);
        let handled = match message {
            CircuitMessage::Offer(id, ..) | CircuitMessage::Create(id, _) => {
                self.create(env, out, from, id, &message, None)
            }
            CircuitMessage::PaidOffer(id, number, offer, proof) => {
                let offer = CircuitMessage::Offer(id, number, offer);
                self.create(env, out, from, id, &offer, Some(proof))
            }
            CircuitMessage::Price(id, price) => self
                .table
                .find(Index::Next(peer, id))
                .and_then(|key| self.answer(out, key, &Command::Price(price))),
            CircuitMessage::Answer(id, answer) => {
                self.created(out, Index::Next(peer, id), &Command::Answer(answer))
            }
            CircuitMessage::Created(id, answer) => {
                self.created(out, Index::Next(peer, id), &Command::Extended(answer))
            }
            CircuitMessage::Forward(id, mut cell) => self
                .forward(env, out, from, id, cell.parts())
                .map(|onward| {
                    if let Some((next, id)) = onward {
                        out.send(&next, CircuitMessage::Forward(id, cell));
                    }
                }),
            CircuitMessage::Backward(id, cell) => self
                .table
                .find(Index::Next(peer, id))
                .and_then(|key| self.send_back(out, key, cell, false)),
            CircuitMessage::Close(id) => self
                .table
                .find(Index::Previous(peer, id))
                .map(|key| self.close(out, key, false)),
            CircuitMessage::Closed(id) => self
                .table
                .find(Index::Next(peer, id))
                .map(|key| self.onward_lost(out, key)),
            CircuitMessage::ToGateway(flow, token, payload) => {
                self.admit_visitor(env, out, from, flow, token, payload)
            }
            CircuitMessage::FromGateway(flow, payload) => self
                .table
                .find(Index::Flow(peer, flow))
                .and_then(|key| self.answer(out, key, &Command::Data(payload))),
            CircuitMessage::GatewayGone(flow) => self
                .table
                .find(Index::Flow(peer, flow))
                .map(|key| self.onward_lost(out, key)),
        };
        out.dropped += u64::from(handled.is_none());
    }

    /// Sends an overlay message to the owner of a circuit that ends here.
    pub(crate) fn send_tunnelled(&mut self, out: &mut Output, owner: ClientId, message: Vec<u8>) {
        self.answer(out, HopKey::of_client(owner), &Command::Tunnel(message));
    }

    /// Ends the circuits that depend on `peer`.
    pub(crate) fn peer_lost(&mut self, now: Time, out: &mut Output, peer: &Peer) {
        let lost = peer.key();
        for key in self.table.keys_from(lost) {
            self.close(out, key, true);
        }
        if peer.contact().is_none() {
            return;
        }
        let leads_there = |hop: &Hop| match &hop.role {
            Role::Middle { next, .. } | Role::Visiting { gateway: next, .. } => next.key() == lost,
            _ => false,
        };
        for key in self.table.keys_where(leads_there) {
            self.onward_lost(out, key);
        }
        self.silent_until.retain(|_, until| *until > now);
        if self.silent_until.len() < MAX_SILENT {
            self.silent_until.insert(lost, now + REMEMBER_SILENT);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.next_sweep
    }

    pub(crate) fn handle_timeout(&mut self, now: Time, out: &mut Output) {
        if self.next_sweep.is_none_or(|due| due > now) {
            return;
        }
        for key in self
            .table
            .keys_where(|hop| now.since(hop.last_cell) >= hop.idle_limit)
        {
            self.close(out, key, false);
        }
        self.visitors = 0;
        for key in self
            .table
            .keys_where(|hop| matches!(hop.role, Role::Gateway(_)))
        {
            if let Some(Hop {
                role: Role::Gateway(listener),
                ..
            }) = self.table.get(key)
            {
                listener.expire(now);
                self.visitors += listener.len();
            }
        }
        self.next_sweep = (self.table.len() > 0).then(|| now + SWEEP_EVERY);
    }

    fn admit_visitor(
        &mut self,
        env: &mut Env,
        out: &mut Output,
        from: &Peer,
        flow: FlowId,
        token: Token,
        payload: Vec<u8>,
    ) -> Option<()> {
        // Only a relay can be a circuit's last hop.
        from.contact()?;
        let Some(key) = self.table.find(Index::Token(token)) else {
            return self.notify(env.now, out, from, CircuitMessage::GatewayGone(flow));
        };
        let Role::Gateway(listener) = &mut self.table.get(key)?.role else {
            return None;
        };
        let before = listener.len();
        let room = self.visitors < MAX_VISITORS_PER_RELAY;
        let inner = listener.admit(env, from, flow, &payload, room);
        self.visitors += listener.len() - before;
        if let Err(Some(price)) = inner {
            let price = Kind::Price.datagram(&price.encode());
            out.send(from, CircuitMessage::FromGateway(flow, price));
        }
        let inner = inner.ok()?;
        self.answer(out, key, &Command::Flow(inner, payload))?;
        // Each visitor waits in its own queue for the service's circuit.
        out.messages.back_mut()?.queue = inner.0;
        Some(())
    }

    /// Sends the owner a command from this hop.
    fn answer(&mut self, out: &mut Output, key: HopKey, command: &Command) -> Option<()> {
        let cell = command.to_cell(&mut out.scratch)?;
        self.send_back(out, key, cell, true)
    }

    fn send_back(
        &mut self,
        out: &mut Output,
        key: HopKey,
        mut cell: Box<Cell>,
        starts_here: bool,
    ) -> Option<()> {
        let (previous, id) = self.backward(key, cell.parts(), starts_here)?;
        out.send(&previous, CircuitMessage::Backward(id, cell));
        Some(())
    }

    /// Tells a neighbour that it sent into the void, and counts what it sent as dropped.
    fn notify(
        &mut self,
        now: Time,
        out: &mut Output,
        to: &Peer,
        notice: CircuitMessage,
    ) -> Option<()> {
        if self.notices.take(now, 1) {
            out.send(to, notice);
        }
        None
    }

    /// The next relay or the gateway is gone. The owner hears which, if it is still waiting for it.
    fn onward_lost(&mut self, out: &mut Output, key: HopKey) {
        match self.table.get(key).map(|hop| &hop.role) {
            Some(Role::Middle {
                confirmed: false, ..
            }) => _ = self.answer(out, key, &Command::ExtendFailed),
            Some(Role::Visiting { .. }) => _ = self.answer(out, key, &Command::Detached),
            _ => self.close(out, key, true),
        }
    }

    fn close(&mut self, out: &mut Output, key: HopKey, tell_owner: bool) {
        let Some(hop) = self.table.remove(key) else {
            return;
        };
        if tell_owner {
            out.send(&hop.previous, CircuitMessage::Closed(hop.id));
        }
        match hop.role {
            Role::Unused | Role::Visiting { .. } => {}
            Role::Middle { next, id, .. } => out.send(&next, CircuitMessage::Close(id)),
            Role::Overlay => out.emit(OnionEvent::ClientGone(key.client())),
            Role::Gateway(listener) => {
                self.visitors -= listener.len();
                for (relay, flow) in listener.visitors() {
                    out.send(relay, CircuitMessage::GatewayGone(flow));
                }
            }
        }
    }
}
