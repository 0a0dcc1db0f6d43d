//! A gateway's visitors: who is admitted, and how they share the service's circuit.

use std::collections::BTreeMap;
use std::time::Duration;

use orthant_routing::{Env, Time, TokenBucket};
use orthant_wire::circuit::{FlowId, Token};
use orthant_wire::{Peer, PeerKey};
use rand::RngExt;

/// The most visitors of one gateway circuit; a newcomer displaces the longest idle.
pub const MAX_VISITORS: usize = 2048;
/// The most visitors of all gateway circuits at one relay.
pub const MAX_VISITORS_PER_RELAY: usize = 32_768;
/// Each gateway circuit has room for this many more, so that others cannot shut its service off.
const ASSURED_VISITORS: usize = 8;
const VISITOR_IDLE: Duration = Duration::from_secs(60);
/// New visitors a second, and at once.
const ARRIVALS: (u64, u64) = (100, 400);
/// Cells toward the service a second, and at once.
const CELLS: (u64, u64) = (200_000, 20_000);
/// What one visitor may still send once others have used half of the burst.
const FAIR_SHARE: (u64, u64) = (500, 100);

struct Visit {
    relay: Peer,
    /// The flow's name at the visitor's last relay. The service sees another.
    outer: FlowId,
    last_sent: Time,
    share: TokenBucket,
}

pub(super) struct Listener {
    pub(super) token: Token,
    visits: BTreeMap<FlowId, Visit>,
    inner_ids: BTreeMap<(PeerKey, FlowId), FlowId>,
    arrivals: TokenBucket,
    cells: TokenBucket,
}

impl Listener {
    pub(super) fn new(env: &mut Env) -> Self {
        Self {
            token: env.random_bytes(),
            visits: BTreeMap::new(),
            inner_ids: BTreeMap::new(),
            arrivals: TokenBucket::new(env.now, ARRIVALS.0, ARRIVALS.1),
            cells: TokenBucket::new(env.now, CELLS.0, CELLS.1),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.visits.len()
    }

    /// The service's name for the flow, if this datagram may pass. `room` is the relay's.
    pub(super) fn admit(
        &mut self,
        env: &mut Env,
        relay: &Peer,
        outer: FlowId,
        room: bool,
    ) -> Option<FlowId> {
        let inner = match self.inner_ids.get(&(relay.key(), outer)) {
            Some(&inner) => inner,
            None => self.arrive(env, relay, outer, room)?,
        };
        let visit = self.visits.get_mut(&inner)?;
        visit.last_sent = env.now;
        let contended = self.cells.available(env.now) < CELLS.1 / 2;
        let fair = !contended || visit.share.take(env.now, 1);
        (fair && self.cells.take(env.now, 1)).then_some(inner)
    }

    fn arrive(&mut self, env: &mut Env, relay: &Peer, outer: FlowId, room: bool) -> Option<FlowId> {
        if !self.arrivals.take(env.now, 1) {
            return None;
        }
        if (!room && self.len() >= ASSURED_VISITORS) || self.len() >= MAX_VISITORS {
            let (&idlest, _) = self
                .visits
                .iter()
                .min_by_key(|(_, visit)| visit.last_sent)?;
            let visit = self.visits.remove(&idlest)?;
            self.inner_ids.remove(&(visit.relay.key(), visit.outer));
        }
        let inner = FlowId(env.rng.random());
        let share = TokenBucket::new(env.now, FAIR_SHARE.0, FAIR_SHARE.1);
        self.visits.insert(
            inner,
            Visit {
                relay: relay.clone(),
                outer,
                last_sent: env.now,
                share,
            },
        );
        self.inner_ids.insert((relay.key(), outer), inner);
        Some(inner)
    }

    /// Where the service's answers on a flow go.
    pub(super) fn way_back(&self, inner: FlowId) -> Option<(&Peer, FlowId)> {
        self.visits
            .get(&inner)
            .map(|visit| (&visit.relay, visit.outer))
    }

    /// Each visitor's last relay, and the flow's name there.
    pub(super) fn visitors(&self) -> impl Iterator<Item = (&Peer, FlowId)> {
        self.visits
            .values()
            .map(|visit| (&visit.relay, visit.outer))
    }

    pub(super) fn expire(&mut self, now: Time) {
        self.visits
            .retain(|_, visit| now.since(visit.last_sent) < VISITOR_IDLE);
        self.inner_ids
            .retain(|_, inner| self.visits.contains_key(inner));
    }
}

#[cfg(test)]
mod tests {
    use orthant_wire::ClientId;

    use super::*;

    const RELAY: Peer = Peer::Client(ClientId(0));

    #[test]
    fn a_flooding_visitor_leaves_the_others_their_share() {
        let env = &mut Env::seeded(1);
        let mut listener = Listener::new(env);
        let mut passed = |flow, cells| {
            (0..cells)
                .filter(|_| listener.admit(env, &RELAY, FlowId(flow), true).is_some())
                .count()
        };
        assert!(passed(1, 50_000) < 11_000);
        assert_eq!(passed(2, 50), 50);
    }

    #[test]
    fn a_full_relay_still_gives_each_gateway_a_few_visitors() {
        let env = &mut Env::seeded(3);
        let mut listener = Listener::new(env);
        assert!((0..50).all(|flow| listener.admit(env, &RELAY, FlowId(flow), false).is_some()));
        assert_eq!(listener.len(), ASSURED_VISITORS);
    }

    #[test]
    fn arrivals_are_limited_and_visitors_capped() {
        let env = &mut Env::seeded(2);
        let mut listener = Listener::new(env);
        for second in 1..40 {
            let admitted = (0..1000)
                .filter(|flow| {
                    listener
                        .admit(env, &RELAY, FlowId(second * 1000 + flow), true)
                        .is_some()
                })
                .count();
            assert_eq!(
                admitted as u64,
                if second == 1 { ARRIVALS.1 } else { ARRIVALS.0 }
            );
            env.advance_to(Time::from_micros(second * 1_000_000));
        }
        assert_eq!(
            (listener.len(), listener.inner_ids.len()),
            (MAX_VISITORS, MAX_VISITORS)
        );
    }
}
