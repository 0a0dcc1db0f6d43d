//! Joining by a routed message (Olszak §6.2.1). Nodes join by search, and drop these messages.

use orthant_routing::{Env, RouteState};
use orthant_wire::Contact;
use orthant_wire::membership::{Digest, Join, MembershipMessage};
use rand::RngExt;

use super::{Membership, Stage};

/// The most hops of a route-join.
const JOIN_TTL: u8 = 32;

/// How a relay finds its place (Olszak §6.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinMethod {
    /// It searches for its own ID. No one relay can make this fail.
    Search,
    /// It routes a message toward its own ID, and each hop reports its peers. All relays must agree.
    Route,
}

impl Membership {
    pub(super) fn start_route_join(&mut self, env: &mut Env, seed: &Contact) {
        let (nonce, timeout) = (env.rng.random(), self.config.answer_timeout);
        let join = Join {
            nonce,
            joiner: self.own.clone(),
            state: RouteState::new(seed.id()),
            ttl: JOIN_TTL,
        };
        self.send(seed, MembershipMessage::Join(join));
        self.recoveries.open_round(env.now + timeout);
        self.joining.stage = Stage::Routing {
            nonce,
            until: env.now + 2 * timeout,
            answered: false,
        };
    }

    /// Passes a route-join on, and tells the joiner our peers.
    ///
    /// Each hop dials an address that is only claimed, so a network that joins by search takes no part.
    pub(in crate::membership) fn relay_join(&mut self, mut join: Join) {
        if self.config.join != JoinMethod::Route
            || join.joiner.id() == self.own.id()
            || !self.network.verify(&join.joiner)
        {
            return;
        }
        let ttl = join.ttl.min(JOIN_TTL).checked_sub(1);
        let next = self
            .tables
            .join_hop(&join.joiner.id(), &mut join.state)
            .map(|peer| peer.contact.clone())
            .zip(ttl);
        let reply = MembershipMessage::JoinReply {
            nonce: join.nonce,
            last: next.is_none(),
            peers: self.digests(),
        };
        self.send(&join.joiner, reply);
        if let Some((next, ttl)) = next {
            self.send(&next, MembershipMessage::Join(Join { ttl, ..join }));
        }
    }

    pub(in crate::membership) fn handle_join_reply(
        &mut self,
        env: &mut Env,
        relay: &Contact,
        nonce: u32,
        last: bool,
        peers: Vec<Digest>,
    ) {
        if let Stage::Routing {
            nonce: sent,
            answered,
            ..
        } = &mut self.joining.stage
            && *sent == nonce
        {
            *answered = true;
            self.admit(env, relay, None);
            self.recoveries.report(relay, peers, last);
        }
    }

    pub(super) fn end_route_join(&mut self, env: &mut Env, answered: bool) {
        if answered {
            self.complete_join(env, &[], Vec::new());
        } else {
            self.fail_attempt(env);
        }
    }
}
