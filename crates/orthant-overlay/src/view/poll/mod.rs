//! A poll: reading the rolls of a few sources, and fetching the cards that enough of them list.
//!
//! Only what was asked for is taken in. A bucket that has the hash of one that we know is not read again.

mod cards;
mod pace;
mod rolls;
mod tally;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use orthant_routing::{Env, Time};
use orthant_wire::view::{BUCKETS, BucketHash, Card, CardHash, RollRange, ViewMessage};
use orthant_wire::{Contact, Peer, PeerKey};

use super::{RelayView, legacy};
use crate::round_trips::RoundTrips;
use cards::Wanted;
use pace::Pace;
pub(super) use tally::Outcome;

/// How many sources a client pins, and how many relays of a network file it asks.
pub(super) const SOURCES: usize = 7;
/// How often a request is sent.
const TRIES: u8 = 3;

/// Whose word counts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Rule {
    /// That of at least half of those that answer. The sources are trusted as a group, being all we have.
    Answering,
    /// That of a majority of all the sources, so that silencing some of them wins nothing.
    Pinned,
    /// That of one peer, on a part of its roll. The caller checks it, by greetings or by a whole poll.
    Sample,
}

enum Request {
    Summary,
    Roll(RollRange, Vec<CardHash>),
    Cards(BTreeSet<CardHash>),
    Legacy,
}

struct Source {
    contact: Contact,
    peer: Peer,
    summary: Option<Box<[BucketHash; BUCKETS]>>,
    /// Its reading by protocol 1, until it shows that it speaks more.
    legacy: Option<legacy::Reading>,
    /// How long its first message took.
    round_trip: Option<Duration>,
    has_answered: bool,
    has_failed: bool,
    /// How many hashes it has sent.
    hashes: usize,
    request: Option<Request>,
    tries: u8,
    asked: Time,
    deadline: Time,
}

pub(super) struct Poll {
    pub(super) rule: Rule,
    sources: Vec<Source>,
    /// The buckets that are compared.
    scope: u64,
    /// The contents of the buckets that have been read or were ours.
    buckets: BTreeMap<(usize, BucketHash), Vec<CardHash>>,
    seen: legacy::Seen,
    /// `None` until the rolls are read.
    wanted: Option<BTreeMap<CardHash, Wanted>>,
    fetched: BTreeMap<CardHash, Card>,
    pub(super) pace: Pace,
    started: Time,
    /// The cells that it has cost, both ways.
    pub(super) cells: u32,
    pub(super) outbox: VecDeque<(Peer, ViewMessage)>,
}

impl Poll {
    /// Asks each of at most [`SOURCES`] relays, by the peer that leads to it.
    pub(super) fn new(
        env: &mut Env,
        view: &RelayView,
        rule: Rule,
        sources: Vec<(Contact, Peer)>,
        round_trips: RoundTrips,
    ) -> Self {
        let is_direct = sources.iter().all(|(_, peer)| peer.contact().is_some());
        let source = |(contact, peer): (Contact, Peer)| Source {
            peer,
            summary: None,
            legacy: (legacy::is_spoken(view) && view.profile(&contact.id()).is_none())
                .then(|| legacy::Reading::new(env, rule != Rule::Sample)),
            contact,
            round_trip: None,
            has_answered: false,
            has_failed: false,
            hashes: 0,
            request: None,
            tries: 0,
            asked: env.now,
            deadline: env.now,
        };
        let mut poll = Self {
            rule,
            sources: sources.into_iter().take(SOURCES).map(source).collect(),
            scope: u64::MAX,
            buckets: BTreeMap::new(),
            seen: legacy::Seen::new(),
            wanted: None,
            fetched: BTreeMap::new(),
            pace: Pace::new(round_trips, is_direct),
            started: env.now,
            cells: 0,
            outbox: VecDeque::new(),
        };
        (0..poll.sources.len()).for_each(|index| poll.ask(env.now, index, Request::Summary));
        poll
    }

    pub(super) fn sources(&self) -> impl Iterator<Item = &Contact> {
        self.sources.iter().map(|source| &source.contact)
    }

    pub(super) fn is_direct(&self) -> bool {
        self.sources.iter().all(|it| it.peer.contact().is_some())
    }

