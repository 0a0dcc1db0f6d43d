//! A rate limit that asks for work where it would otherwise drop.
//!
//! Each request that passes adds its cost to a backlog, which time works off. Up to one step of backlog
//! is free, and the price doubles with each further step. So the price settles where just as many
//! pay as can be served, and those who pay most are the ones who pass. No request has to be queued.

use std::collections::BTreeSet;
use std::time::Duration;

use orthant_routing::{Env, Time};
use orthant_wire::{Price, Proof};

use crate::{NetworkParams, Puzzle};

/// A seed is handed out for this long, and honoured for twice that. It bounds what a flooder can save up.
const SEED_LIFE: Duration = Duration::from_secs(30);
/// A quote is this much above the price, which may rise while the work is done.
const HEADROOM: f64 = 1.5;

struct Seed {
    bytes: [u8; 16],
    drawn: Time,
    /// The scores of the proofs that were taken. Each added to the backlog, which bounds them.
    spent: BTreeSet<u64>,
}

/// The price of one resource.
pub struct Toll {
    step: Duration,
    unit: u64,
    busy_until: Time,
    /// At most two, the newest last.
    seeds: Vec<Seed>,
}

impl Toll {
    /// One with no backlog.
    pub fn new(network: &NetworkParams, step: Duration) -> Self {
        Self {
            step,
            unit: network.work_unit(),
            busy_until: Time::ZERO,
            seeds: Vec::new(),
        }
    }

    /// Lets a request pass unpaid, if there is no load.
    pub fn take_free(&mut self, now: Time, cost: Duration) -> bool {
        let is_free = self.busy_until.since(now) + cost <= self.step;
        is_free.then(|| self.charge(now, cost)).is_some()
    }

    /// Lets a request pass if `proof` is new, is for `subject`, and meets the price of this moment.
    pub fn redeem(&mut self, now: Time, cost: Duration, subject: &[u8], proof: Proof) -> bool {
        let effort = self.effort(now, cost) as u64;
        let is_paid = self.live_seeds(now).iter_mut().any(|it| {
            let seed = it.bytes;
            let score = Puzzle::new(&Price { seed, effort }, subject).check(proof);
            score.is_some_and(|score| it.spent.insert(score))
        });
        is_paid.then(|| self.charge(now, cost)).is_some()
    }

    /// What to ask of a request that did not pass.
    pub fn quote(&mut self, env: &mut Env, cost: Duration) -> Price {
        let (now, effort) = (env.now, (self.effort(env.now, cost) * HEADROOM) as u64);
        let seeds = self.live_seeds(now);
        if seeds
            .last()
            .is_none_or(|it| now.since(it.drawn) >= SEED_LIFE)
        {
            seeds.push(Seed {
                bytes: env.random_bytes(),
                drawn: now,
                spent: BTreeSet::new(),
            });
        }
        let seed = seeds[seeds.len() - 1].bytes;
        Price { seed, effort }
    }

    /// Adds to the backlog, for a request that turned out to cost more.
    pub fn charge(&mut self, now: Time, cost: Duration) {
        self.busy_until = self.busy_until.max(now) + cost;
    }

    fn effort(&self, now: Time, cost: Duration) -> f64 {
        let steps = (self.busy_until.since(now) + cost).div_duration_f64(self.step);
        let least = self.unit as f64 * cost.div_duration_f64(self.step);
        least * (steps - 1.0).max(0.0).exp2()
    }

    fn live_seeds(&mut self, now: Time) -> &mut Vec<Seed> {
        self.seeds.retain(|it| now.since(it.drawn) < 2 * SEED_LIFE);
        &mut self.seeds
    }
}
