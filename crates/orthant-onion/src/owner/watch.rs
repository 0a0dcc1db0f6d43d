//! Finding out whether a silence is the circuit's fault or the target's.
//!
//! A relay of the circuit can pass pings and drop data. So the owner has the last relay count cells.
//! If none went missing either way, and the target has had time to answer, the fault lies beyond.

use std::time::Duration;

use orthant_routing::Time;

/// A watch that has this many counts and no finding gives up.
const MAX_COUNTS: u8 = 8;

/// Where the fault lies when a tunnel brings no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    /// It loses cells, or its last relay does not answer.
    Circuit,
    /// With the target, by the last relay's word.
    Beyond,
}

/// A wait for a target's answer.
pub(super) struct Watch {
    pub(super) since: Time,
    /// How long the target gets, once the last relay is known to have our data.
    pub(super) patience: Duration,
    /// Whether losses before the first count are none of this watch's business.
    skips_first: bool,
    has_sent: bool,
    /// Whether data went before the latest question, and when that was asked.
    asked: (bool, Time),
    delivered: Option<Time>,
    counts: u8,
    pub(super) finding: Option<(Finding, Time)>,
}

impl Watch {
    pub(super) fn new(now: Time, patience: Duration, skips_first: bool) -> Self {
        Self {
            since: now,
            patience,
            skips_first,
            has_sent: false,
            asked: (false, now),
            delivered: None,
            counts: 0,
            finding: None,
        }
    }

    pub(super) fn sent_data(&mut self) {
        self.has_sent = true;
    }

    pub(super) fn asked(&mut self, now: Time) {
        self.asked = (self.has_sent, now);
    }

    /// When the next count is worth asking for, if that is known.
    pub(super) fn ask_at(&self) -> Option<Time> {
        self.delivered.map(|delivered| delivered + self.patience)
    }

    /// Whether it waits for an answer to data, and has found nothing yet.
    pub(super) fn is_open(&self) -> bool {
        self.finding.is_none() && (self.has_sent || self.skips_first)
    }

    /// Takes the answer to the latest question: whether any cell was lost since the one before.
    pub(super) fn counted(&mut self, now: Time, lost_any: bool) -> Option<Finding> {
        self.counts += 1;
        if std::mem::take(&mut self.skips_first) && lost_any {
            self.has_sent = false;
            return None;
        }
        let (follows_data, asked_at) = self.asked;
        if lost_any {
            return Some(Finding::Circuit);
        } else if self.ask_at().is_some_and(|due| due <= asked_at) {
            return Some(Finding::Beyond);
        } else if follows_data {
            self.delivered.get_or_insert(now);
        }
        (self.counts >= MAX_COUNTS).then_some(Finding::Circuit)
    }
}
