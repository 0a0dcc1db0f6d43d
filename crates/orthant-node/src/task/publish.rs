//! Hosts a service: keeps its descriptor stored and current, and lets its streams end when it closes.

use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use orthant_crypto::{Identity, PublicKey};
use orthant_onion::descriptor::{self, REPLICAS};
use orthant_onion::{GATEWAYS, HostId, Purpose};
use orthant_routing::Time;
use orthant_store::{Author, Operation, Reach, StoreError};
use orthant_wire::circuit::Gateway;
use rand::RngExt;

use super::carrier::ViewWait;
use super::context::Context;
use super::operation::Operate;
use super::{Task, Topic};
use crate::{Answer, Error, ErrorKind, ListenerId, Result, RouteKind};

/// Seconds between two publications when nothing changes, drawn at random.
const REPUBLISH: std::ops::Range<u64> = 1800..3600;
/// How long a service with some gateways waits for the rest before it publishes.
const WAIT_FOR_ALL: Duration = Duration::from_millis(200);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(15);
const PUT_TIMEOUT: Duration = Duration::from_secs(20);

/// Whoever holds one replica can refuse it, and must not make us build circuits all day.
fn next_retry(last: Duration, reachable: bool) -> Duration {
    let longest = match reachable {
        true => Duration::from_secs(REPUBLISH.start),
        false => LONGEST_RETRY,
    };
    (last * 2).min(longest)
}

pub(super) struct Serve {
    identity: Arc<Identity>,
    clients: Option<Vec<PublicKey>>,
    host: Option<HostId>,
    step: Step,
    /// The gateways in the last descriptor.
    listed: Vec<Gateway>,
    sequence: u64,
    retry: Duration,
    /// Why the last publication failed, if it did.
    failure: Option<Error>,
}

enum Step {
    /// Waits for a gateway, and then until that time for the others.
    Gather(ViewWait, Option<Time>),
    Store(Publication),
    /// Waits until that time, or until the gateways change.
    Rest(Time),
}

/// One descriptor on its way to every replica.
struct Publication {
    value: Vec<u8>,
    deadline: Time,
    puts: Vec<Put>,
    /// For each period, whether a replica of it is stored.
    periods_stored: Vec<bool>,
    failure: Option<Error>,
}

/// Each replica has its own circuit, so that no relay sees two of them together.
struct Put {
    author: Author,
    period: usize,
    /// The operation, and the sequence number that it writes.
    running: Option<(Operate, u64)>,
}

impl Task for Serve {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Answer>> {
        if let Some(failure) = &self.failure {
            cx.blame(failure.clone());
        }
        let host = ready!(self.poll_host(cx))?;
        let listener = ListenerId::Service(host);
        if !cx.core.sessions.takes_streams(listener) {
            self.enter(cx, Step::Rest(cx.env.now));
            cx.watch(Topic::Delivery);
            return match cx.core.sessions.is_in_use(listener) {
                true => Poll::Pending,
                false => Poll::Ready(Ok(Answer::Done)),
            };
        }
        loop {
            let gateways = cx.core.stack.onion.gateways(host);
            let next = match &mut self.step {
                Step::Gather(view, _) if gateways.is_empty() => {
                    ready!(view.poll(cx))?;
                    return Poll::Pending;
                }
                Step::Gather(_, until) => {
                    let until = *until.get_or_insert(cx.env.now + WAIT_FOR_ALL);
                    if gateways.len() < GATEWAYS && !cx.is_past(until) {
                        return Poll::Pending;
                    }
                    Step::Store(self.publication(cx, gateways))
                }
                _ if gateways != self.listed => Step::Gather(ViewWait::default(), None),
                Step::Store(publication) => {
                    let (reachable, failure) = ready!(publication.poll(cx, &mut self.sequence));
                    let pause = self.conclude(cx, listener, reachable, failure)?;
                    Step::Rest(cx.env.now + pause)
                }
                Step::Rest(until) if cx.is_past(*until) => Step::Gather(ViewWait::default(), None),
                Step::Rest(_) => return Poll::Pending,
            };
            self.enter(cx, next);
        }
    }
}

impl Serve {
    pub(super) fn new(identity: Arc<Identity>, clients: Option<Vec<PublicKey>>) -> Self {
        Self {
            identity,
            clients,
            host: None,
            step: Step::Gather(ViewWait::default(), None),
            listed: Vec::new(),
            sequence: 0,
            retry: FIRST_RETRY,
            failure: None,
        }
    }

    /// Starts keeping gateways and taking streams, once there is a view to draw from.
    fn poll_host(&mut self, cx: &mut Context<'_>) -> Poll<Result<HostId>> {
        if let Some(host) = self.host {
            return Poll::Ready(Ok(host));
        } else if let Step::Gather(view, _) = &mut self.step {
            ready!(view.poll(cx))?;
        }
        let sessions = &mut cx.core.sessions;
        if sessions.is_serving(&self.identity.public()) {
            let message = "this node already hosts that service";
            return Poll::Ready(Err(Error::new(ErrorKind::InvalidInput, message)));
        }
        let host = *self.host.insert(cx.core.stack.onion.host(cx.env.now));
        let listener = ListenerId::Service(host);
        sessions.add_listener(listener, self.identity.clone(), self.clients.clone());
        sessions.open_backlog(listener);
        cx.watch(Topic::Host(host));
        Poll::Ready(Ok(host))
    }

