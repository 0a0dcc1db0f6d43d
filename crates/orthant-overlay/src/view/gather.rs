//! Filling the view: whole passes at the start and on request, and for relays one page at a time.
//!
//! Only what was asked for is taken in, so a flooder is heard no more often than it is asked.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use orthant_routing::{Env, Time};
use orthant_wire::view::{MAX_CONTACTS, Mention, PAGE, Tag, ViewMessage};
use orthant_wire::{Contact, IpPrefix, Message, Peer, PeerKey};
use rand::RngExt;

use super::{MAX_VIEW, RelayView};

/// How many peers' views are read at the start.
const FIRST_SOURCES: usize = 3;
/// The most members that one reading adds in one IP prefix. Addresses are only claims, so without
/// this the first source to answer could fill the prefixes of honest relays with made-up ones.
const MAX_ADDED_PER_PREFIX: u8 = 2;
/// The most peers that are being read at once.
const MAX_READINGS: usize = 8;
/// The most pages read from one peer in one go.
const MAX_PAGES: usize = MAX_VIEW / PAGE + 2;
/// How long an answer is waited for.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(1500);
/// How often a request is sent.
const TRIES: u8 = 3;
/// After this long a slow source no longer holds up the start.
const PATIENCE: Duration = Duration::from_secs(10);
/// The first and the longest pause before sources that all failed are tried again.
const PAUSES: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(10));
/// A relay offers its view to the secure tables again on one pass in this many.
const OFFER_EVERY: u32 = 8;
/// The whole circle of tags.
const CIRCLE: u128 = 1 << 64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Start,
    Refresh,
    Round,
}

/// A position on the circle of tags.
#[derive(Clone, Copy)]
struct Cursor {
    at: Tag,
    travelled: u128,
}

impl Cursor {
    /// Starts anywhere, so that no range of IDs is worth grinding for.
    fn random(env: &mut Env) -> Self {
        Self {
            at: Tag(env.rng.random()),
            travelled: 0,
        }
    }

    /// How far it is to just past `tag`.
    fn span_to(&self, tag: Tag) -> u128 {
        u128::from(tag.0.wrapping_sub(self.at.0)) + 1
    }

    fn advance(&mut self, span: u128) {
        self.at = Tag(self.at.0.wrapping_add(span as u64));
        self.travelled += span;
    }
}

/// The reading of one peer's view.
struct Reading {
    peer: Peer,
    purpose: Purpose,
    cursor: Cursor,
    pages: usize,
    /// The contacts being fetched, with their ages. While it is empty, a listing is awaited.
    wanted: BTreeMap<Tag, u16>,
    /// How many members it has brought, in all and in each prefix of a public network.
    added: usize,
    added_per_prefix: BTreeMap<IpPrefix, u8>,
    deadline: Time,
    tries_left: u8,
    cells: u32,
}

impl Reading {
    fn request(&self) -> ViewMessage {
        if self.wanted.is_empty() {
            ViewMessage::List {
                from: self.cursor.at,
            }
        } else {
            ViewMessage::Fetch {
                tags: self.wanted.keys().copied().collect(),
            }
        }
    }

    /// Puts a fetched contact into the view, within this reading's share of its prefixes. Returns whether it is new.
    fn add(&mut self, env: &Env, view: &mut RelayView, contact: &Contact) -> bool {
        let Some(age) = self.wanted.remove(&Tag::of(&contact.id())) else {
            return false;
        };
        let is_counted = !view.network.is_private() && view.get(&contact.id()).is_none();
        let prefixes = || contact.prefixes().filter(|_| is_counted);
        let is_spent = |prefix| self.added_per_prefix.get(&prefix) >= Some(&MAX_ADDED_PER_PREFIX);
        if prefixes().any(is_spent) || !view.learn(env.now, contact, age) {
            return false;
        }
        self.added += 1;
        for prefix in prefixes() {
            *self.added_per_prefix.entry(prefix).or_default() += 1;
        }
        true
    }

    fn is_complete(&self) -> bool {
        self.purpose == Purpose::Round || self.cursor.travelled >= CIRCLE || self.pages >= MAX_PAGES
    }
}

/// The first filling of the view.
struct Start {
    sources: Vec<Contact>,
    tried: usize,
    completed: usize,
    pause: Duration,
    /// When to try the sources again or, while some are being read, to stop waiting for them.
    wake: Time,
}

/// Asks peers for their views.
pub(crate) struct Gatherer {
    readings: Vec<Reading>,
    start: Option<Start>,
    round_cursor: Cursor,
    passes: u32,
    next_round: Option<Time>,
    outbox: VecDeque<(Peer, Message)>,
}

impl Gatherer {
    pub(crate) fn new(env: &mut Env) -> Self {
        Self {
            readings: Vec::new(),
            start: None,
            round_cursor: Cursor::random(env),
            passes: 1,
            next_round: None,
            outbox: VecDeque::new(),
        }
    }

