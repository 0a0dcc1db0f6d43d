//! Who is blamed when a circuit dies.
//!
//! A hostile guard gains by killing the circuits whose far end it cannot see, so each death that
//! the guard could have caused alone counts against it.

use orthant_routing::Env;
use orthant_wire::circuit::CircuitId;
use orthant_wire::{Peer, PeerKey};

use super::Owner;
use super::circuit::Circuit;
use crate::output::{OnionEvent, Output};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    /// The guard says that the circuit is gone.
    Closed,
    /// Our questions went unanswered.
    Silent,
    /// The last hop so far says that it cannot reach the next.
    NextHopUnreachable,
    /// We no longer want it; no one is blamed.
    Unwanted,
}

impl Owner {
    pub(super) fn fail(&mut self, env: &mut Env, out: &mut Output, id: CircuitId, fault: Fault) {
        let Some(circuit) = self.circuits.remove(&id) else {
            return;
        };
        if fault != Fault::Closed {
            circuit.close(out);
        }
        self.wake_at(env.now);
        let is_blameless = fault == Fault::Unwanted || self.leads_to_source(circuit.tunnel);
        if let Some((&tunnel_id, tunnel)) = circuit
            .tunnel
            .as_ref()
            .and_then(|id| Some((id, self.tunnels.get_mut(id)?)))
        {
            if tunnel.circuit == Some(id) {
                self.close(out, tunnel_id);
                out.emit(OnionEvent::TunnelLost(tunnel_id));
            } else {
                if circuit.hops() > 0 {
                    tunnel.failed_past_guard = tunnel.failed_past_guard.saturating_add(1);
                }
                tunnel.build_at = tunnel
                    .build_at
                    .min(env.now + super::supply::build_pause(&self.paths, tunnel));
            }
        }
        if !is_blameless {
            self.pool.failed(env.now);
            self.blame(env, out, &circuit, fault);
        }
    }

    fn blame(&mut self, env: &mut Env, out: &mut Output, circuit: &Circuit, fault: Fault) {
        let guard = circuit.path[0].id();
        let counts = if circuit.is_built() {
            self.doubt_spares(env, out);
            (circuit.on_trial.is_some() || circuit.tunnel.is_none())
                && !circuit.was_neglected(env.now)
        } else {
            let reported = fault == Fault::NextHopUnreachable;
            self.paths
                .build_failed(env.now, &circuit.path, circuit.hops(), reported)
        };
        let distrusted = counts
            && match circuit.tunnel {
                Some(_) => self.paths.judge_guard(guard, circuit.for_service, false),
                None => self.paths.judge_spare(guard, false),
            };
        if distrusted {
            for id in
                self.circuits_where(|other| other.path[0].id() == guard && other.tunnel.is_none())
            {
                self.fail(env, out, id, Fault::Unwanted);
            }
        }
    }

    /// Pings the spares, and uses none until it answers: it may cross the relay that just failed.
    pub(crate) fn doubt_spares(&mut self, env: &mut Env, out: &mut Output) {
        for id in self.circuits_where(Circuit::is_ready_spare) {
            self.drive(env, out, id, Circuit::ping);
        }
    }

    /// Ends the circuits that begin at `peer`. Its silence may be our own outage, so it is only passed over.
    pub fn peer_lost(&mut self, env: &mut Env, out: &mut Output, peer: &Peer) {
        let PeerKey::Relay(lost) = peer.key() else {
            return;
        };
        let through = self.circuits_where(|circuit| circuit.path[0].id() == lost);
        // A link that lapsed while we were frozen says nothing of the guard.
        if through
            .iter()
            .any(|id| !self.circuits[id].was_neglected(env.now))
        {
            self.paths.guard_missed(env.now, lost);
        }
        for id in through {
            self.fail(env, out, id, Fault::Unwanted);
        }
    }
}
