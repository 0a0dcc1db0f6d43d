//! Getting each tunnel a circuit: from the pool built ahead, or built for it.

use std::time::Duration;

use orthant_routing::{Env, Id, Time};
use orthant_wire::TunnelId;
use orthant_wire::circuit::{CircuitId, Command};
use rand::RngExt;

use super::circuit::Circuit;
use super::{Fault, Owner, Purpose, Tunnel};
use crate::output::{OnionEvent, Output};
use crate::path::{PathError, Paths, Wish};
use crate::{Relays, classical};

/// A spare is replaced at this age. Each new circuit is a chance for hostile relays to wear our guard.
const SPARE_LIFE: Duration = Duration::from_secs(3600);
/// The pool is refilled this long after use, to leave the first request the processor and the links.
const REFILL_AFTER: Duration = Duration::from_millis(50);
/// A tunnel starts a second circuit if its first takes twice as long as the last one did, or this.
const MIN_HEDGE: Duration = Duration::from_millis(300);
const MAX_BUILDS_AT_ONCE: usize = 3;
/// Stays under what a guard carries for one client, or its refusals would count against it. From a
/// quarter of this on, a tunnel starts no second circuit.
const MAX_OWN_CIRCUITS: usize = crate::MAX_CIRCUITS_PER_CLIENT - 32;
/// Once this many builds for one tunnel have failed past the guard, it may be the only relay left.
const HOPEFUL_BUILDS: u32 = 40;
/// A source that so many circuits have failed to reach is taken for dead.
const MAX_BUILDS_TO_SOURCE: u32 = 4;
const LONGEST_REFILL_PAUSE: Duration = Duration::from_secs(10);
const NO_PATH_RETRY: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Pool {
    wanted: bool,
    refill_at: Time,
    failures: u32,
    last_build_took: Duration,
    obstacle: Option<PathError>,
}

impl Pool {
    pub(super) fn failed(&mut self, now: Time) {
        self.failures = self.failures.saturating_add(1);
        self.refill_at = now + (pause_after(self.failures) * 4).min(LONGEST_REFILL_PAUSE);
    }
}

/// The first few retries are immediate; then they slow to one in 7 s.
fn pause_after(failures: u32) -> Duration {
    Duration::from_millis(100) * failures.saturating_sub(3).min(70)
}

/// While a guard answers, the dead are other relays, and the next path may well miss them.
pub(super) fn build_pause(paths: &Paths, tunnel: &Tunnel) -> Duration {
    if !paths.is_online() {
        return pause_after(tunnel.builds);
    }
    let hopeless = tunnel.failed_past_guard.saturating_sub(HOPEFUL_BUILDS);
    pause_after(tunnel.builds / 8) + Duration::from_secs(hopeless.min(20).into())
}

impl Owner {
    /// Starts keeping spare circuits.
    pub fn build_ahead(&mut self, now: Time) {
        if !std::mem::replace(&mut self.pool.wanted, true) {
            self.wake_at(now);
        }
    }

    /// Why the last tunnel that lacked a circuit could not get a path.
    pub(crate) fn obstacle(&self) -> Option<PathError> {
        self.pool.obstacle
    }

    pub(crate) fn has_spare_for(&self, purpose: &Purpose) -> bool {
        self.spare_for(purpose).is_some()
    }

    fn spare_for(&self, purpose: &Purpose) -> Option<CircuitId> {
        let fits = |circuit: &&Circuit| {
            circuit.is_ready_spare()
                && purpose
                    .gateway()
                    .is_none_or(|gateway| self.paths.can_reach(&circuit.path, gateway))
        };
        self.circuits
            .values()
            .filter(fits)
            .min_by_key(|circuit| circuit.turn)
            .filter(|_| !purpose.is_for_service() && purpose.source().is_none())
            .map(|circuit| circuit.id)
    }

    pub(super) fn supply(&mut self, env: &mut Env, out: &mut Output, relays: &dyn Relays) {
        let waiting: Vec<TunnelId> = self
            .tunnels
            .iter()
            .filter(|(_, tunnel)| tunnel.circuit.is_none())
            .map(|(&id, _)| id)
            .collect();
        for id in waiting {
            self.supply_tunnel(env, out, relays, id);
        }
        let now = env.now;
        for id in self.circuits_where(|circuit| {
            circuit.tunnel.is_none() && now.since(circuit.started) >= SPARE_LIFE
        }) {
            self.paths
                .judge_spare(self.circuits[&id].path[0].id(), true);
            self.fail(env, out, id, Fault::Unwanted);
        }
        while self.pool.wanted && self.spares() < self.config.spares {
            if self.pool.refill_at > now {
                return self.wake_at(self.pool.refill_at);
            }
            if self
                .launch(env, out, relays, Wish::default(), None)
                .is_err()
            {
                self.pool.failed(now);
                self.pool.refill_at += NO_PATH_RETRY;
            }
        }
    }

    fn spares(&self) -> usize {
        self.circuits
            .values()
            .filter(|circuit| circuit.tunnel.is_none())
            .count()
    }

