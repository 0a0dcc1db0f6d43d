//! The one core on which a node does the work that others ask for.
//!
//! The hashing is real. Prices and the core's speed are scaled down alike, so that it takes virtual time only.

use std::time::Duration;

use super::handle::ProcessId;
use super::sleep;

/// What the test kit's networks have in place of a real network's 2^25.
pub const WORK_UNIT: u64 = 2048;
/// The attempts that a core makes in a second. It stands for a real one that makes 2^26.
pub const CORE_SPEED: u64 = 2 * WORK_UNIT;
const TURNS_A_SECOND: u32 = 128;

pub(super) async fn solve(process: ProcessId) {
    let next_job = || {
        process.drive(|it| {
            let job = it.node.next_job(&mut it.env);
            it.is_solving = job.is_some();
            job
        })
    };
    while let Ok(Some(job)) = next_job() {
        sleep(Duration::from_secs(1) / TURNS_A_SECOND).await;
        if let Some(solution) = job.run(CORE_SPEED / u64::from(TURNS_A_SECOND)) {
            let _ = process.drive(|it| it.node.solved(&mut it.env, solution));
        }
    }
}