    /// Reads the views of the first few `sources` that answer, and tries for ever if none does.
    pub(crate) fn start(&mut self, env: &mut Env, view: &RelayView, sources: Vec<Contact>) {
        self.readings
            .retain(|reading| reading.purpose != Purpose::Start);
        self.start = (!sources.is_empty()).then(|| Start {
            sources,
            tried: 0,
            completed: 0,
            pause: PAUSES.0,
            wake: env.now + PATIENCE,
        });
        self.continue_start(env, view);
    }

    /// Adds sources to fall back on, if the start is not over.
    pub(crate) fn add_sources(&mut self, more: impl IntoIterator<Item = Contact>) {
        if let Some(start) = &mut self.start {
            let room = MAX_VIEW.saturating_sub(start.sources.len());
            start.sources.extend(more.into_iter().take(room));
        }
    }

    pub(crate) fn is_starting(&self) -> bool {
        self.start.is_some()
    }

    /// Reads the whole of one peer's view.
    pub(crate) fn refresh(&mut self, env: &mut Env, peer: Peer) {
        let cursor = Cursor::random(env);
        self.open(env, peer, Purpose::Refresh, cursor);
    }

    /// Sets the time of the next round, at which the caller names a peer to [`round`](Self::round).
    pub(crate) fn schedule_round(&mut self, env: &mut Env, view: &RelayView, cells_spent: u32) {
        let pace = (view.config.pass / view.pages()).max(view.config.time_for(cells_spent));
        self.next_round = Some(env.now + pace.mul_f64(env.rng.random_range(1.0..1.2)));
    }

    pub(crate) fn is_round_due(&self, now: Time) -> bool {
        self.next_round.is_some_and(|due| due <= now)
    }

    /// Reads the next page from `peer`. Returns the contacts that are due for a new offer to the secure tables.
    pub(crate) fn round(
        &mut self,
        env: &mut Env,
        view: &mut RelayView,
        peer: Option<Contact>,
    ) -> Vec<Contact> {
        if self.round_cursor.travelled >= CIRCLE {
            self.round_cursor = Cursor::random(env);
            self.passes = (self.passes + 1) % OFFER_EVERY;
            view.end_pass(env.now);
        }
        let cursor = self.round_cursor;
        if peer.is_some_and(|peer| self.open(env, Peer::Relay(peer), Purpose::Round, cursor)) {
            self.next_round = None;
        } else {
            self.schedule_round(env, view, 2);
        }
        let page = view
            .starting_at(cursor.at)
            .take(if self.passes == 0 { PAGE } else { 0 });
        page.filter(|member| !member.silent)
            .map(|member| member.contact.clone())
            .collect()
    }

    /// Takes a listing. Returns whether it was asked for.
    pub(crate) fn handle_listing(
        &mut self,
        env: &mut Env,
        view: &mut RelayView,
        peer: PeerKey,
        (from, more): (Tag, bool),
        mentions: &[Mention],
    ) -> bool {
        let Some(index) = self.position(peer) else {
            return false;
        };
        let has_rivals = self
            .readings
            .iter()
            .any(|other| other.purpose == Purpose::Start && other.peer.key() != peer);
        let reading = &mut self.readings[index];
        if !reading.wanted.is_empty() || reading.cursor.at != from {
            return false;
        }
        let mut span = mentions
            .last()
            .filter(|_| more)
            .map_or(CIRCLE, |last| reading.cursor.span_to(last.tag));
        // A full view takes a few newcomers a round, to see whether they rank.
        let mut room = view.room();
        if reading.purpose == Purpose::Round {
            // Or one peer could make us pass over the relays that it wants forgotten.
            let own_page_end = view.starting_at(from).nth(PAGE);
            span =
                span.min(own_page_end.map_or(CIRCLE, |member| reading.cursor.span_to(member.tag)));
            self.round_cursor.advance(span);
        }
        if reading.purpose != Purpose::Start {
            room = room.max(MAX_CONTACTS);
        } else if has_rivals {
            // Or the fastest source could leave no room for what the others know.
            let share = view.config.capacity.div_ceil(FIRST_SOURCES);
            room = room.min(share.saturating_sub(reading.added));
        }
        reading.cursor.advance(span);
        reading.pages += 1;
        reading.cells += 1;
        let mut next = 0;
        for mention in mentions {
            if view.note(env.now, mention, &mut next) && reading.wanted.len() < room {
                reading.wanted.insert(mention.tag, mention.age);
            }
        }
        self.proceed(env, view, index);
        true
    }

