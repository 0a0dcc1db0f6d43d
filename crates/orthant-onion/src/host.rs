//! Keeping a service's gateways.
//!
//! Nothing that a visitor sends makes a host build a circuit. A hostile gateway can, by closing,
//! so rebuilding is rationed.

use std::time::Duration;

use orthant_routing::{Env, Time, TokenBucket};
use orthant_wire::TunnelId;
use orthant_wire::circuit::Gateway;
use rand::RngExt;

use crate::output::{OnionEvent, Output};
use crate::owner::{Owner, Purpose};

/// How many gateways a service keeps.
pub const GATEWAYS: usize = 3;
/// A gateway is replaced after this many seconds, drawn at random.
const LIFE: std::ops::Range<u64> = 18 * 3600..24 * 3600;
/// A replaced gateway goes on working this long, for visitors who have yet to move.
const LINGER: Duration = Duration::from_secs(900);
/// One rebuild is earned in this many seconds.
const REBUILD_COST: u64 = 5;
const REBUILD_BURST: u64 = 48;

/// A local name for a service that this node hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HostId(pub u64);

pub(crate) struct Host {
    id: HostId,
    /// Each tunnel, and when it is replaced.
    current: Vec<(TunnelId, Time)>,
    /// Each replaced tunnel, and when it is closed.
    lingering: Vec<(TunnelId, Time)>,
    rebuilds: TokenBucket,
}

impl Host {
    pub(crate) fn new(now: Time, id: HostId) -> Self {
        Self {
            id,
            current: Vec::new(),
            lingering: Vec::new(),
            rebuilds: TokenBucket::new(now, 1, REBUILD_COST * REBUILD_BURST),
        }
    }

    pub(crate) fn gateways(&self, owner: &Owner) -> Vec<Gateway> {
        self.current
            .iter()
            .filter_map(|&(tunnel, _)| owner.gateway_of(tunnel).cloned())
            .collect()
    }

    /// Replaces the gateways that died or aged, and says when to look again.
    pub(crate) fn maintain(
        &mut self,
        env: &mut Env,
        out: &mut Output,
        owner: &mut Owner,
    ) -> Option<Time> {
        let now = env.now;
        let before = self.current.len();
        self.current.retain(|&(tunnel, _)| owner.is_open(tunnel));
        self.lingering.extend(
            self.current
                .extract_if(.., |(_, end)| *end <= now)
                .map(|(tunnel, _)| (tunnel, now + LINGER)),
        );
        if self.current.len() < before {
            out.emit(OnionEvent::GatewaysChanged(self.id));
        }
        for (tunnel, _) in self.lingering.extract_if(.., |(_, end)| *end <= now) {
            owner.close(out, tunnel);
        }
        while self.current.len() < GATEWAYS && self.rebuilds.take(now, REBUILD_COST) {
            if let Ok(tunnel) = owner.open(now, Purpose::Host(self.id)) {
                self.current.push((
                    tunnel,
                    now + Duration::from_secs(env.rng.random_range(LIFE)),
                ));
            }
        }
        let rebuild = (self.current.len() < GATEWAYS).then(|| self.rebuilds.ready_at(REBUILD_COST));
        self.current
            .iter()
            .chain(&self.lingering)
            .map(|&(_, end)| end)
            .chain(rebuild)
            .min()
    }

    pub(crate) fn close(self, out: &mut Output, owner: &mut Owner) {
        for (tunnel, _) in self.current.into_iter().chain(self.lingering) {
            owner.close(out, tunnel);
        }
    }
}
