//! Replication as Olszak's thesis has it: its settings, and its rounds.

use orthant_overlay::Overlay;
use orthant_routing::Env;

use super::Holder;
use crate::{Acceptance, HOLDERS, Reach, StoreConfig};

impl StoreConfig {
    pub(crate) fn into_thesis(self) -> Self {
        Self {
            reach: Reach::FirstHolder,
            acceptance: Acceptance::Density {
                quantile: 0.5,
                slack: 1.2,
            },
            copies: HOLDERS,
            anonymous_replication: true,
            ..self
        }
    }
}

impl Holder {
    /// One round as the thesis has it: everything is offered to every neighbour.
    pub(crate) fn offer_all(&mut self, env: &mut Env, overlay: &mut Overlay) {
        self.replication.neighbours.clear();
        let around = self.surroundings(overlay);
        for neighbour in self.current_neighbours(overlay) {
            while self.offer_next(env, overlay, &around, &neighbour) {}
        }
    }
}
