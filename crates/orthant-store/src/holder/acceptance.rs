//! Whether a relay is among the nearest to a key, judged from what it knows itself.

use std::cell::OnceCell;

use orthant_overlay::Overlay;
use orthant_routing::Id;
use orthant_wire::{Contact, IpPrefix};

use crate::{Acceptance, HOLDERS};

/// Out to this many nearest neighbours, the neighbourhood set is taken to hold every live relay.
const SURE_NEIGHBOURS: usize = 16;
/// The most table peers that one test looks at.
const MAX_COUNTED: usize = 192;
/// The most view members read, nearest first. The `n` nearer to a key than we are lie among some `16 n` of them.
const MAX_LISTED: usize = 512;
/// A neighbour is offered a key if its estimated rank for it is within this many times the number of copies.
const OFFER_MARGIN: f64 = 3.0;

/// What a relay sees around itself at one moment.
pub(super) struct Surroundings {
    own: Id,
    rule: Acceptance,
    private: bool,
    /// The fourth power of each neighbour's distance, ascending: the volume of a ball that far.
    volumes: Vec<f64>,
    /// Read from the view once, however many keys an offer names.
    listed: OnceCell<Vec<Contact>>,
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
            listed: OnceCell::new(),
        }
    }

    /// Whether to take an entry from its writer.
    pub(super) fn accepts_put(&self, overlay: &Overlay, key: &Id) -> bool {
        match self.rule {
            Acceptance::Density { .. } => self.is_among(overlay, key, HOLDERS),
            // The limit is three times `HOLDERS`, since the writer may have found nearer relays dead before we do.
            Acceptance::View => {
                let peers = overlay.nearest_known(key, MAX_COUNTED);
                self.are_fewer_nearer(key, &peers, 3 * HOLDERS)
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
                let limit = (count as f64 * self.view_members_per_relay(overlay)).round() as usize;
                let limit = limit.clamp(1, MAX_COUNTED / 2);
                self.are_fewer_nearer(key, self.listed(overlay), limit)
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

    fn listed(&self, overlay: &Overlay) -> &[Contact] {
        (self.listed).get_or_init(|| overlay.view().nearest(&self.own, MAX_LISTED))
    }

    /// View members for each live relay, measured among our neighbours. A view keeps dead relays and lacks new ones.
    fn view_members_per_relay(&self, overlay: &Overlay) -> f64 {
        let sure = self.volumes.len().min(SURE_NEIGHBOURS);
        let reach = self.volumes[sure - 1];
        let listed = self.listed(overlay).iter().map(Contact::id);
        let within = listed.take_while(|id| volume(&self.own, id) <= reach);
        within.filter(|id| *id != self.own).count() as f64 / sure as f64
    }

    /// Whether fewer than `limit` of `relays` are nearer than we are, counting one to an IP prefix.
    fn are_fewer_nearer(&self, key: &Id, relays: &[Contact], limit: usize) -> bool {
        let own = volume(&self.own, key);
        let nearer = relays.iter().filter(|it| volume(&it.id(), key) < own);
        let mut counted: Vec<IpPrefix> = Vec::with_capacity(limit);
        let mut distinct = nearer.filter(|contact| {
            let is_new = self.private || !contact.prefixes().any(|it| counted.contains(&it));
            counted.extend(contact.prefixes().filter(|_| is_new));
            is_new
        });
        distinct.nth(limit - 1).is_none()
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
