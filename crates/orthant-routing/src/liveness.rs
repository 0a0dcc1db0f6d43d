//! How a peer's answers decide whether it keeps its slot (Olszak §4.5).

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

    pub(crate) fn after_answer(&self, liveness: f32) -> f32 {
        liveness * self.retention + (1.0 - self.retention) * self.max
    }

    pub(crate) fn after_miss(&self, liveness: f32) -> f32 {
        liveness * self.retention
    }
}
