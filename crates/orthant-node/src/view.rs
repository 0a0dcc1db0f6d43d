//! The relay view as the onion layer uses it, and a client's refreshing of it through circuits.

use std::ops::Range;
use std::time::Duration;

use orthant_onion::{Onion, Purpose, Relays};
use orthant_overlay::{Overlay, RelayView};
use orthant_routing::{Env, Id, Random, Time};
use orthant_wire::{Contact, Peer, RelayProfile, TunnelId};
use rand::RngExt;

use crate::Stack;

/// The bounds of a client's pace, in seconds. The time between two refreshes is drawn from its upper half.
const PACES: (u64, u64) = (240, 1200);
/// The pace is the time in which this share of the view has lately left it.
const TOLERATED_LOSS: f64 = 1.0 / 12.0;
/// Seconds before the first refresh, which would otherwise compete with the first calls for a slow line.
const FIRST_REFRESH: Range<u64> = 300..600;
/// The same after one that was void.
const REFRESH_SOON: Range<u64> = 60..120;
/// A low-power client that only hosts waits this many times as long.
const LOW_POWER_FACTOR: u64 = 11;
/// After this many void polls in a row, or one of a client that is stuck, the sources are asked without circuits.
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

    fn is_slow(&self, relay: &Contact) -> bool {
        self.0.is_slow(&relay.id())
    }
}

impl Stack {
    /// Has a client refresh its view through circuits without waiting for the time to come.
    pub fn refresh_view_now(&mut self, env: &mut Env) {
        if let Some(refresh) = &mut self.refresh {
            (refresh.due, refresh.is_wanted, refresh.is_glance) = (env.now, true, false);
        }
        self.settle(env);
    }

    /// Notes that the view is in use, for a caller or for the node's own upkeep. A low-power client refreshes
    /// it only then, when its radio is awake anyway.
    pub(crate) fn use_view(&mut self, now: Time, has_caller: bool) {
        if let Some(refresh) = &mut self.refresh {
            refresh.is_wanted |= refresh.due <= now && (has_caller || refresh.upkeep_due <= now);
        }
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
    /// From when the node's own upkeep is reason enough for a low-power client to refresh.
    upkeep_due: Time,
    /// False while a low-power client waits for its view to be used.
    is_wanted: bool,
    /// The tunnels of the poll that is under way.
    tunnels: Option<Vec<TunnelId>>,
    /// Whether that poll asks only one source, or the next may.
    is_glance: bool,
    void: u8,
    /// Whether pinned relays have all been silent since the view was last confirmed.
    is_stuck: bool,
    /// The sources when the last poll began.
    sources: Vec<Contact>,
    pace: u64,
    /// When the last poll ended, and the last that confirmed the view.
    polled: Time,
    confirmed: Time,
}

impl Refresh {
    pub(crate) fn new(env: &mut Env) -> Self {
        Self {
            due: after(env, FIRST_REFRESH),
            upkeep_due: env.now,
            is_wanted: false,
            tunnels: None,
            is_glance: false,
            void: 0,
            is_stuck: false,
            sources: Vec::new(),
            pace: PACES.1,
            polled: env.now,
            confirmed: env.now,
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        (self.is_wanted && self.tunnels.is_none()).then_some(self.due)
    }

    /// Starts a refresh that is due, or clears up after one that has ended.
    pub(crate) fn run(&mut self, env: &mut Env, overlay: &mut Overlay, onion: &mut Onion) {
        if let Some(tunnels) = self.tunnels.take_if(|_| !overlay.is_refreshing_view()) {
            for tunnel in tunnels {
                onion.close_tunnel(tunnel);
            }
            self.plan_next(env, overlay);
        }
        self.is_wanted |= !overlay.is_low_power();
        if onion.take_stuck() && !self.is_stuck {
            // Pinned relays that are dead are replaced once they have left the view.
            (self.is_stuck, self.is_wanted) = (true, true);
            self.due = self
                .due
                .min(self.polled + Duration::from_secs(REFRESH_SOON.start));
        }
        if self.poll_timeout().is_none_or(|due| due > env.now) {
            return;
        }
        self.due = after(env, REFRESH_SOON);
        if !overlay.is_refreshing_view() {
            let tunnels = self.start(env, overlay, onion);
            self.tunnels = overlay.is_refreshing_view().then_some(tunnels);
        }
    }

    fn plan_next(&mut self, env: &mut Env, overlay: &Overlay) {
        let is_confirmed = overlay.is_view_confirmed();
        if is_confirmed {
            let since = env.now.since(self.confirmed).as_secs_f64();
            let by_loss = (since * TOLERATED_LOSS / overlay.view_loss().max(f64::EPSILON)) as u64;
            self.pace = by_loss.min(self.pace * 3 / 2).clamp(PACES.0, PACES.1);
            (self.void, self.is_stuck, self.is_wanted) = (0, false, false);
            self.confirmed = env.now;
            self.due = after(env, self.pace / 2..self.pace);
            let rarely = self.pace * LOW_POWER_FACTOR;
            self.upkeep_due = after(env, rarely * 3 / 4..rarely);
        } else if self.is_glance {
            self.due = env.now;
        } else if self.void >= MAX_VOID && overlay.view_sources() != self.sources {
            // A first poll has given new sources, which need not see our address.
            (self.void, self.is_stuck, self.due) = (0, false, after(env, REFRESH_SOON));
        } else {
            // Each direct poll that is void may draw other sources, so those come ever more slowly.
            let doublings = self.void.saturating_sub(MAX_VOID).min(4);
            let longest = (REFRESH_SOON.end << doublings).min(PACES.1);
            self.due = after(env, longest / 2..longest);
            self.void = self.void.saturating_add(1);
            if self.is_stuck && self.void < MAX_VOID {
                (self.void, self.due) = (MAX_VOID, env.now);
            }
        }
        (self.is_glance, self.polled) = (is_confirmed, env.now);
    }

    /// Returns the tunnels that it has opened.
    fn start(&mut self, env: &mut Env, overlay: &mut Overlay, onion: &mut Onion) -> Vec<TunnelId> {
        let (now, mut tunnels) = (env.now, Vec::new());
        self.sources = overlay.view_sources().to_vec();
        // Our guard knows us anyway, and a circuit to it would have to start at another.
        let guard = onion.guards().into_iter().next();
        let mut reach = |source: &Contact| {
            if self.void >= MAX_VOID || guard.as_ref().is_some_and(|it| it.id() == source.id()) {
                return directly(source);
            }
            let tunnel = onion.open_tunnel(now, Purpose::Source(source.clone())).ok();
            tunnels.extend(tunnel);
            // With no tunnel to be had, this one that does not exist makes the source count as silent.
            Peer::Tunnel(tunnel.unwrap_or(TunnelId(0)))
        };
        if self.is_glance {
            overlay.glance_at_view(env, &mut reach);
        }
        self.is_glance = overlay.is_refreshing_view();
        if !self.is_glance {
            overlay.refresh_view(env, &mut reach);
        }
        tunnels
    }
}
