//! How a peer's answers, and its round-trip time, decide whether it keeps its slot (Olszak §4.5).

/// The liveness value `L` of equations 4.4 and 4.5, and its thresholds. Each fires on equality.
#[derive(Clone, Copy, Debug)]
pub struct LivenessConfig {
    /// `L` of a peer that has just entered.
    pub initial: f32,
    /// The value that `L` tends to while the peer answers.
    pub max: f32,
    /// The share of `L` that is kept at each update.
    pub retention: f32,
    /// No message is routed to a peer at or below this.
    pub deactivate: f32,
    /// A peer at or below this yields its slot to any candidate.
    pub replace: f32,
    /// A peer at or below this is dropped.
    pub remove: f32,
}

impl LivenessConfig {
    /// The values that §4.5 suggests: one miss deactivates a peer, and five or six remove it.
    pub(crate) const THESIS: Self = Self {
        initial: 1.5,
        max: 2.0,
        retention: 0.5,
        deactivate: 1.0,
        replace: 0.5,
        remove: 0.05,
    };

    /// How many misses in a row remove a peer that had always answered.
    pub fn misses_to_remove(&self) -> u32 {
        (self.remove / self.max).log(self.retention).ceil() as u32
    }

    pub(crate) fn after_answer(&self, liveness: f32) -> f32 {
        liveness * self.retention + (1.0 - self.retention) * self.max
    }

    pub(crate) fn after_miss(&self, liveness: f32) -> f32 {
        liveness * self.retention
    }
}

/// When a candidate takes an occupied slot.
#[derive(Clone, Copy, Debug)]
pub enum Selection {
    /// Only when the sitting peer has stopped answering.
    Liveness,
    /// Also when the candidate is of higher quality, round-trip time included.
    Mixed(MixedSelection),
}

/// The weights of equations 4.6 and 4.7, with round-trip time as the second factor.
#[derive(Clone, Copy, Debug)]
pub struct MixedSelection {
    /// α, the weight of liveness.
    pub liveness_weight: f32,
    /// The exponent of the liveness factor.
    pub liveness_exponent: f32,
    /// β, the quality lost with each second of round-trip time.
    pub round_trip_weight: f32,
}

impl Default for MixedSelection {
    /// A newcomer must be 20 ms faster to unseat a peer that has always answered.
    fn default() -> Self {
        Self {
            liveness_weight: 1.0,
            liveness_exponent: 1.0,
            round_trip_weight: 50.0,
        }
    }
}

impl MixedSelection {
    pub(crate) fn quality(
        &self,
        config: &LivenessConfig,
        liveness: f32,
        round_trip_seconds: f32,
    ) -> f32 {
        let margin = (liveness - config.replace) / config.replace;
        let factor = margin.abs().powf(self.liveness_exponent).copysign(margin);
        self.liveness_weight * factor - self.round_trip_weight * round_trip_seconds
    }
}
