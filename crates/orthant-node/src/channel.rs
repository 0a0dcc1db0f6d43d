//! Channels: the unreliable two-way carriers that sessions run over, whatever the route.

use orthant_onion::{Errand, PathError, Purpose, Visitor};
use orthant_overlay::{Privacy, ReturnRoute, RouteError, RouteId, RouteSpec, SESSION_PORT};
use orthant_routing::{Env, Id};
use orthant_wire::circuit::Gateway;
use orthant_wire::{Peer, TunnelId};

use crate::{RouteKind, Stack};

/// The most tunnels that calls hold at once. Further calls wait their turn.
pub(crate) const MAX_CALL_TUNNELS: usize = 400;

/// One end of a channel between a caller and whoever answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Channel {
    /// Ours to a relay.
    Route(RouteId),
    /// Ours to a service.
    Visit(TunnelId),
    /// Someone's to this relay.
    Return(ReturnRoute),
    /// Someone's to a service of ours.
    Visitor(Visitor),
}

impl RouteKind {
    /// What relays on the overlay may learn. A circuit's last relay stands as the sender, so the
    /// anonymous route would add nothing to it.
    pub(crate) fn privacy(self) -> Privacy {
        match self {
            Self::Onion | Self::Open => Privacy::Open,
            Self::Anonymous => Privacy::Anonymous,
        }
    }
}

/// Why a channel could not be opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChannelError {
    /// No circuit.
    #[error(transparent)]
    Path(#[from] PathError),
    /// No route.
    #[error(transparent)]
    Route(#[from] RouteError),
}

impl Stack {
    /// Whether a call may open one more tunnel. The rest are kept for our services' gateways.
    pub(crate) fn has_room_for_tunnel(&self) -> bool {
        self.onion.tunnels() < MAX_CALL_TUNNELS
    }

    /// Whether so many tunnels are open that none should go to a rival channel or an unused session.
    pub(crate) fn is_crowded(&self) -> bool {
        self.onion.tunnels() >= MAX_CALL_TUNNELS / 2
    }

    /// Opens a channel to the relay at `target` or, unless `exact`, nearest to it.
    pub fn open_route(
        &mut self,
        env: &mut Env,
        kind: RouteKind,
        target: Id,
        exact: bool,
        attempt: u8,
        errand: Errand,
    ) -> Result<Channel, ChannelError> {
        let tunnel = match kind {
            RouteKind::Onion => Some(self.onion.open_for(env.now, Purpose::Overlay, errand)?),
            RouteKind::Anonymous | RouteKind::Open => None,
        };
        let spec = RouteSpec {
            target,
            exact,
            port: SESSION_PORT,
            privacy: kind.privacy(),
            attempt,
            via: tunnel.map(Peer::Tunnel),
        };
        let route = self.overlay.open_route(env, spec);
        match (route, tunnel) {
            (Ok(route), Some(tunnel)) => _ = self.route_tunnels.insert(route, tunnel),
            (Err(_), Some(tunnel)) => self.onion.close_tunnel(tunnel),
            (_, None) => {}
        }
        Ok(Channel::Route(route?))
    }

    /// Opens a channel to the service behind `gateway`, whose contact has been verified.
    pub fn open_visit(
        &mut self,
        env: &Env,
        gateway: Gateway,
        errand: Errand,
    ) -> Result<Channel, ChannelError> {
        Ok(Channel::Visit(self.onion.open_for(
            env.now,
            Purpose::Visit(gateway),
            errand,
        )?))
    }

    /// Sends a datagram of at most [`MAX_PAYLOAD`](orthant_wire::MAX_PAYLOAD) bytes. It may be lost.
    pub fn send(&mut self, env: &mut Env, channel: Channel, payload: Vec<u8>) {
        match channel {
            Channel::Route(route) => _ = self.overlay.send_on(env, route, payload),
            Channel::Visit(tunnel) => self.onion.send_data(env, tunnel, payload),
            Channel::Return(back) => _ = self.overlay.reply(env, &back, payload),
            Channel::Visitor(visitor) => self.onion.answer(env, visitor, payload),
        }
    }

    /// Closes a channel of ours, after sending what is queued for it.
    pub fn close(&mut self, env: &mut Env, channel: Channel) {
        if let Some(tunnel) = self.tunnel_of(channel) {
            self.close_tunnel(env, tunnel);
        }
        if let Channel::Route(route) = channel {
            self.route_tunnels.remove(&route);
            self.overlay.close_route(route);
        }
    }

    /// The tunnel under a channel of ours, if it is an onion one.
    pub fn tunnel_of(&self, channel: Channel) -> Option<TunnelId> {
        match channel {
            Channel::Route(route) => self.route_tunnels.get(&route).copied(),
            Channel::Visit(tunnel) => Some(tunnel),
            Channel::Return(_) | Channel::Visitor(_) => None,
        }
    }

    /// Closes a tunnel after sending what is queued for it, and ends whatever else uses it.
    pub fn close_tunnel(&mut self, env: &mut Env, tunnel: TunnelId) {
        self.collect_messages(env);
        self.onion.close_tunnel(tunnel);
        self.peer_gone(env, &Peer::Tunnel(tunnel));
    }
}
