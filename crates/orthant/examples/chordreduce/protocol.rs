//! A job as a tree of steps, each living at a key of the overlay.

use std::time::Duration;

use orthant::{Node, PublicKey, Target};
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

use crate::Failure;
use crate::jobs::{Atom, Counts};

/// The relays nearest to a step's key that hold its input. No failure of fewer can lose a step.
const COPIES: usize = 5;
const CALL_TIMEOUT: Duration = Duration::from_secs(3);
pub const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// A place in a job's tree. The root has position 1, and the children of p have 2p and 2p + 1.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Step {
    pub job: String,
    position: u32,
    is_reduce: bool,
}

/// What a step works on.
#[derive(Clone, Serialize, Deserialize)]
pub enum Input {
    /// Atoms to split in two or, if there is only one, to map.
    Atoms(Vec<Atom>),
    /// The counts of two subtrees. Each has its own slot, so none is ever counted twice.
    Halves([Option<Counts>; 2]),
}

#[derive(Serialize, Deserialize)]
pub enum Call {
    Hold(Step, Input),
    Show(Step),
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Held,
    /// The step has been run, and its output is held elsewhere.
    Done,
    Shown(Option<Input>),
}

impl Step {
    pub fn root(job: &str) -> Self {
        Self {
            job: job.to_owned(),
            position: 1,
            is_reduce: false,
        }
    }

    pub fn child(&self, side: u32) -> Self {
        Self {
            position: 2 * self.position + side,
            ..self.clone()
        }
    }

    /// The step that takes this one's counts.
    pub fn parent(&self) -> Self {
        Self {
            job: self.job.clone(),
            position: self.position / 2,
            is_reduce: true,
        }
    }

    /// `counts` as input for the parent.
    pub fn half(&self, counts: Counts) -> Input {
        let mut halves = [None, None];
        halves[self.position as usize % 2] = Some(counts);
        Input::Halves(halves)
    }

    /// The living relays that should hold the step. The first of them runs it.
    pub async fn holders(&self, node: &Node) -> Vec<PublicKey> {
        let key = Target::key(&format!(
            "{}/{}/{}",
            self.job, self.position, self.is_reduce
        ));
        loop {
            match node.search(&key, COPIES).await {
                Ok(holders) => return holders,
                Err(_) => tokio::time::sleep(RETRY_PAUSE).await,
            }
        }
    }
}

impl Input {
    pub fn is_complete(&self) -> bool {
        !matches!(self, Self::Halves([None, _] | [_, None]))
    }

    pub fn absorb(&mut self, other: Self) {
        if let (Self::Halves(slots), Self::Halves(halves)) = (self, other) {
            for (slot, half) in slots.iter_mut().zip(halves) {
                *slot = slot.take().or(half);
            }
        }
    }
}

pub async fn call(node: Node, relay: PublicKey, call: Call) -> Result<Reply, Failure> {
    let request = serde_json::to_vec(&call)?;
    let reply = node
        .with_timeout(CALL_TIMEOUT)
        .request(&Target::node(relay), &request)
        .await?;
    Ok(serde_json::from_slice(&reply)?)
}

/// Returns once every holder of `step` has `input`.
pub async fn hand_over(node: &Node, step: Step, input: Input) {
    loop {
        let holders = step.holders(node).await.into_iter();
        let calls: JoinSet<_> = holders
            .map(|holder| {
                call(
                    node.clone(),
                    holder,
                    Call::Hold(step.clone(), input.clone()),
                )
            })
            .collect();
        if calls.join_all().await.iter().all(Result::is_ok) {
            return;
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

/// Waits for a job's counts. They come to rest above the root, in a step that has no other half.
pub async fn collect(node: &Node, job: &str) -> Counts {
    let step = Step::root(job).parent();
    loop {
        for holder in step.holders(node).await {
            let reply = call(node.clone(), holder, Call::Show(step.clone())).await;
            if let Ok(Reply::Shown(Some(Input::Halves([_, Some(counts)])))) = reply {
                return counts;
            }
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}
