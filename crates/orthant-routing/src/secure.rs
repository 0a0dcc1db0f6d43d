//! Scoring of candidates for the secure tables (Olszak §8.1).
//!
//! A slot goes to the candidate whose ID, XORed with a secret, lies nearest to the slot's anchor.
//! No peer can tell who that will be, so hostile nodes should win only their share of the slots.

use std::fmt;
use std::time::Duration;

use zeroize::Zeroizing;

use crate::{Env, Id, Profile, Slot, Time};

/// When the secret changes, and what becomes of the sitting peers' scores.
#[derive(Clone, Debug)]
pub enum SecureConfig {
    /// The thesis's rule. Sitting peers keep their old scores, so a candidate that is offered
    /// under many secrets gets as many draws.
    ChangingSecret {
        /// How many candidates are scored under one secret.
        candidates: u32,
    },
    /// A candidate has one score while the secret lasts, and a new secret scores the sitting
    /// peers anew, so repeating an offer gains nothing.
    RepeatProof {
        /// How long a secret lasts.
        lifetime: Duration,
    },
}

impl SecureConfig {
    /// The settings of `profile`.
    pub fn for_profile(profile: Profile) -> Self {
        match profile {
            #[cfg(feature = "thesis")]
            Profile::Thesis => Self::ChangingSecret { candidates: 1000 },
            Profile::Default => Self::RepeatProof {
                lifetime: Duration::from_secs(24 * 3600),
            },
        }
    }
}

/// One node's secret, and the scores that follow from it. A lower score wins.
pub struct Scorer {
    config: SecureConfig,
    secret: Zeroizing<[u8; 32]>,
    drawn: Time,
    scored: u32,
}

impl fmt::Debug for Scorer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Scorer(<hidden>)")
    }
}

impl Scorer {
    /// Draws the first secret.
    pub fn new(env: &mut Env, config: SecureConfig) -> Self {
        Self {
            config,
            secret: Zeroizing::new(env.random_bytes()),
            drawn: env.now,
            scored: 0,
        }
    }

    /// Scores a candidate for `slot`, after changing the secret if that is due.
    pub fn score(&mut self, env: &mut Env, own: &Id, slot: Slot, candidate: &Id) -> u64 {
        let due = match self.config {
            SecureConfig::ChangingSecret { candidates } => self.scored >= candidates,
            SecureConfig::RepeatProof { lifetime } => env.now.since(self.drawn) >= lifetime,
        };
        if due {
            *self = Self::new(env, self.config.clone());
        }
        self.scored = self.scored.saturating_add(1);
        self.distance(own, slot, candidate)
    }

    /// The score that a challenger must beat, for a peer that took its slot with `stored`.
    pub fn rescore(&self, own: &Id, slot: Slot, sitting: &Id, stored: u64) -> u64 {
        match self.config {
            SecureConfig::ChangingSecret { .. } => stored,
            SecureConfig::RepeatProof { .. } => self.distance(own, slot, sitting),
        }
    }

    /// The squared distance from the anchor to the masked ID, over the digits that the slot leaves free.
    fn distance(&self, own: &Id, slot: Slot, candidate: &Id) -> u64 {
        let mask = match self.config {
            SecureConfig::ChangingSecret { .. } => *self.secret,
            // Each candidate has its own mask. With one for all, a winner would learn which IDs win in every slot.
            SecureConfig::RepeatProof { .. } => {
                blake3::keyed_hash(&self.secret, &candidate.to_bytes()).into()
            }
        };
        let (masks, _) = mask.as_chunks();
        let free = (1u32 << slot.level()) - 1;
        let axes = slot
            .anchor(own)
            .coordinates()
            .into_iter()
            .zip(candidate.coordinates())
            .zip(masks);
        axes.map(|((anchor, coordinate), &mask)| {
            // Distance wraps round within the cell, or an anchor near its border would favour some masked IDs.
            let apart = (coordinate ^ u32::from_be_bytes(mask)).wrapping_sub(anchor) & free;
            u64::from(apart.min(free - apart + 1)).pow(2)
        })
        .sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SLOT: Slot = Slot::Primary {
        level: 31,
        digit: 5,
    };

    /// The share of 200 slots that go to 10 hostile candidates, each offered 100 times, against 90 honest ones.
    fn hostile_share(config: SecureConfig) -> f64 {
        let mut env = Env::seeded(1);
        let won = (0..200).filter(|_| {
            let own = Id::random(&mut env.rng);
            let ids: Vec<Id> = (0..100).map(|_| Id::random(&mut env.rng)).collect();
            let mut scorer = Scorer::new(&mut env, config.clone());
            let mut sitting = (99, scorer.score(&mut env, &own, SLOT, &ids[99]));
            for index in (0..99).chain((0..1000).map(|offer| offer % 10)) {
                let score = scorer.score(&mut env, &own, SLOT, &ids[index]);
                if score < scorer.rescore(&own, SLOT, &ids[sitting.0], sitting.1) {
                    sitting = (index, score);
                }
            }
            sitting.0 < 10
        });
        won.count() as f64 / 200.0
    }

    #[test]
    fn repeated_offers_pay_only_under_a_changing_secret() {
        assert!(hostile_share(SecureConfig::ChangingSecret { candidates: 10 }) > 0.8);
        assert!(hostile_share(SecureConfig::for_profile(Profile::Default)) < 0.16);
    }

    #[test]
    fn a_new_secret_scores_the_sitting_peer_anew() {
        let mut env = Env::seeded(2);
        let (own, peer) = (Id::random(&mut env.rng), Id::random(&mut env.rng));
        let mut scorer = Scorer::new(&mut env, SecureConfig::for_profile(Profile::Default));
        let first = scorer.score(&mut env, &own, SLOT, &peer);
        assert_eq!(scorer.score(&mut env, &own, SLOT, &peer), first);
        env.advance_to(env.now + Duration::from_secs(25 * 3600));
        let second = scorer.score(&mut env, &own, SLOT, &peer);
        assert_ne!(second, first);
        assert_eq!(scorer.rescore(&own, SLOT, &peer, first), second);
    }
}
