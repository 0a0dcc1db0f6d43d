//! What every scenario is given, and the limits on it.

use std::fmt::Display;
use std::ops::RangeInclusive;

use orthant_routing::Profile;

/// The most values in one list of arguments.
const MAX_LIST: usize = 32;

/// Why a scenario did not run.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SimError {
    /// An argument is absurd. The text names the limit.
    #[error("{0}")]
    BadArgument(String),
    /// The scenario could not be carried through.
    #[error("{0}")]
    Failed(String),
}

/// The arguments that all scenarios share.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// How many relays there are.
    pub nodes: usize,
    /// The seed of every random choice.
    pub seed: u64,
    /// Which variant of the algorithms the nodes run.
    pub profile: Profile,
}

/// Refuses a value of `flag` outside `range`.
pub fn check<T: PartialOrd + Display>(
    flag: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), SimError> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(SimError::BadArgument(format!(
        "--{flag} must be from {} to {}, not {value}",
        range.start(),
        range.end()
    )))
}

/// Refuses a list that is empty or too long.
pub fn check_len<T>(flag: &str, values: &[T]) -> Result<(), SimError> {
    if (1..=MAX_LIST).contains(&values.len()) {
        return Ok(());
    }
    Err(SimError::BadArgument(format!(
        "--{flag} takes from 1 to {MAX_LIST} values, not {}",
        values.len()
    )))
}

/// Refuses a list that is empty, too long, or has a value outside `range`.
pub fn check_list<T: PartialOrd + Display + Copy>(
    flag: &str,
    values: &[T],
    range: RangeInclusive<T>,
) -> Result<(), SimError> {
    check_len(flag, values)?;
    values
        .iter()
        .try_for_each(|&value| check(flag, value, range.clone()))
}

/// Refuses shares of failed nodes that are no shares, or that leave fewer than two of `nodes`.
pub fn check_failed(failed: &[f64], nodes: usize) -> Result<(), SimError> {
    check_list("failed", failed, 0.0..=1.0)?;
    match failed
        .iter()
        .find(|&&share| (share * nodes as f64).round() as usize + 2 > nodes)
    {
        Some(share) => Err(SimError::BadArgument(format!(
            "--failed {share} leaves fewer than 2 of {nodes} nodes alive"
        ))),
        None => Ok(()),
    }
}

type Listener = Box<dyn FnMut(&str, usize, usize)>;

/// Where a scenario says how far it is. The default tells no one.
#[derive(Default)]
pub struct Progress(Option<Listener>);

impl Progress {
    /// Calls `listener` with the name of the stage, the steps done and the steps in all.
    pub fn new(listener: impl FnMut(&str, usize, usize) + 'static) -> Self {
        Self(Some(Box::new(listener)))
    }

    /// Says that `done` of the `total` steps of `stage` are done.
    pub fn report(&mut self, stage: &str, done: usize, total: usize) {
        if let Some(listener) = &mut self.0 {
            listener(stage, done, total);
        }
    }
}
