//! Where the hosts of a visit are, and how they are connected. The figures are our own choice.

use std::time::Duration;

use orthant_testkit::Line;
use rand_mt::Mt;

use super::{CLIENTS, SERVICES, World};

/// The lines of thirty relays, in Mbit/s. A network of another size has the same mix.
const RELAY_MBIT: [(f64, usize); 6] = [
    (100.0, 6),
    (50.0, 6),
    (20.0, 8),
    (10.0, 5),
    (5.0, 3),
    (3.0, 2),
];
/// One-way delays in milliseconds between Europe, America and Asia.
const BACKBONE_MS: [[f64; 3]; 3] = [[10.0, 48.0, 110.0], [48.0, 20.0, 85.0], [110.0, 85.0, 30.0]];

/// A host's continent and connection.
#[derive(Clone, Copy)]
pub(super) struct Site {
    region: usize,
    access_ms: f64,
    pub(super) line: Line,
}

impl Site {
    fn new(region: usize, up_mbit: f64, down_mbit: f64, access_ms: f64, loss: f64) -> Self {
        let line = Line {
            up: Some(up_mbit * 125e3),
            down: Some(down_mbit * 125e3),
            loss,
            mtu: None,
        };
        Self {
            region,
            access_ms,
            line,
        }
    }

    pub(super) fn delay_to(&self, other: &Self) -> Duration {
        let millis = BACKBONE_MS[self.region][other.region] + self.access_ms + other.access_ms;
        Duration::from_secs_f64(millis / 1e3)
    }
}

/// Draws as Python's `random` does, so that a seed places the hosts as it does for real processes.
struct Draw(Mt);

impl Draw {
    fn new(seed: u64) -> Self {
        let high = Some((seed >> 32) as u32).filter(|&high| high > 0);
        Self(Mt::new_with_key([seed as u32].into_iter().chain(high)))
    }

    /// Of twenty hosts, thirteen are in Europe, six in America and one in Asia.
    fn region(&mut self) -> usize {
        match self.0.next_u32() >> 27 {
            0..13 => 0,
            13..19 => 1,
            19 => 2,
            _ => self.region(),
        }
    }

    fn between(&mut self, low: f64, high: f64) -> f64 {
        let bits = u64::from(self.0.next_u32() >> 5) << 26 | u64::from(self.0.next_u32() >> 6);
        low + (high - low) * (bits as f64 / (1u64 << 53) as f64)
    }
}

/// The relays, then the services, then the clients.
pub(super) fn sites(world: World, relays: usize, seed: u64) -> Vec<Site> {
    let (mut draw, mut sites) = (Draw::new(seed), Vec::new());
    let mix = mixed_mbit();
    for relay in 0..relays {
        let mbit = match world {
            World::Even => 40.0,
            World::Mixed | World::Mobile => mix[relay * mix.len() / relays],
        };
        sites.push(Site::new(
            draw.region(),
            mbit,
            mbit,
            draw.between(0.5, 5.0),
            0.0,
        ));
    }
    sites.extend((0..SERVICES).map(|_| Site::new(draw.region(), 100.0, 100.0, 2.0, 0.0)));
    sites.extend((0..CLIENTS).map(|_| match world {
        World::Mobile => Site::new(draw.region(), 3.0, 10.0, 30.0, 0.01),
        World::Mixed | World::Even => Site::new(draw.region(), 20.0, 100.0, 6.0, 0.0005),
    }));
    sites
}

/// The line of each relay of the `mixed` world, in Mbit/s.
pub(crate) fn mixed_mbit() -> Vec<f64> {
    let each = |&(mbit, count): &(f64, usize)| vec![mbit; count];
    RELAY_MBIT.iter().flat_map(each).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_places_the_hosts_as_python_would() {
        let sites = sites(World::Mixed, 30, 1);
        let regions: String = sites.iter().map(|site| site.region.to_string()).collect();
        assert_eq!(regions, "001100000000101111010100011011101010010010");
        assert!((sites[29].access_ms - 4.3078883829).abs() < 1e-9);
    }
}
