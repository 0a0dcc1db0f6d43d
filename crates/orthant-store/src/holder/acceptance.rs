//! Whether a relay is among the nearest to a key, judged from what it knows itself.

use orthant_overlay::Overlay;
use orthant_routing::Id;
use orthant_wire::Contact;

use crate::{Acceptance, HOLDERS};

/// How many of the nearest neighbours are taken to be all the live relays that near.
const SURE_NEIGHBOURS: usize = 16;
/// The most view entries that one test looks at.
const MAX_COUNTED: usize = 192;
/// A neighbour is offered keys that it is up to so many times too far down the ranks to hold.
const OFFER_MARGIN: f64 = 3.0;

/// What a relay sees around itself at one moment.
pub(super) struct Surroundings {
    own: Id,
    rule: Acceptance,
    private: bool,
    /// The fourth power of each neighbour's distance, ascending: the volume of a ball that far.
    volumes: Vec<f64>,
}

impl Surroundings {
    pub(super) fn new(overlay: &Overlay, own: Id, rule: Acceptance, private: bool) -> Self {
        let mut volumes: Vec<f64> = neighbours(overlay)
            .iter()
            .map(|neighbour| volume(&own, &neighbour.id()))
            .collect();
        volumes.sort_by(f64::total_cmp);
        Self {
            own,
            rule,
            private,
            volumes,
        }
    }

    /// Whether to take an entry from its writer.
    pub(super) fn accepts_put(&self, overlay: &Overlay, key: &Id) -> bool {
        match self.rule {
            Acceptance::Density { .. } => self.is_among(overlay, key, HOLDERS),
            // Lenient, as the writer may have found nearer relays dead before we do.
            Acceptance::View => {
                let peers = overlay.nearest_known(key, MAX_COUNTED);
                self.count_nearer(key, &peers, 3 * HOLDERS) < 3 * HOLDERS
            }
        }
    }

    /// Whether we are one of the `count` live relays nearest to `key`.
    pub(super) fn is_among(&self, overlay: &Overlay, key: &Id, count: usize) -> bool {
        if self.volumes.len() < count.min(SURE_NEIGHBOURS) {
            return true;
        }
        match self.rule {
            Acceptance::Density { quantile, slack } => {
                let rank = density(&self.volumes, quantile) * volume(&self.own, key);
                rank <= count as f64 * slack.powi(4)
            }
            Acceptance::View => {
                let limit = (count as f64 * self.view_entries_per_relay(overlay)).round() as usize;
                let limit = limit.clamp(1, MAX_COUNTED / 2);
                let listed = overlay.view().nearest(key, 2 * limit);
                self.count_nearer(key, &listed, limit) < limit
            }
        }
    }

    /// Whether `neighbour` might accept `key`, so that an offer is worth its bytes.
    pub(super) fn is_worth_offering(&self, neighbour: &Id, key: &Id, count: usize) -> bool {
        match (self.rule, self.volumes.get(SURE_NEIGHBOURS - 1)) {
            (Acceptance::View, Some(reach)) => {
                let rank = SURE_NEIGHBOURS as f64 * volume(neighbour, key) / reach;
                rank <= count as f64 * OFFER_MARGIN
            }
            _ => true,
        }
    }

    /// A view lists relays that have died and lacks new ones. Around us we know the truth.
    fn view_entries_per_relay(&self, overlay: &Overlay) -> f64 {
        let sure = self.volumes.len().min(SURE_NEIGHBOURS);
        let reach = self.volumes[sure - 1];
        let listed = overlay.view().iter().filter(|contact| {
            contact.id() != self.own && volume(&self.own, &contact.id()) <= reach
        });
        listed.count() as f64 / sure as f64
    }

    /// Counts those of `sorted` that are nearer than we are, one to an IP prefix, up to `cap`.
    fn count_nearer(&self, key: &Id, sorted: &[Contact], cap: usize) -> usize {
        let own = volume(&self.own, key);
        let mut counted: Vec<&Contact> = Vec::new();
        for contact in sorted {
            if counted.len() == cap || volume(&contact.id(), key) >= own {
                break;
            }
            if self.private || !counted.iter().any(|other| other.shares_prefix(contact)) {
                counted.push(contact);
            }
        }
        counted.len()
    }
}

pub(super) fn neighbours(overlay: &Overlay) -> Vec<Contact> {
    let membership = overlay.membership().into_iter();
    membership.flat_map(|it| it.neighbours()).cloned().collect()
}

fn volume(a: &Id, b: &Id) -> f64 {
    a.distance_squared(b).powi(2)
}

/// Relays per unit of volume: Olszak's equations 7.1 to 7.3.
fn density(volumes: &[f64], quantile: f64) -> f64 {
    let used = ((quantile * volumes.len() as f64).round() as usize).max(1);
    let estimates = (1u32..).zip(volumes).take(used);
    let sum: f64 = estimates.map(|(n, volume)| f64::from(n) / volume).sum();
    sum / used as f64
}

#[cfg(test)]
mod tests {
    use super::density;

    #[test]
    fn density_averages_over_the_nearer_neighbours_only() {
        assert_eq!(density(&[2.0, 8.0, 100.0, 200.0], 0.5), (0.5 + 0.25) / 2.0);
        assert_eq!(density(&[2.0, 8.0], 0.01), 0.5);
    }
}
