//! The thesis's settings, and the measures that only comparisons with it need.

use crate::metric::steinhaus;
use crate::{DIMENSIONS, HopRule, Id, LivenessConfig, NeighbourChoice, RoutingConfig};

impl RoutingConfig {
    pub(crate) fn into_thesis(self) -> Self {
        Self {
            neighbours: 16,
            neighbour_choice: NeighbourChoice::Orthants,
            rule: HopRule::Reference,
            liveness: LivenessConfig::THESIS,
            prefix_limit: None,
            ..self
        }
    }
}

impl LivenessConfig {
    /// How many misses in a row remove a peer that had always answered.
    pub fn misses_to_remove(&self) -> u32 {
        (self.remove / self.max).log(self.retention).ceil() as u32
    }
}

impl Id {
    /// The distance to `other` under the Steinhaus transform about `point`, 0 to 1 (equation 4.10).
    pub fn steinhaus_distance(&self, other: &Id, point: &Id) -> f64 {
        steinhaus(
            self.distance(other),
            self.distance(point),
            other.distance(point),
        )
    }

    /// Which of the 16 orthants around this ID holds `other`. Dimension 0 is the lowest bit.
    pub fn orthant_of(&self, other: &Id) -> u8 {
        let (from, to) = (self.coordinates(), other.coordinates());
        let offset = self.offset_to(other);
        (0..DIMENSIONS).fold(0, |orthant, axis| {
            // At exactly half way round, the coordinates break the tie, so that only one of the two is ahead.
            let ahead = offset[axis] > 0 || (offset[axis] == i32::MIN && to[axis] < from[axis]);
            orthant | u8::from(ahead) << axis
        })
    }
}