    /// Takes fetched contacts. Returns those that are new to the view.
    pub(crate) fn handle_contacts(
        &mut self,
        env: &mut Env,
        view: &mut RelayView,
        peer: PeerKey,
        last: bool,
        mut contacts: Vec<Contact>,
    ) -> Vec<Contact> {
        let index = self
            .position(peer)
            .filter(|&index| !self.readings[index].wanted.is_empty());
        let Some(index) = index else {
            return Vec::new();
        };
        let reading = &mut self.readings[index];
        let before = reading.wanted.len();
        contacts.retain(|contact| reading.add(env, view, contact));
        let progressed = reading.wanted.len() < before;
        reading.cells += u32::from(progressed);
        if last && progressed && !reading.wanted.is_empty() && reading.tries_left > 0 {
            // An earlier part was lost, or is late.
            self.ask(env, index);
        } else if last || reading.wanted.is_empty() {
            reading.wanted.clear();
            self.proceed(env, view, index);
        }
        contacts
    }

    /// Gives up on a peer.
    pub(crate) fn peer_lost(&mut self, env: &mut Env, view: &RelayView, peer: PeerKey) {
        if let Some(index) = self.position(peer) {
            self.close(env, view, index);
        }
    }

    pub(crate) fn poll_message(&mut self) -> Option<(Peer, Message)> {
        self.outbox.pop_front()
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        let deadlines = self.readings.iter().map(|reading| reading.deadline);
        deadlines
            .chain(self.next_round)
            .chain(self.start.as_ref().map(|start| start.wake))
            .min()
    }

    pub(crate) fn handle_timeout(&mut self, env: &mut Env, view: &RelayView) {
        while let Some(index) = self
            .readings
            .iter()
            .position(|reading| reading.deadline <= env.now)
        {
            if self.readings[index].tries_left > 0 {
                self.ask(env, index);
            } else {
                self.close(env, view, index);
            }
        }
        let Some(start) = self.start.as_mut().filter(|start| start.wake <= env.now) else {
            return;
        };
        let mut open = self
            .readings
            .iter()
            .filter(|reading| reading.purpose == Purpose::Start)
            .peekable();
        if open.peek().is_none() {
            start.tried = 0;
        }
        start.wake = env.now + PATIENCE;
        if start.completed > 0 || open.any(|reading| reading.pages > 1) {
            self.start = None;
        }
        self.continue_start(env, view);
    }

    fn position(&self, peer: PeerKey) -> Option<usize> {
        self.readings
            .iter()
            .position(|reading| reading.peer.key() == peer)
    }

    fn open(&mut self, env: &mut Env, peer: Peer, purpose: Purpose, cursor: Cursor) -> bool {
        if self.readings.len() >= MAX_READINGS || self.position(peer.key()).is_some() {
            return false;
        }
        let wanted = BTreeMap::new();
        self.readings.push(Reading {
            peer,
            purpose,
            cursor,
            pages: 0,
            wanted,
            added: 0,
            added_per_prefix: BTreeMap::new(),
            deadline: env.now,
            tries_left: TRIES,
            cells: 0,
        });
        self.ask(env, self.readings.len() - 1);
        true
    }

    fn ask(&mut self, env: &mut Env, index: usize) {
        let reading = &mut self.readings[index];
        reading.tries_left -= 1;
        reading.cells += 1;
        reading.deadline = env.now + ANSWER_TIMEOUT;
        self.outbox
            .push_back((reading.peer.clone(), Message::View(reading.request())));
    }

    /// Sends the next request of a reading, or ends it.
    fn proceed(&mut self, env: &mut Env, view: &mut RelayView, index: usize) {
        let reading = &mut self.readings[index];
        if !reading.wanted.is_empty() || !reading.is_complete() {
            reading.tries_left = TRIES;
            return self.ask(env, index);
        }
        match (reading.purpose, &mut self.start) {
            (Purpose::Start, Some(start)) => {
                start.completed += 1;
                // Sources that have not answered by now are probably dead.
                self.readings
                    .iter_mut()
                    .filter(|other| other.pages == 0)
                    .for_each(|other| other.tries_left = 0);
            }
            (Purpose::Refresh, _) => view.end_pass(env.now),
            _ => {}
        }
        self.close(env, view, index);
    }

    fn close(&mut self, env: &mut Env, view: &RelayView, index: usize) {
        let reading = self.readings.swap_remove(index);
        match reading.purpose {
            Purpose::Start => self.continue_start(env, view),
            Purpose::Round => self.schedule_round(env, view, reading.cells),
            Purpose::Refresh => {}
        }
    }

    fn continue_start(&mut self, env: &mut Env, view: &RelayView) {
        let Some(mut start) = self.start.take().filter(|_| !view.is_off()) else {
            return;
        };
        let mut open = self
            .readings
            .iter()
            .filter(|reading| reading.purpose == Purpose::Start)
            .count();
        while start.completed == 0 && open < FIRST_SOURCES && start.tried < start.sources.len() {
            let (peer, cursor) = (
                Peer::Relay(start.sources[start.tried].clone()),
                Cursor::random(env),
            );
            open += usize::from(self.open(env, peer, Purpose::Start, cursor));
            start.tried += 1;
        }
        if open == 0 {
            start.wake = env.now + start.pause;
            start.pause = (start.pause * 2).min(PAUSES.1);
        }
        self.start = (open > 0 || start.completed == 0).then_some(start);
    }
}
