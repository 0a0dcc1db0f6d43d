//! Seats that go by round-trip time too (Olszak §4.5), and tables that are filled by hand.

use super::{Table, Tables};
use crate::neighbourhood::Verdict;
use crate::{Id, LivenessConfig};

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
    fn quality(&self, config: &LivenessConfig, liveness: f32, round_trip_seconds: f32) -> f32 {
        let margin = (liveness - config.replace) / config.replace;
        let factor = margin.abs().powf(self.liveness_exponent).copysign(margin);
        self.liveness_weight * factor - self.round_trip_weight * round_trip_seconds
    }
}

impl<P> Tables<P> {
    /// Puts a peer into `table` with no regard to any rule, as when loading recorded tables.
    pub fn place(&mut self, id: Id, peer: P, table: Table) {
        let Some(index) = self.index_of(&id).or_else(|| self.push(id, peer)) else {
            return;
        };
        if table == Table::Neighbourhood && !self.places[index].is_in(table) {
            self.neighbourhood.apply(id, Verdict::Add);
        }
        self.places[index].flags |= table as u8;
    }

    pub(super) fn outranks(&self, challenger: usize, sitting: usize) -> bool {
        let Selection::Mixed(weights) = self.config.selection else {
            return false;
        };
        let quality = |index: usize| {
            let record = &self.records[index];
            weights.quality(&self.config.liveness, record.liveness, record.round_trip)
        };
        // A quality is NaN while its round-trip time is unmeasured, and then the sitting peer stays.
        quality(challenger) > quality(sitting)
    }
}
