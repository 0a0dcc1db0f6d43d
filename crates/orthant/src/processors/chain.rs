//! Running a port's processors where they cannot harm the node.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::{Processor, Verdict};
use crate::{Error, ErrorKind, Message, Result};

/// How long a chain may take over one message, its wait for a thread included.
const TIME_LIMIT: Duration = Duration::from_secs(2);
/// The most threads that one chain occupies.
const MAX_THREADS: usize = 4;

#[derive(Clone)]
struct Step {
    processor: Arc<dyn Processor>,
    room: usize,
}

#[derive(Clone)]
pub(crate) struct Chain {
    steps: Vec<Step>,
    threads: Arc<Semaphore>,
}

impl Default for Chain {
    fn default() -> Self {
        Self {
            steps: Vec::new(),
            threads: Arc::new(Semaphore::new(MAX_THREADS)),
        }
    }
}

fn dropped() -> Error {
    Error::new(ErrorKind::Refused, "a processor dropped the message")
}

impl Chain {
    pub(crate) fn push(&mut self, processor: impl Processor) {
        self.steps.push(Step {
            room: processor.room(),
            processor: Arc::new(processor),
        });
    }

    pub(crate) fn room(&self) -> usize {
        self.steps
            .iter()
            .fold(0, |room, step| room.saturating_add(step.room))
    }

    pub(crate) async fn send(&self, message: Message) -> Result<Message> {
        self.run(message, |steps, message| {
            for step in steps {
                let most = message.payload.len().saturating_add(step.room);
                if step.processor.send(message) == Verdict::Drop {
                    return Err(dropped());
                }
                if message.payload.len() > most {
                    let cause = format!(
                        "a processor added more than the {} bytes of room that it asked for",
                        step.room
                    );
                    return Err(Error::new(ErrorKind::TooLarge, cause));
                }
            }
            Ok(())
        })
        .await
    }

    pub(crate) async fn receive(&self, message: Message) -> Result<Message> {
        self.run(message, |steps, message| {
            let passed = steps
                .iter()
                .rev()
                .all(|step| step.processor.receive(message) == Verdict::Pass);
            passed.then_some(()).ok_or_else(dropped)
        })
        .await
    }

    async fn run(
        &self,
        mut message: Message,
        apply: fn(&[Step], &mut Message) -> Result<()>,
    ) -> Result<Message> {
        if self.steps.is_empty() {
            return Ok(message);
        }
        let steps = self.steps.clone();
        let outcome = timeout(TIME_LIMIT, async {
            let thread = self.threads.clone().acquire_owned().await;
            let work = move || {
                let _held_until_it_returns = thread;
                apply(&steps, &mut message).map(|()| message)
            };
            spawn_blocking(work)
                .await
                .map_err(|_| Error::new(ErrorKind::Refused, "a processor panicked"))?
        });
        outcome.await.map_err(|_| {
            Error::new(
                ErrorKind::Timeout,
                format!("the port's processors took over {TIME_LIMIT:?}"),
            )
        })?
    }
}
