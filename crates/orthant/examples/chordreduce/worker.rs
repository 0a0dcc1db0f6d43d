//! What every relay does: hold steps, run those that it is nearest to, and back up the others.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use orthant::{Node, Service, Stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc::UnboundedSender;

use crate::Failure;
use crate::jobs::{map, reduce};
use crate::protocol::{Call, Input, Reply, Step, call, hand_over};

const MAX_CALL_BYTES: u64 = 16 << 20;
/// How often a backup asks whether its step has been run.
const PATIENCE: Duration = Duration::from_secs(2);
/// Stands in for real work, so that there is a middle of the job to be killed in.
const MAP_TIME: Duration = Duration::from_millis(200);

/// What the demonstration watches. The job itself does not depend on it.
pub enum Progress {
    Mapping { worker: usize, job: String },
    TookOver,
}

pub struct Worker {
    number: usize,
    node: Node,
    /// The input of each step held here, or `None` once it has been run.
    steps: Mutex<HashMap<Step, Option<Input>>>,
    progress: UnboundedSender<Progress>,
}

impl Worker {
    pub fn new(number: usize, node: Node, progress: UnboundedSender<Progress>) -> Arc<Self> {
        Arc::new(Self {
            number,
            node,
            steps: Mutex::default(),
            progress,
        })
    }

    pub async fn serve(self: Arc<Self>, mut service: Service) {
        while let Some(stream) = service.accept().await {
            tokio::spawn(self.clone().answer(stream));
        }
    }

    fn steps(&self) -> MutexGuard<'_, HashMap<Step, Option<Input>>> {
        self.steps.lock().expect("no holder of the lock panics")
    }

    async fn answer(self: Arc<Self>, mut stream: Stream) -> Result<(), Failure> {
        let mut request = Vec::new();
        (&mut stream)
            .take(MAX_CALL_BYTES)
            .read_to_end(&mut request)
            .await?;
        let reply = match serde_json::from_slice(&request)? {
            Call::Hold(step, input) => self.hold(step, input),
            Call::Show(step) => Reply::Shown(self.steps().get(&step).cloned().flatten()),
        };
        stream.write_all(&serde_json::to_vec(&reply)?).await?;
        Ok(stream.shutdown().await?)
    }

    fn hold(self: &Arc<Self>, step: Step, input: Input) -> Reply {
        let mut steps = self.steps();
        let was_complete = steps
            .get(&step)
            .and_then(Option::as_ref)
            .is_some_and(Input::is_complete);
        let Some(held) = steps
            .entry(step.clone())
            .or_insert_with(|| Some(input.clone()))
        else {
            return Reply::Done;
        };
        held.absorb(input);
        if held.is_complete() && !was_complete {
            tokio::spawn(self.clone().see_through(step, held.clone()));
        }
        Reply::Held
    }

    /// Runs the step as soon as this relay is the nearest living one, unless another has by then.
    async fn see_through(self: Arc<Self>, step: Step, input: Input) {
        let mut is_backup = false;
        loop {
            let nearest = step.holders(&self.node).await[0];
            if Some(nearest) == self.node.public_key() {
                if is_backup {
                    let _ = self.progress.send(Progress::TookOver);
                }
                self.run(&step, input).await;
                break;
            }
            if is_backup {
                // Asking by handing the input over also serves a nearest relay that never got it.
                let offer = Call::Hold(step.clone(), input.clone());
                if let Ok(Reply::Done) = call(self.node.clone(), nearest, offer).await {
                    break;
                }
            }
            is_backup = true;
            tokio::time::sleep(PATIENCE).await;
        }
        self.steps().insert(step, None);
    }

    async fn run(&self, step: &Step, input: Input) {
        let counts = match input {
            Input::Atoms(mut left) if left.len() > 1 => {
                let right = left.split_off(left.len() / 2);
                tokio::join!(
                    hand_over(&self.node, step.child(0), Input::Atoms(left)),
                    hand_over(&self.node, step.child(1), Input::Atoms(right)),
                );
                return;
            }
            Input::Atoms(atoms) => {
                let _ = self.progress.send(Progress::Mapping {
                    worker: self.number,
                    job: step.job.clone(),
                });
                tokio::time::sleep(MAP_TIME).await;
                reduce(atoms.iter().map(map))
            }
            Input::Halves(halves) => reduce(halves.into_iter().flatten()),
        };
        hand_over(&self.node, step.parent(), step.half(counts)).await;
    }
}
