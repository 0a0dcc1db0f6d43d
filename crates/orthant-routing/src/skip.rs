//! Passing over the best next hops at random, so that a resend takes another route (Olszak §8.1).

use std::f64::consts::TAU;

use rand::{Rng, RngExt};

/// How many next hops are passed over: a normal variate, rounded down.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SkipConfig {
    /// The mean of the distribution.
    pub mean: f64,
    /// Its standard deviation.
    pub deviation: f64,
    /// Whether a negative draw counts by its size. Otherwise it skips nothing.
    pub absolute: bool,
    /// A draw above this skips nothing.
    pub max: u8,
    /// Whether the target itself may be passed over.
    pub include_exact: bool,
}

impl Default for SkipConfig {
    fn default() -> Self {
        Self {
            mean: 0.0,
            deviation: 1.0,
            absolute: true,
            max: 4,
            include_exact: false,
        }
    }
}

impl SkipConfig {
    pub(crate) fn draw(&self, rng: &mut impl Rng) -> usize {
        // The Box-Muller transform.
        let radius = (-2.0 * (1.0 - rng.random::<f64>()).ln()).sqrt();
        let variate = self.mean + self.deviation * radius * (TAU * rng.random::<f64>()).cos();
        let count = if self.absolute {
            variate.abs()
        } else {
            variate.max(0.0)
        } as usize;
        if count > usize::from(self.max) {
            0
        } else {
            count
        }
    }
}
