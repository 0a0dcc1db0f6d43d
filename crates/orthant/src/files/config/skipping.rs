//! The settings under `[skipping]`: how many of its best next hops a relay passes over on a retry.

use super::{Config, OutOfRange, within};

impl Config {
    /// Sets `skipping.mean`, the mean of the normal distribution that the number is drawn from.
    pub fn with_skipping_mean(mut self, mean: f64) -> Self {
        self.skipping.mean = mean;
        self
    }

    /// Sets `skipping.deviation`, that distribution's standard deviation.
    pub fn with_skipping_deviation(mut self, deviation: f64) -> Self {
        self.skipping.deviation = deviation;
        self
    }

    /// Sets `skipping.absolute`, by which a negative draw counts by its size instead of as zero.
    pub fn with_skipping_absolute(mut self, absolute: bool) -> Self {
        self.skipping.absolute = absolute;
        self
    }

    /// Sets `skipping.max`. A greater draw skips none.
    pub fn with_skipping_max(mut self, hops: u8) -> Self {
        self.skipping.max = hops;
        self
    }

    /// Sets `skipping.include_exact`, by which the target itself may be passed over.
    pub fn with_skipping_include_exact(mut self, include: bool) -> Self {
        self.skipping.include_exact = include;
        self
    }

    pub(super) fn check_skipping(&self) -> Result<(), OutOfRange> {
        within("skipping.mean", self.skipping.mean, 0.0..=8.0)?;
        within("skipping.deviation", self.skipping.deviation, 0.0..=8.0)?;
        within("skipping.max", self.skipping.max, 0..=31)
    }
}