    fn enter(&mut self, cx: &mut Context<'_>, next: Step) {
        if let Step::Store(publication) = std::mem::replace(&mut self.step, next) {
            for (mut put, _) in publication.puts.into_iter().filter_map(|put| put.running) {
                put.close(cx);
            }
        }
    }

    fn publication(&mut self, cx: &mut Context<'_>, gateways: Vec<Gateway>) -> Publication {
        self.listed = gateways.clone();
        self.sequence = self.sequence.saturating_add(1).max(cx.env.unix_time);
        let labels = descriptor::labels_to_write(&self.identity.public(), cx.env.unix_time);
        let put = |(index, label): (usize, &Vec<u8>)| Put {
            author: Author::owned(&self.identity, label),
            period: index / REPLICAS,
            running: None,
        };
        Publication {
            value: descriptor::write(&mut cx.env.rng, gateways, self.clients.as_deref()),
            deadline: cx.env.now + PUT_TIMEOUT,
            puts: labels.iter().enumerate().map(put).collect(),
            periods_stored: vec![false; labels.len() / REPLICAS],
            failure: None,
        }
    }

    /// Reports how a publication went, and returns the pause before the next.
    fn conclude(
        &mut self,
        cx: &mut Context<'_>,
        listener: ListenerId,
        reachable: bool,
        failure: Option<Error>,
    ) -> Result<Duration> {
        let pause = if failure.is_none() {
            self.retry = FIRST_RETRY;
            Duration::from_secs(cx.env.rng.random_range(REPUBLISH))
        } else {
            self.retry = next_retry(self.retry, reachable);
            self.retry
        };
        let failure = failure.filter(|_| !reachable);
        match &failure {
            None => cx.answer(Ok(Answer::Listener(listener))),
            Some(error) if cx.has_caller() => match error.kind {
                ErrorKind::Clock | ErrorKind::TooFewRelays => return Err(error.clone()),
                _ => cx.blame(error.clone()),
            },
            Some(error) if self.failure.is_none() => {
                tracing::info!("a service cannot publish its descriptor, and keeps trying: {error}")
            }
            Some(_) => {}
        }
        self.failure = failure;
        Ok(pause)
    }
}

impl Publication {
    /// Whether every client can find a replica, and why any that is missing was not stored.
    fn poll(&mut self, cx: &mut Context<'_>, sequence: &mut u64) -> Poll<(bool, Option<Error>)> {
        self.puts.retain_mut(|put| {
            match put.poll(cx, &self.value, sequence) {
                Poll::Pending => return true,
                Poll::Ready(Ok(())) => self.periods_stored[put.period] = true,
                Poll::Ready(Err(error)) => self.failure = Some(error),
            }
            put.running.take().map(|(mut put, _)| put.close(cx));
            false
        });
        if !self.puts.is_empty() {
            if !cx.is_past(self.deadline) {
                return Poll::Pending;
            }
            let timed_out = Error::new(ErrorKind::Timeout, "storing the descriptor timed out");
            self.failure = Some(timed_out);
        }
        Poll::Ready((!self.periods_stored.contains(&false), self.failure.take()))
    }
}

impl Put {
    fn poll(&mut self, cx: &mut Context<'_>, value: &[u8], sequence: &mut u64) -> Poll<Result<()>> {
        let lag = self.author.lag();
        loop {
            let (put, written) = match &mut self.running {
                Some(running) => running,
                None => {
                    let written = sequence.saturating_sub(lag);
                    let entry =
                        (self.author).write(cx.env, value, &[], written, descriptor::LIFETIME)?;
                    let expected = None;
                    let put = Operation::Put { entry, expected };
                    (self.running)
                        .insert((Operate::new(put, Reach::Quorum, Purpose::Publish), written))
                }
            };
            match ready!(put.poll(cx, RouteKind::Onion))? {
                Ok(_) => return Poll::Ready(Ok(())),
                // An earlier run got further: we kept only our key, or the clock went back.
                Err(StoreError::Conflict { sequence: held })
                    if (*written..u64::MAX - lag).contains(&held) =>
                {
                    (*sequence, self.running) = ((held + lag + 1).max(*sequence), None)
                }
                Err(error @ StoreError::Clock { .. }) => return Poll::Ready(Err(error.into())),
                Err(error) => {
                    let error = Error::of(ErrorKind::NetworkUnreachable, error);
                    return Poll::Ready(Err(error.during("the descriptor could not be stored")));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_refused_replica_costs_few_publications_a_day() {
        let publications = |reachable| {
            let (mut retry, mut elapsed, mut count) = (FIRST_RETRY, Duration::ZERO, 0);
            while elapsed.as_secs() < 86_400 {
                retry = next_retry(retry, reachable);
                (elapsed, count) = (elapsed + retry, count + 1);
            }
            count
        };
        assert!(publications(true) < 64 && publications(false) > 5000);
    }
}
