//! A put. A compare-and-swap first wins a majority's promises, so that a loser stores nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::discriminant;

use orthant_wire::Codec;
use orthant_wire::store::{Answer, Ask, Header, Inline, MAX_EXCHANGE, MAX_KNOWN};

use super::calls::{Calls, Context};
use super::read::clock_lead;
use super::roster::{Standing, Tally};
use crate::entry::{VerifiedHeader, clocks_agree, content};
use crate::transfer::chunks;
use crate::{Entry, StoreError};

/// What a put takes beside its header and body: the known relays, a kind, a flag and a length.
const PUT_OVERHEAD: usize = 1 + 4 * MAX_KNOWN + 1 + 1 + 2;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Reserve { expected: u64 },
    Store { reserved: bool },
}

pub(super) struct Write {
    entry: Entry,
    step: Step,
    refusals: BTreeMap<usize, StoreError>,
    /// The sequence number of an entry that makes ours pointless.
    superseded_by: Option<u64>,
    /// Holders that may have made us a promise.
    reserved_at: BTreeSet<usize>,
}

impl Write {
    pub(super) fn new(entry: Entry, expected: Option<u64>) -> Self {
        Self {
            entry,
            step: match expected {
                Some(expected) => Step::Reserve { expected },
                None => Step::Store { reserved: false },
            },
            refusals: BTreeMap::new(),
            superseded_by: None,
            reserved_at: BTreeSet::new(),
        }
    }

    pub(super) fn ask(&mut self, who: usize) -> Ask {
        let (header, body) = (self.entry.header().clone(), self.entry.body());
        if let Step::Reserve { expected } = self.step {
            self.reserved_at.insert(who);
            return Ask::Reserve { header, expected };
        }
        let fits = PUT_OVERHEAD + header.encode().len() + body.len() <= MAX_EXCHANGE;
        let body = fits.then(|| Inline(body.to_vec()));
        Ask::Put { header, body }
    }

    pub(super) fn handle(
        &mut self,
        cx: &mut Context<'_>,
        calls: &mut Calls,
        who: usize,
        answer: Answer,
    ) {
        if !calls.roster.owes_answer(who) {
            return;
        }
        let answer = match answer {
            Answer::StoredAt(clock) if clocks_agree(clock, cx.env.unix_time) => Answer::Stored,
            Answer::StoredAt(clock) => Answer::Clock(clock),
            other => other,
        };
        let refusal = match (answer, self.step) {
            (Answer::Reserved, Step::Reserve { .. }) | (Answer::Stored, Step::Store { .. }) => {
                return calls.roster.set(who, Standing::Done);
            }
            (Answer::Need(wanted), Step::Store { .. }) => {
                if calls.roster.step(cx.env.now, who) {
                    for chunk in chunks(self.entry.header().digest, self.entry.body(), wanted) {
                        calls.send(cx, who, Ask::Chunk(chunk), false);
                    }
                }
                return;
            }
            (Answer::Conflict(rival), _) => match self.weigh(rival) {
                Some(sequence) => StoreError::Conflict { sequence },
                None => return,
            },
            (Answer::Clock(clock), _) => StoreError::Clock {
                ahead: clock_lead(cx.env.unix_time, clock),
            },
            (Answer::Refused(refusal), _) => StoreError::Refused(refusal),
            _ => return,
        };
        self.refusals.insert(who, refusal);
        if !calls.is_buying_room(who) {
            calls.roster.set(who, Standing::Refused);
        }
    }

    /// The sequence number of an entry that a holder says conflicts, if it is signed by our key and does conflict.
    fn weigh(&mut self, rival: Header) -> Option<u64> {
        let (rival, ours) = (VerifiedHeader::check(rival)?, self.entry.header());
        if (rival.location, rival.signer) != (ours.location, ours.signer)
            || content(&rival) == content(ours)
        {
            return None;
        }
        match self.step {
            Step::Reserve { expected } if rival.sequence > expected => {}
            // We won this number's reservation, so a rival with it lost and is stored nowhere: it supersedes nothing.
            Step::Store { reserved: true } if rival.sequence == ours.sequence => {}
            Step::Store { .. } if rival.sequence >= ours.sequence => {
                self.superseded_by = Some(rival.sequence);
            }
            _ => return None,
        }
        Some(rival.sequence)
    }

    /// The result, if there is one yet.
    pub(super) fn conclude(
        &mut self,
        calls: &mut Calls,
        tally: &Tally,
    ) -> Option<Result<usize, StoreError>> {
        if let Some(sequence) = self.superseded_by {
            return Some(Err(StoreError::Conflict { sequence }));
        }
        let (enough, hopeless) = match calls.quorum {
            true => (
                tally.seated_done >= tally.write_quorum() && !tally.hearsay,
                tally.seated_refused + tally.write_quorum() > tally.seats && !tally.waiting,
            ),
            false => (tally.done > 0 && !tally.outstanding, !tally.outstanding),
        };
        if !enough {
            return self.main_refusal().filter(|_| hopeless).map(Err);
        }
        if let Step::Store { .. } = self.step {
            return Some(Ok(tally.done));
        }
        self.step = Step::Store { reserved: true };
        self.refusals.clear();
        calls.roster.start_over();
        None
    }

    /// A proven conflict, or else what most holders said.
    pub(super) fn main_refusal(&self) -> Option<StoreError> {
        let weight = |error: &StoreError| {
            let alike = |other: &&StoreError| match error {
                StoreError::Refused(_) => *other == error,
                _ => discriminant(*other) == discriminant(error),
            };
            let sequence = match error {
                StoreError::Conflict { sequence } => Some(*sequence),
                _ => None,
            };
            (sequence, self.refusals.values().filter(alike).count())
        };
        self.refusals.values().copied().max_by_key(weight)
    }

    /// Frees the promises of a compare-and-swap that failed, so that others need not wait.
    pub(super) fn release(&self, cx: &mut Context<'_>, calls: &mut Calls) {
        for &who in &self.reserved_at {
            calls.send(cx, who, Ask::Release(self.entry.header().clone()), false);
        }
    }
}
