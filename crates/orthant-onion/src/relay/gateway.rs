//! A gateway's visitors: who is admitted, and how they share the service's circuit.

use std::collections::BTreeMap;
use std::time::Duration;

use orthant_crypto::{NetworkParams, Toll};
use orthant_routing::{Env, Time, TokenBucket};
use orthant_wire::circuit::{FlowId, Token};
use orthant_wire::session::hello_in;
use orthant_wire::{Peer, PeerKey, Price};
use rand::RngExt;

/// The most visitors of one gateway circuit.
pub const MAX_VISITORS: usize = 2048;
/// The most visitors of all gateway circuits at one relay.
pub const MAX_VISITORS_PER_RELAY: usize = 32_768;
/// Each gateway circuit has room for this many more, so that others cannot shut its service off.
const ASSURED_VISITORS: usize = 8;
const VISITOR_IDLE: Duration = Duration::from_secs(60);
/// A visitor that has been idle this long has missed its session's keepalive, and is the first to go.
const VISITOR_GONE: Duration = Duration::from_secs(20);
/// What a new visitor adds to the toll's backlog, and what more if one that is still there has to go.
const ARRIVAL_COST: Duration = Duration::from_millis(10);
const DISPLACEMENT_COST: Duration = Duration::from_millis(15);
const TOLL_STEP: Duration = Duration::from_secs(4);
/// Cells toward the service a second, and at once.
const CELLS: (u64, u64) = (200_000, 20_000);
/// What one visitor may still send once others have used half of the burst.
const FAIR_SHARE: (u64, u64) = (500, 100);

struct Visit {
    relay: Peer,
    /// The flow's name at the visitor's last relay. The service sees another.
    outer: FlowId,
    arrived: Time,
    last_sent: Time,
    share: TokenBucket,
}

pub(super) struct Listener {
    pub(super) token: Token,
    visits: BTreeMap<FlowId, Visit>,
    inner_ids: BTreeMap<(PeerKey, FlowId), FlowId>,
    toll: Toll,
    cells: TokenBucket,
}

impl Listener {
    pub(super) fn new(env: &mut Env, network: &NetworkParams) -> Self {
        Self {
            token: env.random_bytes(),
            visits: BTreeMap::new(),
            inner_ids: BTreeMap::new(),
            toll: Toll::new(network, TOLL_STEP),
            cells: TokenBucket::new(env.now, CELLS.0, CELLS.1),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.visits.len()
    }

    /// The service's name for the flow if this datagram may pass, or else any price that would let it.
    /// `room` is the relay's.
    pub(super) fn admit(
        &mut self,
        env: &mut Env,
        relay: &Peer,
        outer: FlowId,
        datagram: &[u8],
        room: bool,
    ) -> Result<FlowId, Option<Price>> {
        let inner = match self.inner_ids.get(&(relay.key(), outer)) {
            Some(&inner) => inner,
            None => {
                self.take_toll(env, datagram)?;
                self.arrive(env, relay, outer, room)
            }
        };
        let visit = self.visits.get_mut(&inner).ok_or(None)?;
        visit.last_sent = env.now;
        let contended = self.cells.available(env.now) < CELLS.1 / 2;
        let fair = !contended || visit.share.take(env.now, 1);
        (fair && self.cells.take(env.now, 1))
            .then_some(inner)
            .ok_or(None)
    }

    fn take_toll(&mut self, env: &mut Env, datagram: &[u8]) -> Result<(), Option<Price>> {
        match hello_in(datagram) {
            _ if self.toll.take_free(env.now, ARRIVAL_COST) => Ok(()),
            Some((hello, Some(proof))) if self.toll.redeem(env.now, ARRIVAL_COST, hello, proof) => {
                Ok(())
            }
            hello => Err(hello.map(|_| self.toll.quote(env, ARRIVAL_COST))),
        }
    }

    /// Forgets a visitor that is gone, or else the one of middle age: the older half is safe from a flood.
    fn make_room(&mut self, now: Time) -> Option<FlowId> {
        let (mut flow, idlest) = self.visits.iter().min_by_key(|(_, it)| it.last_sent)?;
        if now.since(idlest.last_sent) < VISITOR_GONE {
            let ages = self.visits.iter().map(|(flow, it)| (it.arrived, flow));
            flow = Vec::from_iter(ages).select_nth_unstable(self.len() / 2).1.1;
            self.toll.charge(now, DISPLACEMENT_COST);
        }
        let flow = *flow;
        let visit = self.visits.remove(&flow)?;
        self.inner_ids.remove(&(visit.relay.key(), visit.outer))
    }

    fn arrive(&mut self, env: &mut Env, relay: &Peer, outer: FlowId, room: bool) -> FlowId {
        if (!room && self.len() >= ASSURED_VISITORS) || self.len() >= MAX_VISITORS {
            self.make_room(env.now);
        }
        let inner = FlowId(env.rng.random());
        let share = TokenBucket::new(env.now, FAIR_SHARE.0, FAIR_SHARE.1);
        self.visits.insert(
            inner,
            Visit {
                relay: relay.clone(),
                outer,
                arrived: env.now,
                last_sent: env.now,
                share,
            },
        );
        self.inner_ids.insert((relay.key(), outer), inner);
        inner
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

    fn listener(env: &mut Env) -> Listener {
        Listener::new(env, &NetworkParams::new([1; 32], 0, true, None))
    }

    #[test]
    fn a_flooding_visitor_leaves_the_others_their_share() {
        let env = &mut Env::seeded(1);
        let mut listener = listener(env);
        let mut passed = |flow, cells| {
            (0..cells)
                .filter(|_| listener.admit(env, &RELAY, FlowId(flow), &[], true).is_ok())
                .count()
        };
        assert!(passed(1, 50_000) < 11_000);
        assert_eq!(passed(2, 50), 50);
    }

    #[test]
    fn a_full_relay_still_gives_each_gateway_a_few_visitors() {
        let env = &mut Env::seeded(3);
        let mut listener = listener(env);
        assert!((0..50).all(|flow| {
            listener
                .admit(env, &RELAY, FlowId(flow), &[], false)
                .is_ok()
        }));
        assert_eq!(listener.len(), ASSURED_VISITORS);
    }

    #[test]
    fn arrivals_are_limited_and_visitors_capped() {
        let env = &mut Env::seeded(2);
        let mut listener = listener(env);
        for second in 1..40 {
            let admitted = (0..1000)
                .filter(|flow| {
                    listener
                        .admit(env, &RELAY, FlowId(second * 1000 + flow), &[], true)
                        .is_ok()
                })
                .count();
            // The table is full in the 18th second, and its first visitors are gone from the 21st.
            match second {
                1 => assert_eq!(admitted, 400),
                18..=20 => assert!(admitted < 100),
                _ => assert!(admitted <= 100 && (admitted == 100 || second > 20)),
            }
            env.advance_to(Time::from_micros(second * 1_000_000));
        }
        assert_eq!(
            (listener.len(), listener.inner_ids.len()),
            (MAX_VISITORS, MAX_VISITORS)
        );
    }
}
