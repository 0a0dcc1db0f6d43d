//! Counting a poll's votes.

use std::collections::{BTreeMap, BTreeSet};

use orthant_wire::view::{Card, CardHash, Tag};

use super::rolls::buckets_in;
use super::{Poll, Rule, SOURCES};
use crate::view::{RelayView, legacy};

/// A poll of pinned sources is void if they are split on more than one card in this many.
const SPLIT_SHARE: usize = 8;
/// A split on so few cards is allowed in a view of any size.
const FEW: usize = 8;

/// What the sources say of one card.
pub(super) struct Votes {
    pub(super) hash: CardHash,
    /// Bit `n` is set if source `n` lists it.
    pub(super) listed_by: u8,
    /// How many sources' word on it is known.
    voters: usize,
}

impl Votes {
    pub(super) fn yes(&self) -> usize {
        self.listed_by.count_ones() as usize
    }
}

/// What a poll found.
pub(in crate::view) struct Outcome {
    /// Cards that the sources list and our roll lacks. Of two for one relay, the better comes later.
    pub(in crate::view) agreed: Vec<Card>,
    /// The relays of our roll whose cards they do not list.
    pub(in crate::view) denied: Vec<Tag>,
}

impl Poll {
    /// How many sources have given their whole vote.
    fn answers(&self) -> usize {
        let answered = self.sources.iter().filter(|it| it.has_answered);
        answered.filter(|it| !it.has_failed).count()
    }

    /// The result, or `None` if the poll is void: too few answered, or they are deeply split.
    pub(in crate::view) fn outcome(&self, view: &RelayView) -> Option<Outcome> {
        let needed = self.majority();
        let undelivered = self.wanted.as_ref().map_or(0, BTreeMap::len);
        let tolerated = FEW.max((view.roll.len() + self.fetched.len()) / SPLIT_SHARE);
        // Or the sources that stayed to the end would choose which part of the view we get.
        let is_partial = undelivered > tolerated;
        if self.answers() < needed || (is_partial && self.legacy_readings().next().is_none()) {
            return None;
        }
        let legacy_voters = self.legacy_readings().count();
        let legacy_votes = |card: &Card| {
            let readings = self.legacy_readings();
            readings.filter(|it| it.lists(&card.contact)).count()
        };
        let bare = self.seen.values().cloned().map(legacy::bare_card);
        let bare = bare.map(|card| (legacy_votes(&card), card));
        let mut agreed: Vec<(usize, Card)> = bare.filter(|(yes, _)| *yes >= needed).collect();
        let (mut denied, mut kept, mut split) = (Vec::new(), BTreeMap::new(), Vec::new());
        let mut firm = BTreeSet::new();
        for votes in self.votes(view) {
            let held = view
                .roll
                .tag_of(&votes.hash)
                .and_then(|tag| view.tagged(tag));
            let card = held.map(|it| &it.card).or(self.fetched.get(&votes.hash));
            let yes = votes.yes() + card.map_or(0, legacy_votes);
            let no = votes.voters + legacy_voters - yes;
            let tag = card.map(|card| Tag::of(&card.contact.id()));
            if yes >= self.firm_majority() {
                firm.extend(tag);
            } else if no < self.firm_majority() {
                split.push(tag.filter(|_| card.is_some_and(|card| card.profile.is_none())));
            }
            match (held, card) {
                (Some(held), _) if no >= needed && yes < needed => denied.push(held.tag),
                (Some(held), _) if self.rule != Rule::Sample => _ = kept.insert(held.tag, yes),
                (None, Some(card)) if yes >= needed => agreed.push((yes, card.clone())),
                _ => {}
            }
        }
        // Sources of protocol 1 also vote for the bare card of a relay that has been upgraded. That is no dispute.
        split.retain(|bare| bare.is_none_or(|tag| !firm.contains(&tag)));
        if self.rule == Rule::Pinned && split.len() > FEW.max(view.roll.len() / SPLIT_SHARE) {
            return None;
        }
        // One page of protocol 1 says nothing of the relays outside it.
        denied.retain(|_| self.rule != Rule::Sample || legacy_voters == 0);
        // Two cards of a relay can both have enough votes, since protocol 1 votes for either.
        agreed.retain(|(yes, card)| kept.get(&Tag::of(&card.contact.id())) <= Some(yes));
        agreed.sort_by_key(|(yes, _)| *yes);
        let agreed = agreed.into_iter().map(|(_, card)| card).collect();
        Some(Outcome { agreed, denied })
    }

    /// The votes that decide on a card.
    pub(super) fn majority(&self) -> usize {
        match self.rule {
            Rule::Pinned => self.sources.len() / 2 + 1,
            Rule::Answering | Rule::Sample => self.answers().div_ceil(2).max(1),
        }
    }

    /// The votes that leave no doubt. Four hostile sources of seven outvote the rest, but not unnoticed.
    pub(super) fn firm_majority(&self) -> usize {
        let is_full = self.rule == Rule::Pinned && self.sources.len() == SOURCES;
        self.sources.len() / 2 + 1 + usize::from(is_full)
    }

    /// The votes on every card that we hold or a source lists.
    pub(super) fn votes(&self, view: &RelayView) -> impl Iterator<Item = Votes> {
        buckets_in(self.scope).flat_map(move |bucket| {
            let mut listed: Vec<(CardHash, u8)> =
                view.roll.bucket(bucket).map(|it| (it, 0)).collect();
            let mut voters = 0;
            for (index, source) in self.sources.iter().enumerate() {
                if let Some(hashes) = self.contents(source, bucket) {
                    listed.extend(hashes.iter().map(|&hash| (hash, 1 << index)));
                    voters += 1;
                }
            }
            listed.sort_by_key(|&(hash, _)| hash);
            let cards = listed.chunk_by(|a, b| a.0 == b.0).map(|votes| Votes {
                hash: votes[0].0,
                listed_by: votes.iter().fold(0, |all, vote| all | vote.1),
                voters,
            });
            cards.collect::<Vec<_>>()
        })
    }

    /// The whole readings of sources that speak only protocol 1.
    pub(super) fn legacy_readings(&self) -> impl Iterator<Item = &legacy::Reading> {
        let living = self.sources.iter().filter(|source| !source.has_failed);
        let readings = living.filter_map(|source| source.legacy.as_ref());
        readings.filter(|reading| reading.request().is_none())
    }
}
