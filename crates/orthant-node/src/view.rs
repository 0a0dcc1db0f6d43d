//! The relay view as the onion layer uses it, and a client's refreshing of it through circuits.

use std::time::Duration;

use orthant_onion::{Onion, Purpose, Relays};
use orthant_overlay::{Overlay, RelayView};
use orthant_routing::{Env, Id, Random, Time};
use orthant_wire::{Contact, Peer, TunnelId};
use rand::RngExt;

use crate::Stack;

/// Seconds between a client's refreshes, drawn at random.
const REFRESH_EVERY: std::ops::Range<u64> = 600..1200;
/// How long a refresh keeps its circuit.
const REFRESH_FOR: Duration = Duration::from_secs(120);

/// A relay view, to draw paths from.
pub struct ViewAsRelays<'a>(pub &'a RelayView);

impl Relays for ViewAsRelays<'_> {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn sample(&self, rng: &mut Random) -> Option<Contact> {
        self.0.sample(rng).cloned()
    }

    fn get(&self, id: &Id) -> Option<Contact> {
        self.0.get(id).cloned()
    }

    fn all(&self) -> Vec<Contact> {
        self.0.iter().cloned().collect()
    }
}

impl Stack {
    /// Has a client refresh its view through circuits without waiting for the time to come.
    pub fn refresh_view_now(&mut self, env: &mut Env) {
        if let Some(refresh) = &mut self.refresh {
            if refresh.tunnel.is_some() {
                refresh.run(env, &mut self.overlay, &mut self.onion);
            }
            refresh.due = env.now;
        }
        self.settle(env);
    }
}

/// A client's periodic refresh. Asking relays directly would show them all who we are.
pub(crate) struct Refresh {
    pub(crate) due: Time,
    tunnel: Option<TunnelId>,
}

impl Refresh {
    pub(crate) fn new(env: &mut Env) -> Self {
        Self {
            due: env.now + Duration::from_secs(env.rng.random_range(REFRESH_EVERY)),
            tunnel: None,
        }
    }

    /// Starts or ends a refresh.
    pub(crate) fn run(&mut self, env: &mut Env, overlay: &mut Overlay, onion: &mut Onion) {
        if let Some(tunnel) = self.tunnel {
            // With too few relays for a circuit, only a guard can tell us of more.
            if let (None, Some(guard)) =
                (onion.circuit_of(tunnel), onion.guards().into_iter().next())
            {
                overlay.refresh_view(env, Peer::Relay(guard));
            }
            onion.close_tunnel(tunnel);
            overlay.peer_closed(env, &Peer::Tunnel(tunnel));
            *self = Self::new(env);
        } else {
            self.tunnel = onion.open_tunnel(env.now, Purpose::Overlay).ok();
            self.due = env.now + REFRESH_FOR;
        }
    }

    pub(crate) fn tunnel_ready(&self, env: &mut Env, overlay: &mut Overlay, tunnel: TunnelId) {
        if self.tunnel == Some(tunnel) {
            overlay.refresh_view(env, Peer::Tunnel(tunnel));
        }
    }
}
