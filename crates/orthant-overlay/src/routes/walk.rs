//! The random walk that opens an anonymous route (after Reiter and Rubin, "Crowds").
//!
//! For an epoch, a relay treats every walk from one predecessor alike. So a sender's walks all
//! take one path and end at one relay, and seeing many of them tells no more than seeing one.

use std::time::Duration;

use orthant_crypto::{Secret, hash};
use orthant_routing::{Env, Id, Time};
use orthant_wire::routed::Heading;
use orthant_wire::{Codec, Contact};
use rand::RngExt;

use super::recent::Recent;
use crate::{RelayView, WalkConfig};

/// How many relays one relay passes walks to in an epoch.
const SUCCESSORS: usize = 4;
/// Draws from the view allowed for filling those places.
const MAX_DRAWS: usize = 32;
/// How many walks are remembered to notice one that goes in a circle, and for how long.
const MAX_WALKS: usize = 4096;
const WALK_MEMORY: Duration = Duration::from_secs(10);

pub(crate) struct Walk {
    config: WalkConfig,
    secret: Secret,
    epoch_end: Time,
    successors: Vec<Id>,
    passed: Recent<bool>,
}

impl Walk {
    pub(crate) fn new(env: &mut Env, config: WalkConfig) -> Self {
        Self {
            config,
            secret: Secret::random(&mut env.rng),
            epoch_end: env.now,
            successors: Vec::new(),
            passed: Recent::new(MAX_WALKS, WALK_MEMORY),
        }
    }

    /// Whether this very message came from `predecessor` before, and so would circle for ever.
    ///
    /// Any peer can make this true only of what it sent itself, so it learns nothing by probing.
    pub(crate) fn is_circling(
        &mut self,
        now: Time,
        predecessor: &Id,
        heading: &Heading,
        payload: &[u8],
    ) -> bool {
        let digest = hash(
            "orthant v1 walk",
            &[&predecessor.to_bytes(), &heading.encode(), payload],
        );
        std::mem::replace(self.passed.entry(now, &digest), true)
    }

    /// Where a walk goes next, or `None` if it ends here. One that starts here has no
    /// `predecessor`, and goes on whenever another relay is known.
    pub(crate) fn step(
        &mut self,
        env: &mut Env,
        view: &RelayView,
        own: &Id,
        predecessor: Option<&Id>,
        attempt: u8,
    ) -> Option<Contact> {
        self.renew(env, view, own);
        let mut place = usize::from(attempt);
        if let Some(predecessor) = predecessor {
            let [high, low, choice] = self
                .secret
                .mac(&[&predecessor.to_bytes()[..], &[attempt]].concat());
            if f64::from(u16::from_be_bytes([high, low])) >= self.config.go_on * 65536.0 {
                return None;
            }
            place = choice.into();
        }
        let in_turn = self
            .successors
            .iter()
            .cycle()
            .skip(place % SUCCESSORS)
            .take(SUCCESSORS);
        let successor = in_turn
            .filter(|&id| Some(id) != predecessor)
            .find(|id| !view.is_silent(id))?;
        view.get(successor).cloned()
    }

    fn renew(&mut self, env: &mut Env, view: &RelayView, own: &Id) {
        if env.now >= self.epoch_end {
            self.secret = Secret::random(&mut env.rng);
            self.epoch_end = env.now + self.config.epoch.mul_f64(env.rng.random_range(0.75..1.25));
            self.successors.clear();
        }
        self.successors.retain(|id| view.get(id).is_some());
        if self.successors.iter().all(|id| view.is_silent(id)) {
            self.successors.clear();
        }
        for _ in 0..MAX_DRAWS {
            if self.successors.len() == SUCCESSORS {
                break;
            }
            let drawn = view.sample(&mut env.rng).map(Contact::id);
            self.successors
                .extend(drawn.filter(|id| id != own && !self.successors.contains(id)));
        }
    }
}
