//! One descriptor on its way to the holders of each of its labels.

use std::task::{Poll, ready};
use std::time::Duration;

use orthant_crypto::Identity;
use orthant_onion::{Purpose, descriptor};
use orthant_routing::Time;
use orthant_store::{Author, Entry, Operation, StoreError};

use super::context::Context;
use super::holders::{Holders, Seat};
use super::legacy;
use crate::{Error, ErrorKind, Result};

const TIMEOUT: Duration = Duration::from_secs(20);

pub(super) struct Publication {
    padded: Vec<u8>,
    deadline: Time,
    deposits: Vec<Deposit>,
    legacy: Option<legacy::Replicas>,
    failure: Option<Error>,
}

/// Each label has its own circuit, so that no relay sees two of them together.
struct Deposit {
    label: Vec<u8>,
    author: Author,
    /// Its sequence number counts this label's publications, and so shows neither clock nor uptime.
    entry: Entry,
    holders: Holders,
    /// Once most holders have it, how long the others may still take.
    wait_until: Option<Time>,
    is_over: bool,
}

impl Publication {
    /// Goes on from the sequence numbers of the `last` one.
    pub(super) fn new(
        cx: &mut Context<'_>,
        service: &Identity,
        value: Vec<u8>,
        last: Option<&Self>,
    ) -> Self {
        let (padded, unix_time) = (descriptor::pad(&value), cx.env.unix_time);
        let deposit = |label: Vec<u8>| {
            let earlier = last.and_then(|it| it.deposits.iter().find(|it| it.label == label));
            let sequence = earlier
                .map_or(0, |it| it.entry.sequence())
                .saturating_add(1);
            let author = Author::owned(service, &label);
            Deposit {
                entry: author.descriptor(cx.env, &padded, sequence),
                holders: Holders::new(author.query().location.key, Purpose::Publish),
                label,
                author,
                wait_until: None,
                is_over: false,
            }
        };
        let labels = descriptor::labels_to_write(service, unix_time);
        let last_legacy = last.and_then(|it| it.legacy.as_ref());
        Self {
            deposits: labels.into_iter().map(deposit).collect(),
            legacy: legacy::is_needed(cx)
                .then(|| legacy::Replicas::new(service, unix_time, value, last_legacy)),
            padded,
            deadline: cx.env.now + TIMEOUT,
            failure: None,
        }
    }

    /// Whether every client can find the descriptor, and why any copies that are missing were not stored.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<(bool, Option<Error>)> {
        for deposit in self.deposits.iter_mut().filter(|it| !it.is_over) {
            if let Poll::Ready(outcome) = deposit.poll(cx, &self.padded) {
                self.failure = outcome.err().or(self.failure.take());
                deposit.is_over = true;
                deposit.holders.close(cx);
            }
        }
        let legacy = self.legacy.as_mut();
        let is_busy = legacy.is_some_and(|it| it.poll(cx, &mut self.failure).is_pending());
        if is_busy || self.deposits.iter().any(|it| !it.is_over) {
            if !cx.is_past(self.deadline) {
                return Poll::Pending;
            }
            let timed_out = Error::new(ErrorKind::Timeout, "storing the descriptor timed out");
            self.failure = Some(timed_out);
        }
        let is_pooled = |it: &Deposit| it.stored() > 0 && it.holders.clock_error().is_none();
        let reachable = self.deposits.iter().all(is_pooled)
            || self
                .legacy
                .as_ref()
                .is_some_and(legacy::Replicas::are_stored);
        Poll::Ready((reachable, self.failure.take()))
    }

    pub(super) fn close(&mut self, cx: &mut Context<'_>) {
        self.deposits.iter_mut().for_each(|it| it.holders.close(cx));
        self.legacy.iter_mut().for_each(|it| it.close(cx));
    }
}

impl Deposit {
    fn stored(&self) -> usize {
        self.holders.count(|seat| seat == Seat::Ended(None))
    }

    /// Fails unless most holders have stored it.
    fn poll(&mut self, cx: &mut Context<'_>, padded: &[u8]) -> Poll<Result<()>> {
        let patience = ready!(self.holders.poll_circuit(cx))?;
        while let Some(result) = self.holders.take_result(cx) {
            // An earlier run got further, and we kept only our key.
            if let Err(StoreError::Conflict { sequence }) = result
                && let Some(next) = sequence.checked_add(1)
            {
                (self.entry, self.wait_until) =
                    (self.author.descriptor(cx.env, padded, next), None);
                self.holders.unask(cx, |_| true);
            }
        }
        while let Some(next) = self
            .holders
            .seats
            .iter()
            .position(|it| it.1 == Seat::Unasked)
        {
            let (entry, expected) = (self.entry.clone(), None);
            ready!(
                self.holders
                    .ask(cx, next, Operation::Put { entry, expected })
            );
        }
        let (answered, needed) = (self.stored(), self.holders.majority());
        let has_ended = self.holders.count(|seat| !seat.has_ended()) == 0;
        let mut is_late = || cx.is_past(*self.wait_until.get_or_insert(cx.env.now + patience));
        // At floor 1 there may be no relay with a pool.
        if self.holders.seats.is_empty() || (answered >= needed && (has_ended || is_late())) {
            return Poll::Ready(Ok(()));
        } else if !has_ended {
            return Poll::Pending;
        } else if let Some(error) = self.holders.clock_error() {
            return Poll::Ready(Err(error.into()));
        }
        let error = Error::from(StoreError::Unreachable { answered, needed });
        Poll::Ready(Err(error.during("the descriptor could not be stored")))
    }
}
