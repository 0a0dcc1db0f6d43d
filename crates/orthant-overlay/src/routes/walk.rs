//! The random walk that opens an anonymous route (after Reiter and Rubin, "Crowds").
//!
//! For an epoch, each step depends only on the previous hop and the strand that it sent. So a
//! sender has only a few different walks, and seeing them often tells no more than seeing each once.
//! No one else can start a walk on a sender's strand, so probing a relay does not retrace that relay's walks.

use std::collections::BTreeMap;

use orthant_crypto::Secret;
use orthant_routing::{Env, Id, Time};
use orthant_wire::routed::Strand;
use orthant_wire::{Contact, Peer, PeerKey};
use rand::RngExt;

use super::steer::Source;
use super::table::peer_bytes;
use crate::{RelayView, WalkConfig};

/// How many different walks one sender has in an epoch. Forcing retries shows an adversary no more than these.
pub(super) const WALKS_PER_SENDER: u8 = 4;
/// Draws from the view allowed for finding a relay other than ourselves.
const MAX_DRAWS: usize = 32;

pub(crate) struct Walk {
    config: WalkConfig,
    secret: Secret,
    epoch_end: Time,
    /// The relays that walks go to next, drawn when first needed. With few, two sightings would reveal their source.
    successors: BTreeMap<u8, Id>,
}

impl Walk {
    pub(crate) fn new(env: &mut Env, config: WalkConfig) -> Self {
        Self {
            config,
            secret: Secret::random(&mut env.rng),
            epoch_end: env.now,
            successors: BTreeMap::new(),
        }
    }

    /// Where a walk goes next and under which strand, or `None` if it ends here. One that starts
    /// here or at a client goes on whenever another relay is known.
    pub(crate) fn step(
        &mut self,
        env: &mut Env,
        view: &RelayView,
        own: &Id,
        source: Source,
        attempt: u8,
    ) -> Option<(Contact, Strand)> {
        if env.now >= self.epoch_end {
            let epoch = self.config.epoch.mul_f64(env.rng.random_range(0.75..1.25));
            *self = Self {
                epoch_end: env.now + epoch,
                ..Self::new(env, self.config)
            };
        }
        let first = Strand((attempt % WALKS_PER_SENDER).into());
        let (predecessor, from, strand) = match source {
            Source::Own { .. } => (None, PeerKey::Relay(*own), first),
            Source::Peer(Peer::Relay(relay), strand) => (
                Some(relay.id()),
                PeerKey::Relay(relay.id()),
                strand.unwrap_or(first),
            ),
            Source::Peer(client, _) => (None, client.key(), first),
        };
        let input = [&peer_bytes(from)[..], &strand.0.to_be_bytes()].concat();
        let [high, low, place, next @ ..] = self.secret.mac::<11>(&input);
        let coin = f64::from(u16::from_be_bytes([high, low])) / 65536.0;
        if predecessor.is_some() && coin >= self.config.go_on {
            return None;
        }
        let successor = self.successor(env, view, own, place)?;
        (Some(successor.id()) != predecessor)
            .then(|| (successor.clone(), Strand(u64::from_be_bytes(next))))
    }

    /// The successor in `place`, drawn anew if it has fallen silent or left the view.
    fn successor<'v>(
        &mut self,
        env: &mut Env,
        view: &'v RelayView,
        own: &Id,
        place: u8,
    ) -> Option<&'v Contact> {
        let sitting = self.successors.get(&place).filter(|id| !view.is_silent(id));
        if let Some(sitting) = sitting.and_then(|id| view.get(id)) {
            return Some(sitting);
        }
        let mut draws = (0..MAX_DRAWS).filter_map(|_| view.sample(&mut env.rng));
        let drawn = draws.find(|relay| relay.id() != *own)?;
        self.successors.insert(place, drawn.id());
        Some(drawn)
    }
}
