//! What the commands that keep running have in common: waiting aloud, the `ready` line and leaving.

use std::cell::Cell;
use std::fmt::Display;
use std::pin::pin;
use std::time::Duration;

use orthant::{Builder, ErrorKind, Node};
use tokio::time::{Instant, sleep, timeout_at};

use crate::failure::{Failure, Outcome};
use crate::join::JoinArgs;
use crate::runtime::{self, OnSignal};
use crate::{status, stdio};

/// A node that is slower than this to join says what it waits for, then ever more rarely.
const FIRST_REMARK: Duration = Duration::from_secs(2);
const RAREST_REMARK: Duration = Duration::from_secs(60);

const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// A running node, which may not have joined yet.
pub struct Daemon {
    pub node: Node,
    /// When to give up getting ready. Only `--timeout` sets one.
    deadline: Option<Instant>,
    announced: Cell<bool>,
}

/// Starts the node and runs `work` until it fails or a signal comes; then lets the node save its state.
pub fn run(
    builder: Builder,
    join: &JoinArgs,
    work: impl AsyncFnOnce(&Daemon) -> Outcome,
) -> Outcome {
    runtime::run(OnSignal::Succeed, async |stop| {
        let Some(node) = stop.or(builder.spawn()).await.transpose()? else {
            return stop.outcome();
        };
        let deadline = join.timeout.map(|timeout| Instant::now() + timeout);
        let daemon = Daemon {
            node,
            deadline,
            announced: Cell::new(false),
        };

        let working = async {
            let Some(state) = &join.state else {
                return work(&daemon).await;
            };
            let endpoint = status::Endpoint::open(state).await?;
            let report = || status::report(&daemon.node, daemon.announced.get());
            tokio::select! {
                outcome = work(&daemon) => outcome,
                never = endpoint.answer(report) => match never {},
            }
        };
        let outcome = stop.or(async {
            tokio::select! {
                biased;
                failure = death_of(daemon.node.clone()) => Err(failure),
                outcome = working => outcome,
            }
        });
        let outcome = outcome.await;
        daemon.node.shutdown().await;
        outcome.unwrap_or_else(|| stop.outcome())
    })
}

/// Waits until the node stops by itself, as after a panic. The process must not live on without it.
pub async fn death_of(node: Node) -> Failure {
    let mut events = node.events();
    while events.next().await.is_some() {}
    let cause = node.ready().await.err();
    Failure::failed(cause.map_or_else(|| "the node has stopped".into(), |it| it.to_string()))
}

impl Daemon {
    /// Waits until the node has joined.
    pub async fn joined(&self) -> Outcome {
        let reason = || {
            self.node
                .status()
                .waiting_for
                .unwrap_or_else(|| "the network".into())
        };
        Ok(self.wait(self.node.ready(), reason).await??)
    }

    /// Repeats `attempt` for as long as it fails for reasons that may pass.
    pub async fn keep_trying<T>(
        &self,
        what: &str,
        attempt: impl AsyncFn() -> orthant::Result<T>,
    ) -> Outcome<T> {
        let last_error = std::cell::RefCell::new(None);
        let attempts = async {
            loop {
                match attempt().await {
                    Err(error) if may_pass(error.kind()) => last_error.replace(Some(error)),
                    result => return result,
                };
                sleep(RETRY_PAUSE).await;
            }
        };
        let reason = || match &*last_error.borrow() {
            Some(error) => format!("{what}: {error}"),
            None => match self.node.status().waiting_for {
                Some(lack) => format!("{what}, which needs {lack}"),
                None => what.into(),
            },
        };
        Ok(self.wait(attempts, reason).await??)
    }

    /// Prints the `ready` line.
    pub fn announce(&self, detail: impl Display) -> Outcome {
        self.announced.set(true);
        stdio::write_line(format_args!("ready {detail}"))
    }

    async fn wait<T>(
        &self,
        work: impl Future<Output = T>,
        reason: impl Fn() -> String,
    ) -> Outcome<T> {
        let mut work = pin!(work);
        if let Some(deadline) = self.deadline {
            // One line is enough for a wait that has an end.
            return timeout_at(deadline, work)
                .await
                .map_err(|_| Failure::failed(format!("timed out waiting for {}", reason())));
        }
        let mut pause = FIRST_REMARK;
        loop {
            tokio::select! {
                value = &mut work => return Ok(value),
                () = sleep(pause) => tracing::warn!("waiting for {}", reason()),
            }
            pause = RAREST_REMARK.min(pause * 2);
        }
    }
}

fn may_pass(kind: ErrorKind) -> bool {
    use ErrorKind::*;
    matches!(
        kind,
        Clock | ConnectionLost | NetworkUnreachable | Offline | Refused | Timeout | TooFewRelays
    )
}

#[cfg(test)]
mod tests {
    use clap::{Args, Command, FromArgMatches};
    use orthant::Network;

    use super::*;

    #[test]
    fn a_panic_in_the_driver_ends_the_command_with_status_1() {
        let matches = JoinArgs::augment_args(Command::new("")).get_matches_from([""]);
        let join = JoinArgs::from_arg_matches(&matches).unwrap();
        let founder = Node::builder(Network::found(true)).relay(([127, 0, 0, 1], 0).into());
        // The driver logs that the node has joined, and this logger panics.
        let logger =
            tracing_subscriber::fmt().with_writer(|| -> std::io::Sink { panic!("planted") });
        let outcome = tracing::subscriber::with_default(logger.finish(), || {
            run(founder, &join, async |_| {
                sleep(Duration::from_secs(10)).await;
                Ok(())
            })
        });
        let failure = outcome.unwrap_err();
        assert_eq!(failure.exit_code(), std::process::ExitCode::from(1));
        assert!(failure.to_string().contains("panic"));
    }
}
