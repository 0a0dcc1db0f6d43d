//! What follows when a circuit fails, in whatever form.

use orthant_routing::{Env, Time};
use orthant_wire::circuit::CircuitId;
use orthant_wire::{Peer, PeerKey, TunnelId};

use super::circuit::{Alarm, Circuit};
use super::end::{Cause, End, EndId, Role, TRIES};
use super::watch::{Finding, Watch};
use super::{Errand, Order, Owner, Purpose};
use crate::Defence;
use crate::output::{OnionEvent, Output};

impl Owner {
    /// Takes the guard's word that a circuit is gone.
    pub fn closed(&mut self, env: &mut Env, out: &mut Output, id: CircuitId) {
        self.fail(env.now, out, id, Cause::Unexplained);
    }

    /// Ends the circuits that begin at `peer`. Its silence may be our own outage, so it is only passed
    /// over. Their errands keep their last relays, so a guard gains nothing by faking this.
    pub fn peer_lost(&mut self, env: &mut Env, out: &mut Output, peer: &Peer) {
        let PeerKey::Relay(lost) = peer.key() else {
            return;
        };
        let through = self.circuits_where(|circuit| circuit.path[0].id() == lost);
        if through
            .iter()
            .any(|id| !self.circuits[id].is_stale(env.now))
        {
            self.paths.guard_missed(env.now, lost);
        }
        for id in through {
            self.note_failure(env.now, id);
            self.discard(out, id);
        }
    }

    /// Finds out why an errand's target has stopped answering. The result is among its
    /// [troubles](Self::troubles).
    pub fn doubt(&mut self, env: &mut Env, out: &mut Output, errand: Errand) {
        let end = self.end_of(errand);
        let is_unwatched = |it: &Circuit| it.tunnel.is_some() && it.watch.is_none();
        for id in self.circuits_where(|it| Some(it.end) == end && is_unwatched(it)) {
            let patience = self.patience(id);
            self.drive(env.now, out, id, |circuit, now, out| {
                circuit.watch = Some(Watch::new(now, patience, true));
                circuit.ping(now, out);
                None
            });
        }
    }

    /// Starts looking for a [`finding`](Self::finding) on data that has been sent, unless it is looking already.
    pub fn expect_answer(&mut self, env: &mut Env, out: &mut Output, tunnel: TunnelId) {
        let Some((id, _)) = self.circuit_of(tunnel) else {
            return;
        };
        let patience = self.patience(id);
        self.drive(env.now, out, id, |circuit, now, _| {
            circuit.expect_answer(now, patience);
            None
        });
    }

    /// Where the fault lies, if a tunnel has been found to bring no answer.
    pub fn finding(&self, tunnel: TunnelId) -> Option<Finding> {
        let (id, _) = self.circuit_of(tunnel)?;
        Some(self.circuits[&id].watch.as_ref()?.finding?.0)
    }

    /// Notes that what came through a tunnel was of no use, so that its errand gets another last relay.
    pub fn disappointed(&mut self, now: Time, out: &mut Output, tunnel: TunnelId) {
        if let Some((id, _)) = self.circuit_of(tunnel) {
            self.count(now, out, id, Cause::Useless);
        }
    }

    pub(super) fn alarm(&mut self, now: Time, out: &mut Output, id: CircuitId, alarm: Alarm) {
        match alarm {
            Alarm::Dead => self.fail(now, out, id, Cause::Unexplained),
            // Builds that queue on our own line are slow through no relay's fault.
            Alarm::Overdue if self.is_busy() => {
                let overdue_at = now + self.build_patience();
                let circuit = self.circuits.get_mut(&id);
                circuit.and_then(|it| it.past_guard.as_mut().map(|it| it.1 = overdue_at));
            }
            Alarm::Found(Finding::Beyond) => self.count(now, out, id, Cause::Beyond),
            Alarm::Overdue | Alarm::Found(Finding::Circuit) => {
                self.count(now, out, id, Cause::Unexplained)
            }
        }
    }

    /// Counts a circuit's failure, and ends it.
    pub(super) fn fail(&mut self, now: Time, out: &mut Output, id: CircuitId, cause: Cause) {
        self.count(now, out, id, cause);
        let broken = self.circuits.get(&id).filter(|it| it.is_built());
        if broken.is_some() && cause == Cause::Unexplained {
            // Spares and gateways' circuits may cross the relay that just failed, and no session watches them.
            let is_idle = |it: &Circuit| it.is_built() && (it.tunnel.is_none() || it.for_service);
            for id in self.circuits_where(is_idle) {
                self.drive(now, out, id, |circuit, now, out| {
                    circuit.ping(now, out);
                    None
                });
            }
        }
        self.discard(out, id);
    }

