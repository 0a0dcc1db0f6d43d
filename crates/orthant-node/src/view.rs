//! The relay view as the onion layer uses it, and a client's refreshing of it through circuits.

use std::ops::Range;
use std::time::Duration;

use orthant_onion::{Onion, Purpose, Relays};
use orthant_overlay::{Overlay, RelayView};
use orthant_routing::{Env, Id, Random, Time};
use orthant_wire::{Contact, Peer, RelayProfile, TunnelId};
use rand::RngExt;

use crate::Stack;

/// Seconds between a client's refreshes, drawn at random.
const REFRESH_EVERY: Range<u64> = 600..1200;
/// The same before the first, and after one that was void.
const REFRESH_SOON: Range<u64> = 60..120;
/// After this many void polls in a row, the sources are asked without circuits.
const MAX_VOID: u8 = 3;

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

    fn profile(&self, id: &Id) -> Option<RelayProfile> {
        self.0.profile(id).cloned()
    }
}

impl Stack {
    /// Has a client refresh its view through circuits without waiting for the time to come.
    pub fn refresh_view_now(&mut self, env: &mut Env) {
        if let Some(refresh) = &mut self.refresh {
            refresh.due = env.now;
        }
        self.settle(env);
    }

    /// Has a client that cannot build circuits ask its sources, which then see its address.
    pub fn refresh_view_directly(&mut self, env: &mut Env) {
        self.overlay.refresh_view(env, directly);
    }
}

fn directly(source: &Contact) -> Peer {
    Peer::Relay(source.clone())
}

fn after(env: &mut Env, seconds: Range<u64>) -> Time {
    env.now + Duration::from_secs(env.rng.random_range(seconds))
}

/// A client's periodic refresh. Through circuits, its sources see neither who it is nor when it is online.
pub(crate) struct Refresh {
    due: Time,
    /// The tunnels of the poll that is under way.
    tunnels: Option<Vec<TunnelId>>,
    void: u8,
}

impl Refresh {
    pub(crate) fn new(env: &mut Env) -> Self {
        Self {
            due: after(env, REFRESH_SOON),
            tunnels: None,
            void: 0,
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.tunnels.is_none().then_some(self.due)
    }

    /// Starts a refresh that is due, or clears up after one that has ended.
    pub(crate) fn run(&mut self, env: &mut Env, overlay: &mut Overlay, onion: &mut Onion) {
        if let Some(tunnels) = self.tunnels.take_if(|_| !overlay.is_refreshing_view()) {
            for tunnel in tunnels {
                onion.close_tunnel(tunnel);
            }
            // The poll that follows the last void one is direct. If that fails too, haste is no use.
            let is_void = !overlay.is_view_confirmed() && self.void < MAX_VOID;
            self.void = if is_void { self.void + 1 } else { 0 };
            self.due = after(env, if is_void { REFRESH_SOON } else { REFRESH_EVERY });
        }
        if self.poll_timeout().is_none_or(|due| due > env.now) {
            return;
        }
        if overlay.is_refreshing_view() {
            self.due = after(env, REFRESH_SOON);
            return;
        }
        let (now, mut tunnels) = (env.now, Vec::new());
        if self.void == MAX_VOID {
            overlay.refresh_view(env, directly);
        } else {
            // Our guard knows us anyway, and a circuit to it would have to start at another.
            let guard = onion.guards().into_iter().next();
            overlay.refresh_view(env, |source| {
                if guard.as_ref().is_some_and(|it| it.id() == source.id()) {
                    return directly(source);
                }
                let tunnel = onion.open_tunnel(now, Purpose::Source(source.clone())).ok();
                tunnels.extend(tunnel);
                // With no tunnel to be had, this one that does not exist makes the source count as silent.
                Peer::Tunnel(tunnel.unwrap_or(TunnelId(0)))
            });
        }
        self.due = after(env, REFRESH_SOON);
        self.tunnels = overlay.is_refreshing_view().then_some(tunnels);
    }
}
