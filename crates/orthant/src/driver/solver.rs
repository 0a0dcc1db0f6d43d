//! The task that does the work which others ask for under load, on one thread and off the node's lock.

use std::sync::Arc;

use super::{Driver, blocking};

/// The attempts of one turn. It takes some milliseconds, after which the node may no longer want the work.
const TURN: u64 = 1 << 19;

pub(super) async fn run(driver: Arc<Driver>) {
    loop {
        driver.work.notified().await;
        while let Ok(Some(job)) = driver.access(|state| state.node.next_job(&mut state.env)) {
            match blocking(move || Ok(job.run(TURN))).await {
                Ok(Some(solution)) => {
                    _ = driver.with(|state| state.node.solved(&mut state.env, solution))
                }
                Ok(None) => {}
                Err(_) => return,
            }
        }
    }
}