    /// Ends a circuit, and any tunnel that it serves, with no blame.
    pub(super) fn discard(&mut self, out: &mut Output, id: CircuitId) {
        let Some(circuit) = self.circuits.remove(&id) else {
            return;
        };
        out.orders.push_back(Order::Close(id));
        if let Some(tunnel) = circuit.tunnel {
            self.tunnels.remove(&tunnel);
            out.emit(OnionEvent::TunnelLost(tunnel));
        }
        self.wake_at(Time::ZERO);
    }

    fn note_failure(&mut self, now: Time, id: CircuitId) {
        let end = self
            .circuits
            .get(&id)
            .and_then(|it| self.ends.get_mut(&it.end));
        if let Some(end) = end {
            end.note_failure(now, self.paths.is_online());
        }
    }

    /// Counts a failure against a circuit's last relay: once, though a middle's report may come later.
    fn count(&mut self, now: Time, out: &mut Output, id: CircuitId, cause: Cause) {
        self.wake_at(now);
        let Some(circuit) = self.circuits.get_mut(&id) else {
            return;
        };
        let is_new = !std::mem::replace(&mut circuit.has_failed, true);
        if is_new {
            self.note_failure(now, id);
        }
        let circuit = &self.circuits[&id];
        let (hops, for_service) = (circuit.hops, circuit.for_service);
        if hops == 0 {
            return self.paths.guard_missed(now, circuit.path[0].id());
        } else if is_new && !circuit.is_built() {
            self.paths.missed(now, &circuit.path, hops, for_service);
        }
        let cause = match cause {
            _ if hops == 1 && circuit.middle().is_some() => Cause::NoMiddle,
            // Only a middle's word is one that the guard cannot forge.
            Cause::Reported if hops == 1 => Cause::Unexplained,
            cause => cause,
        };
        let Some(end) = self.ends.get_mut(&circuit.end) else {
            return;
        };
        let tunnel = circuit.tunnel.and_then(|id| self.tunnels.get(&id));
        // Another gateway is worth a try. On the overlay, another route takes another last relay.
        let is_visit = tunnel.is_some_and(|it| matches!(it.purpose, Purpose::Visit(_)));
        let tries = match cause {
            _ if !is_new => 0,
            Cause::Beyond | Cause::Useless if !is_visit => TRIES,
            _ if self.config.without == Some(Defence::KeptLast) => TRIES,
            _ => 1,
        };
        if is_new || cause == Cause::Reported {
            end.record
                .failed(circuit.middle().map(|it| it.id()), cause, tries);
        }
        if let Some(last) = end.record.last.as_ref().filter(|_| end.record.is_dead()) {
            self.paths.avoid(now, last.id());
        }
        match (
            cause,
            circuit
                .middle()
                .filter(|_| is_new && !end.is_fixed && end.record.tries <= TRIES),
        ) {
            (Cause::Unexplained | Cause::Reported, Some(it)) => {
                self.paths.middle_failed(it.id(), for_service)
            }
            (Cause::Beyond, Some(_)) => self.paths.circuit_worked(&[], for_service),
            _ => {}
        }
        let end = tunnel.and_then(|it| self.ends.get_mut(&it.end));
        if let Some((end, tunnel)) = end.zip(circuit.tunnel)
            && let Role::Errand(errand) = end.role
        {
            let is_gateways = is_visit && cause == Cause::Beyond;
            end.troubles.all += u32::from(is_new || is_gateways);
            end.troubles.at_gateways += u32::from(is_gateways);
            out.emit(OnionEvent::Trouble(errand, tunnel));
        }
    }

    /// Gives up on a last relay. Unless it vouched for the circuits to it, the errand changes guard too,
    /// so that a guard that spoilt them has no say in the next draw. A service never shows its other guard.
    pub(super) fn redraw(&mut self, now: Time, id: EndId) {
        let retired_id = self.next_end();
        let Some(end) = self.ends.get_mut(&id) else {
            return;
        };
        let mut retired = End::new(now, Role::Retired);
        retired.record = std::mem::take(&mut end.record);
        let record = &retired.record;
        let changes_guard = record.doubts_circuit()
            && !end.for_service
            && self.config.without != Some(Defence::KeptLast);
        let guards = self.paths.all_guards().map(|it| it.id());
        let left_guard = match changes_guard {
            true => record.guard,
            false => guards.into_iter().find(|it| end.left.contains(it)),
        };
        end.left = (record.last.iter().map(|it| it.id()).chain(left_guard)).collect();
        for circuit in self.circuits.values_mut().filter(|it| it.end == id) {
            circuit.end = retired_id;
        }
        self.ends.insert(retired_id, retired);
    }

    /// Forgets a last relay, and counts what became of it for or against the guard.
    pub(super) fn forget(&mut self, id: EndId) {
        let end = self.ends.remove(&id).filter(|it| !it.is_fixed);
        if let Some((guard, verdict)) = end.and_then(|it| it.record.verdict()) {
            self.paths.judge_guard(guard, verdict);
        }
    }
}
