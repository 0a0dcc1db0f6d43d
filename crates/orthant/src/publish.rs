//! The task that keeps a service's descriptor stored and current.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use orthant_crypto::{Identity, PublicKey};
use orthant_onion::descriptor::{self, REPLICAS};
use orthant_onion::{GATEWAYS, HostId, Purpose};
use orthant_store::{Author, Operation, Reach, StoreError};
use rand::RngExt;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::descriptors::clock_error;
use crate::operation::{await_view, operate};
use crate::shared::{Shared, State, stopped};
use crate::{Error, ErrorKind, Result, Route};

/// Seconds between two publications when nothing changes, drawn at random.
const REPUBLISH: std::ops::Range<u64> = 1800..3600;
/// How long a service with some gateways waits for the rest before it publishes.
const WAIT_FOR_ALL: Duration = Duration::from_millis(200);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(15);
const PUT_TIMEOUT: Duration = Duration::from_secs(20);

/// `None` until the first publication ends; then how the last one went.
pub(crate) type Published = watch::Receiver<Option<Result<()>>>;

enum Stored {
    Everywhere,
    /// Every client can find a replica, but not each one: some holders are down, or hostile.
    Enough,
}

/// Whoever holds one replica can refuse it, and must not make us build circuits all day.
fn next_retry(last: Duration, reachable: bool) -> Duration {
    let longest = if reachable {
        Duration::from_secs(REPUBLISH.start)
    } else {
        LONGEST_RETRY
    };
    (last * 2).min(longest)
}

pub(crate) struct Publisher {
    pub(crate) shared: Arc<Shared>,
    pub(crate) host: HostId,
    pub(crate) identity: Arc<Identity>,
    pub(crate) clients: Option<Vec<PublicKey>>,
    pub(crate) gateways_changed: Arc<Notify>,
    pub(crate) sequence: AtomicU64,
}

impl Publisher {
    /// Publishes until the service, which holds the receiver of `report`, is dropped. Then lets its streams end.
    pub(crate) async fn run(self, report: watch::Sender<Option<Result<()>>>) {
        let publisher = Arc::new(self);
        tokio::select! {
            () = report.closed() => {}
            _ = publisher.keep_published(&report) => {}
        }
        while let Ok(false) = publisher.shared.with(|state| {
            state.publishers.remove(&publisher.host);
            let (sessions, mut io) = state.sessions_io();
            let unused = sessions.remove_listener_if_unused(&mut io, Some(publisher.host));
            if unused {
                io.stack.onion.unhost(publisher.host);
            }
            unused
        }) {
            sleep(Duration::from_secs(1)).await;
        }
    }

    async fn keep_published(
        self: &Arc<Self>,
        report: &watch::Sender<Option<Result<()>>>,
    ) -> Result<()> {
        let mut retry = FIRST_RETRY;
        loop {
            let outcome = self.publish().await;
            let pause = if matches!(outcome, Ok(Stored::Everywhere)) {
                retry = FIRST_RETRY;
                Duration::from_secs(
                    self.shared
                        .with(|state| state.env.rng.random_range(REPUBLISH))?,
                )
            } else {
                retry = next_retry(retry, outcome.is_ok());
                retry
            };
            // The first failure goes to whoever started the service.
            let was_published = matches!(*report.borrow(), Some(Ok(())));
            if let (Err(error), true) = (&outcome, was_published) {
                tracing::info!(
                    "a service cannot publish its descriptor, and keeps trying: {error}"
                );
            }
            report.send_replace(Some(outcome.map(drop)));
            let _ = timeout(pause, self.gateways_changed.notified()).await;
        }
    }

    /// Stores the current gateways under every label, starting over if they change meanwhile.
    async fn publish(self: &Arc<Self>) -> Result<Stored> {
        await_view(&self.shared).await?;
        let since = Instant::now();
        let gateways = |state: &State| state.machine.stack.onion.gateways(self.host);
        'publish: loop {
            self.shared
                .until(|state| {
                    if gateways(state).is_empty() {
                        state.circuit_obstacle(since).map(Err)
                    } else {
                        Some(Ok(()))
                    }
                })
                .await??;
            let _ = timeout(
                WAIT_FOR_ALL,
                self.shared
                    .until(|state| (gateways(state).len() == GATEWAYS).then_some(())),
            )
            .await;
            let (listed, value, unix_time) = self.shared.with(|state| {
                let listed = gateways(state);
                let value =
                    descriptor::write(&mut state.env.rng, listed.clone(), self.clients.as_deref());
                (listed, value, state.env.unix_time)
            })?;
            self.sequence.fetch_add(1, Ordering::Relaxed);
            self.sequence.fetch_max(unix_time, Ordering::Relaxed);
            // Each label has its own circuit, so that no relay sees two of them together.
            let mut puts = JoinSet::new();
            let labels = descriptor::labels_to_write(&self.identity.public(), unix_time);
            let mut periods_stored = vec![false; labels.len() / REPLICAS];
            for (index, label) in labels.into_iter().enumerate() {
                let put = timeout(PUT_TIMEOUT, self.clone().put(label, value.clone()));
                let timed_out =
                    |_| Error::new(ErrorKind::Timeout, "storing the descriptor timed out");
                puts.spawn(async move { put.await.map_err(timed_out)?.map(|()| index / REPLICAS) });
            }
            let mut outcome = Ok(Stored::Everywhere);
            loop {
                tokio::select! {
                    put = puts.join_next() => match put {
                        Some(put) => match put.map_err(|_| stopped())? {
                            Ok(period) => periods_stored[period] = true,
                            Err(error) => outcome = Err(error),
                        },
                        None if outcome.is_err() && !periods_stored.contains(&false) => return Ok(Stored::Enough),
                        None => return outcome,
                    },
                    () = self.gateways_changed.notified() => {
                        if self.shared.look(gateways)? != listed {
                            continue 'publish;
                        }
                    }
                }
            }
        }
    }

    async fn put(self: Arc<Self>, label: Vec<u8>, value: Vec<u8>) -> Result<()> {
        let author = Author::owned(&self.identity, &label);
        loop {
            let sequence = self
                .sequence
                .load(Ordering::Relaxed)
                .saturating_sub(author.lag());
            let stored = match self.shared.with(|state| {
                author.write(&mut state.env, &value, &[], sequence, descriptor::LIFETIME)
            })? {
                Ok(entry) => {
                    operate(
                        &self.shared,
                        Route::Onion,
                        Purpose::Publish,
                        &Operation::Put {
                            entry,
                            expected: None,
                        },
                        &Reach::Quorum,
                    )
                    .await?
                }
                Err(error) => Err(error),
            };
            match stored {
                Ok(_) => return Ok(()),
                // An earlier run got further: we kept only our key, or the clock went back.
                Err(StoreError::Conflict { sequence: held })
                    if held >= sequence && held < u64::MAX - author.lag() =>
                {
                    _ = self
                        .sequence
                        .fetch_max(held + author.lag() + 1, Ordering::Relaxed)
                }
                Err(error @ StoreError::Clock { .. }) => return Err(clock_error(&error)),
                Err(error) => {
                    return Err(Error::new(
                        ErrorKind::NetworkUnreachable,
                        format!("the descriptor could not be stored: {error}"),
                    ));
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
