//! The second half of a poll: fetching the cards that may be agreed on, from any source that lists them.

use std::collections::{BTreeMap, BTreeSet};

use orthant_routing::{Env, Time};
use orthant_wire::view::{Card, CardHash};
use rand::seq::SliceRandom;

use super::{Poll, Request, Rule};
use crate::view::{RelayView, card_hash};

/// The most cards that a sample fetches. Each may cost a dial.
const SAMPLE: usize = 32;

/// A card that is yet to come.
pub(super) struct Wanted {
    /// Bit `n` is set while source `n` may still hand it over.
    sources: u8,
}

impl Wanted {
    pub(super) fn refused_by(&mut self, source: usize) {
        self.sources &= !(1 << source);
    }
}

impl Poll {
    pub(super) fn choose_cards(
        &self,
        env: &mut Env,
        view: &RelayView,
    ) -> BTreeMap<CardHash, Wanted> {
        // Sources of protocol 1 vote on contacts, so their votes are not known before the card is.
        let (needed, unknown) = (self.majority(), self.legacy_readings().count());
        let votes = self.votes(view).filter(|votes| {
            votes.yes() + unknown >= needed && view.roll.tag_of(&votes.hash).is_none()
        });
        let wanted = votes.map(|votes| {
            (
                votes.hash,
                Wanted {
                    sources: votes.listed_by,
                },
            )
        });
        let mut wanted: Vec<_> = wanted.collect();
        let most = match self.rule {
            Rule::Sample => SAMPLE,
            Rule::Answering | Rule::Pinned => view.config.capacity.max(SAMPLE),
        };
        if wanted.len() > most {
            wanted.shuffle(&mut env.rng);
            wanted.truncate(most);
        }
        wanted.into_iter().collect()
    }

    /// Asks idle sources for cards, the quickest first. Returns whether none is left to ask for.
    pub(super) fn fetch_cards(&mut self, now: Time) -> bool {
        let mut order: Vec<usize> = (0..self.sources.len()).collect();
        order.sort_by_key(|&index| self.sources[index].round_trip);
        for index in order {
            if self.sources[index].request.is_some() || !self.has_room(now) {
                continue;
            }
            let is_coming = |hash: &CardHash| {
                self.sources.iter().any(|other| {
                    matches!(&other.request, Some(Request::Cards(asked)) if asked.contains(hash))
                        && !self.is_late(now, other)
                })
            };
            let wanted = self.wanted.iter().flatten();
            let its = wanted.filter(|(_, card)| card.sources >> index & 1 == 1);
            let free = its.map(|(hash, _)| *hash).filter(|hash| !is_coming(hash));
            let batch: BTreeSet<CardHash> = free.take(self.pace.cards()).collect();
            if !batch.is_empty() {
                self.ask(now, index, Request::Cards(batch));
            }
        }
        self.wanted.iter().flatten().all(|(_, it)| it.sources == 0)
    }

    pub(super) fn take_cards(
        &mut self,
        now: Time,
        view: &RelayView,
        index: usize,
        last: bool,
        cards: Vec<Card>,
    ) {
        let (source, Some(wanted)) = (&mut self.sources[index], &mut self.wanted) else {
            return;
        };
        let is_empty = cards.is_empty();
        // A card that comes after its request was cut down still counts. Its hash vouches for it.
        let mut hashes = Vec::new();
        for card in cards {
            let hash = card_hash(&card);
            hashes.push(hash);
            if wanted.remove(&hash).is_some() && view.is_valid(&card) {
                self.fetched.insert(hash, card);
            }
        }
        let Some(Request::Cards(asked)) = &mut source.request else {
            return;
        };
        let delivered = hashes.iter().filter(|hash| asked.remove(hash)).count();
        let has_progressed = delivered > 0;
        if has_progressed {
            self.pace.note_cards(now.since(source.asked), delivered);
            (source.tries, source.deadline) = (u8::from(!last), now + self.pace.patience());
        }
        if last && is_empty {
            // It no longer lists the rest.
            for hash in std::mem::take(asked) {
                wanted.entry(hash).and_modify(|it| it.refused_by(index));
            }
        }
        if asked.is_empty() {
            source.request = None;
        } else if last && has_progressed {
            // An earlier part was lost.
            self.repeat(now, index);
        }
    }
}
