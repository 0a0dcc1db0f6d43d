//! Hosts a service: keeps its descriptor stored and current, and lets its streams end when it closes.

use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use orthant_crypto::{Identity, PublicKey};
use orthant_onion::{GATEWAYS, HostId, descriptor};
use orthant_routing::Time;
use orthant_wire::circuit::Gateway;
use rand::RngExt;

use super::carrier::ViewWait;
use super::context::Context;
use super::publication::Publication;
use super::{Task, Topic};
use crate::{Answer, Error, ErrorKind, ListenerId, Result};

/// Seconds between two publications when nothing changes, drawn at random.
const REPUBLISH: std::ops::Range<u64> = 1800..3600;
/// How long a service with some gateways waits for the rest before it publishes.
const WAIT_FOR_ALL: Duration = Duration::from_millis(200);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(15);

/// Holders can refuse a descriptor, and must not make us build circuits all day.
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
    last: Option<Publication>,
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
                    let (reachable, failure) = ready!(publication.poll(cx));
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
            last: None,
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
        sessions.add_listener(
            &cx.core.network,
            listener,
            self.identity.clone(),
            self.clients.clone(),
        );
        sessions.open_backlog(listener);
        cx.watch(Topic::Host(host));
        Poll::Ready(Ok(host))
    }

    fn enter(&mut self, cx: &mut Context<'_>, next: Step) {
        if let Step::Store(mut publication) = std::mem::replace(&mut self.step, next) {
            publication.close(cx);
            self.last = Some(publication);
        }
    }

    fn publication(&mut self, cx: &mut Context<'_>, gateways: Vec<Gateway>) -> Publication {
        self.listed = gateways.clone();
        let value = descriptor::write(&mut cx.env.rng, gateways, self.clients.as_deref());
        Publication::new(cx, &self.identity, value, self.last.as_ref())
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_descriptor_costs_few_publications_a_day() {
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