    fn supply_tunnel(
        &mut self,
        env: &mut Env,
        out: &mut Output,
        relays: &dyn Relays,
        id: TunnelId,
    ) {
        let Some(tunnel) = self.tunnels.get(&id) else {
            return;
        };
        let purpose = tunnel.purpose.clone();
        if let Some(spare) = self.spare_for(&purpose) {
            self.pool.refill_at = self.pool.refill_at.max(env.now + REFILL_AFTER);
            return self.bind(env, out, id, spare);
        }
        if tunnel.build_at > env.now {
            return self.wake_at(tunnel.build_at);
        }
        let mut next = env.now + (self.pool.last_build_took * 2).max(MIN_HEDGE);
        let builds = self.circuits_where(|it| it.tunnel == Some(id)).len();
        let is_urgent = purpose.source().is_none();
        if !is_urgent && builds == 0 && tunnel.builds >= MAX_BUILDS_TO_SOURCE {
            self.close(out, id);
            return out.emit(OnionEvent::TunnelLost(id));
        }
        let has_room = match builds {
            0 => self.circuits.len() < MAX_OWN_CIRCUITS,
            _ => {
                is_urgent
                    && builds < MAX_BUILDS_AT_ONCE
                    && self.circuits.len() < MAX_OWN_CIRCUITS / 4
            }
        };
        if has_room {
            let rather_not = self.siblings_relays(&purpose);
            let wish = Wish {
                for_service: purpose.is_for_service(),
                gateway: purpose.gateway(),
                last: purpose.source(),
                rather_not: &rather_not,
            };
            let obstacle = self.launch(env, out, relays, wish, Some(id)).err();
            if is_urgent {
                self.pool.obstacle = obstacle;
            }
            if obstacle.is_some() {
                next = env.now + NO_PATH_RETRY;
            }
        }
        if let Some(tunnel) = self.tunnels.get_mut(&id) {
            tunnel.builds = tunnel.builds.saturating_add(has_room.into());
            tunnel.build_at = next.max(env.now + build_pause(&self.paths, tunnel));
        }
        self.wake_at(next);
    }

    /// The relays of a service's other gateway circuits, so that one death does not take them all.
    fn siblings_relays(&self, purpose: &Purpose) -> Vec<Id> {
        let Purpose::Host(host) = purpose else {
            return Vec::new();
        };
        let is_sibling = |circuit: &&Circuit| {
            let tunnel = circuit.tunnel.and_then(|id| self.tunnels.get(&id));
            tunnel.is_some_and(
                |tunnel| matches!(&tunnel.purpose, Purpose::Host(other) if other == host),
            )
        };
        self.circuits
            .values()
            .filter(is_sibling)
            .flat_map(|circuit| &circuit.path)
            .map(|relay| relay.id())
            .collect()
    }

    fn launch(
        &mut self,
        env: &mut Env,
        out: &mut Output,
        relays: &dyn Relays,
        wish: Wish<'_>,
        tunnel: Option<TunnelId>,
    ) -> Result<(), PathError> {
        let path = self.paths.choose(env, relays, wish)?;
        let mut id = CircuitId(env.rng.random());
        while self.circuits.contains_key(&id) {
            id = CircuitId(env.rng.random());
        }
        let classical = classical::hops_of(&path, &self.network, relays);
        let circuit = Circuit::new(env, id, path, classical, wish.for_service, tunnel);
        self.circuits.insert(id, circuit);
        self.extend(env, out, id);
        Ok(())
    }

    pub(super) fn built(&mut self, env: &mut Env, out: &mut Output, id: CircuitId) {
        let room = self.pool.wanted && self.spares() <= self.config.spares;
        let Some(circuit) = self.circuits.get_mut(&id) else {
            return;
        };
        self.paths.circuit_built();
        self.pool.failures = 0;
        self.pool.last_build_took = env.now.since(circuit.started);
        match circuit.tunnel {
            Some(tunnel)
                if self
                    .tunnels
                    .get(&tunnel)
                    .is_some_and(|tunnel| tunnel.circuit.is_none()) =>
            {
                self.bind(env, out, tunnel, id)
            }
            Some(_) if circuit.for_service || !room => self.fail(env, out, id, Fault::Unwanted),
            _ => circuit.tunnel = None,
        }
        self.wake_at(env.now);
    }

    fn bind(&mut self, env: &mut Env, out: &mut Output, id: TunnelId, circuit_id: CircuitId) {
        let (Some(tunnel), Some(circuit)) = (
            self.tunnels.get_mut(&id),
            self.circuits.get_mut(&circuit_id),
        ) else {
            return;
        };
        self.pool.obstacle = None;
        tunnel.circuit = Some(circuit_id);
        circuit.tunnel = Some(id);
        circuit.on_trial = tunnel.purpose.source().is_none().then_some(env.now);
        out.emit(OnionEvent::TunnelReady(id));
        let queued = std::mem::take(&mut tunnel.queue);
        let request = match &tunnel.purpose {
            Purpose::Overlay | Purpose::Publish | Purpose::Source(_) => None,
            Purpose::Visit(gateway) => Some(Command::Attach(gateway.clone())),
            Purpose::Host(_) => Some(Command::Listen),
        };
        if let Some(request) = request {
            self.drive(env, out, circuit_id, |circuit, env, out| {
                circuit.request(env, out, request)
            });
        }
        for command in queued {
            self.send(env, out, id, command);
        }
    }
}
