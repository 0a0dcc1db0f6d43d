//! How much a poll asks for at once, and how long it waits. Both follow the line.

use std::time::Duration;

use orthant_wire::view::{MAX_CARDS, MAX_HASHES};

use super::SOURCES;
use crate::round_trips::{ANSWER_TRIPS, RoundTrips};

/// The least wait for an answer, over a link and through a circuit that is yet to be built.
const LINK_PATIENCE: Duration = Duration::from_millis(1500);
const CIRCUIT_PATIENCE: Duration = Duration::from_secs(6);
/// The round trips of one link that building a circuit and asking through it take.
const CIRCUIT_TRIPS: u32 = 9;
/// The wait doubles up to this whenever an answer is late.
const MAX_PATIENCE: Duration = Duration::from_secs(12);
/// After this long, sources that are still being read are given up on if they are a minority.
const READING_TIME: Duration = Duration::from_secs(20);
/// The same in round trips, if that is longer.
const READING_TRIPS: u32 = 20;
/// How many whole requests for pages or cards may be open at first.
const FIRST_WINDOW: usize = 3;
/// The most buckets in one request, so that several sources share the work.
const MAX_BUCKETS: usize = 16;

pub(in crate::view) struct Pace {
    pub(in crate::view) round_trips: RoundTrips,
    is_direct: bool,
    /// How often the wait has doubled since an answer last got on.
    doublings: u32,
    /// How many cards may be on their way.
    window: usize,
    /// Whether any answer has been late.
    has_overrun: bool,
}

impl Pace {
    pub(super) fn new(round_trips: RoundTrips, is_direct: bool) -> Self {
        Self {
            round_trips,
            is_direct,
            doublings: 0,
            window: FIRST_WINDOW * MAX_HASHES,
            has_overrun: false,
        }
    }

    /// How long an answer, or its next part, is waited for.
    pub(super) fn patience(&self) -> Duration {
        let usual = match self.is_direct {
            true => self.round_trips.wait(ANSWER_TRIPS, LINK_PATIENCE),
            false => self.round_trips.wait(2 * CIRCUIT_TRIPS, CIRCUIT_PATIENCE),
        };
        let factor = 2u32.saturating_pow(self.doublings);
        usual.saturating_mul(factor).min(MAX_PATIENCE).max(usual)
    }

    /// Takes the time to a source's first answer.
    pub(super) fn note_first_answer(&mut self, took: Duration, by_link: bool) {
        let trips = if by_link { 1 } else { CIRCUIT_TRIPS };
        self.round_trips.note(took / trips);
    }

    /// Takes the time that a message with some `cards` took. If it came quickly, the line has room for more.
    pub(super) fn note_cards(&mut self, took: Duration, cards: usize) {
        self.doublings = 0;
        if took < (self.patience() / 2).min(LINK_PATIENCE) {
            let more = if self.has_overrun { 1 } else { cards };
            self.window = (self.window + more).min(SOURCES * MAX_HASHES);
        }
    }

    /// A late answer may have met a full queue, so its repeat must ask for less.
    pub(super) fn back_off(&mut self) {
        self.doublings = self.doublings.saturating_add(1);
        (self.window, self.has_overrun) = ((self.window / 2).max(MAX_CARDS), true);
    }

    /// The most requests for pages or cards that are open at once, unless some are late.
    pub(super) fn requests(&self) -> usize {
        (self.window / MAX_HASHES).max(1)
    }

    /// The most cards in one request.
    pub(super) fn cards(&self) -> usize {
        self.window.min(MAX_HASHES)
    }

    /// The most buckets in one request.
    pub(super) fn buckets(&self) -> usize {
        (self.cards() * MAX_BUCKETS).div_ceil(MAX_HASHES)
    }

    pub(super) fn reading_time(&self) -> Duration {
        self.round_trips.wait(READING_TRIPS, READING_TIME)
    }
}