    /// Takes an answer. Returns whether its sender is one of the sources.
    pub(super) fn handle(
        &mut self,
        env: &mut Env,
        view: &RelayView,
        from: PeerKey,
        answer: ViewMessage,
    ) -> bool {
        let Some(index) = self.sources.iter().position(|it| it.peer.key() == from) else {
            return false;
        };
        self.cells = self.cells.saturating_add(1);
        self.time_first_answer(env.now, index);
        match answer {
            ViewMessage::Cards { last, cards } => {
                self.take_cards(env.now, view, index, last, cards)
            }
            _ if self.wanted.is_some() => {}
            ViewMessage::Summary(summary) => self.take_summary(env, view, index, summary),
            ViewMessage::Roll(page) => self.take_page(env, view, index, page),
            ViewMessage::Legacy(answer) => self.take_legacy(env.now, view, index, &answer),
            _ => {}
        }
        true
    }

    fn time_first_answer(&mut self, now: Time, index: usize) {
        let (source, took) = (&mut self.sources[index], now.since(self.started));
        if source.round_trip.is_none() {
            source.round_trip = Some(took);
            (self.pace).note_first_answer(took, source.peer.contact().is_some());
        }
    }

    /// Gives up on a source.
    pub(super) fn peer_lost(&mut self, peer: PeerKey) {
        if let Some(index) = self.sources.iter().position(|it| it.peer.key() == peer) {
            self.fail(index);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        let asked = self.sources.iter().filter(|it| it.request.is_some());
        asked.map(|source| source.deadline).min()
    }

    /// Repeats what is overdue and asks for what comes next. Returns whether the poll is over.
    pub(super) fn advance(&mut self, env: &mut Env, view: &RelayView) -> bool {
        for index in 0..self.sources.len() {
            let source = &self.sources[index];
            if source.request.is_some() && source.deadline <= env.now {
                if source.has_answered || source.tries > 1 {
                    self.pace.back_off();
                }
                self.repeat(env.now, index);
            }
        }
        if self.wanted.is_none() && self.read_rolls(env.now) {
            self.sources.iter_mut().for_each(|it| it.request = None);
            self.wanted = Some(self.choose_cards(env, view));
        }
        self.wanted.is_some() && self.fetch_cards(env.now)
    }

    /// Whether another request for pages or cards may be opened.
    fn has_room(&self, now: Time) -> bool {
        let is_busy = |source: &&Source| {
            matches!(source.request, Some(Request::Roll(..) | Request::Cards(_)))
                && !self.is_late(now, source)
        };
        self.sources.iter().filter(is_busy).count() < self.pace.requests()
    }

    /// Others take over the work of a source that is late, so that dawdling delays no one for long.
    fn is_late(&self, now: Time, source: &Source) -> bool {
        source.tries > 1 || now.since(source.asked) >= 2 * self.pace.patience()
    }

    fn ask(&mut self, now: Time, index: usize, request: Request) {
        let source = &mut self.sources[index];
        (source.request, source.tries, source.asked) = (Some(request), 0, now);
        self.repeat(now, index);
    }

    /// Sends the open request of a source, or gives up on it.
    fn repeat(&mut self, now: Time, index: usize) {
        let source = &mut self.sources[index];
        if source.tries == TRIES {
            return self.fail(index);
        }
        source.tries += 1;
        source.deadline = now + self.pace.patience();
        let legacy = source.legacy.as_ref().and_then(legacy::Reading::request);
        let request = match &mut source.request {
            Some(Request::Summary) => Some(ViewMessage::AskSummary),
            Some(Request::Roll(range, _)) => Some(ViewMessage::AskRoll(*range)),
            Some(Request::Cards(hashes)) => {
                *hashes = hashes.iter().copied().take(self.pace.cards()).collect();
                Some(ViewMessage::AskCards(hashes.iter().copied().collect()))
            }
            Some(Request::Legacy) | None => None,
        };
        for message in request.into_iter().chain(legacy.map(ViewMessage::Legacy)) {
            self.cells = self.cells.saturating_add(1);
            self.outbox.push_back((source.peer.clone(), message));
        }
    }

    fn fail(&mut self, index: usize) {
        let source = &mut self.sources[index];
        source.request = None;
        match &mut self.wanted {
            // Its vote stands; it only hands over no more cards.
            Some(wanted) => wanted.values_mut().for_each(|card| card.refused_by(index)),
            None => source.has_failed = true,
        }
    }
}
