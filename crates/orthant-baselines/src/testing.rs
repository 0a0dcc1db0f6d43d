//! Seeded hosts and measurements for the overlays' tests.

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::{Baseline, Hosts, Node, Random};

/// Between two random hosts of a [`Plane`].
pub(crate) const MEAN_LATENCY_MS: f64 = 104.0;

const ROUTES: usize = 2000;
/// The failed nodes are drawn again this many times in a measurement.
const DRAWS: usize = 10;

/// Hosts scattered on a square that takes 200 ms to cross.
pub(crate) struct Plane {
    ids: Vec<u64>,
    latency_ms: Box<dyn Fn(Node, Node) -> f64>,
}

/// Means over random routes between live nodes.
#[derive(Debug)]
pub(crate) struct Measured {
    pub(crate) lost: f64,
    pub(crate) hops: f64,
    pub(crate) latency_ms: f64,
    pub(crate) peers: f64,
}

impl Plane {
    pub(crate) fn new(nodes: usize) -> Self {
        let mut rng = Random::seed_from_u64(nodes as u64);
        let ids = (0..nodes).map(|_| rng.random()).collect();
        let places: Vec<(f64, f64)> = (0..nodes).map(|_| rng.random()).collect();
        let latency_ms = move |a: Node, b: Node| {
            200.0 * (places[a].0 - places[b].0).hypot(places[a].1 - places[b].1)
        };
        Self {
            ids,
            latency_ms: Box::new(latency_ms),
        }
    }

    pub(crate) fn hosts(&self) -> Hosts<'_> {
        Hosts {
            ids: &self.ids,
            latency_ms: &self.latency_ms,
        }
    }

    pub(crate) fn measure<'a>(&self, overlay: &impl Baseline<'a>, failed: f64) -> Measured {
        let nodes = self.ids.len();
        let mut rng = Random::seed_from_u64(7);
        let mut arrived = Vec::new();
        for _ in 0..DRAWS {
            let alive: Vec<bool> = (0..nodes).map(|_| !rng.random_bool(failed)).collect();
            let live: Vec<Node> = (0..nodes).filter(|&node| alive[node]).collect();
            for _ in 0..ROUTES / DRAWS {
                let [from, to] = live.sample_array(&mut rng).expect("two live nodes");
                arrived.extend(overlay.route(from, to, &alive));
            }
        }
        let count = arrived.len() as f64;
        let peers: usize = (0..nodes).map(|node| overlay.peers(node).len()).sum();
        Measured {
            lost: 1.0 - count / ROUTES as f64,
            hops: arrived
                .iter()
                .map(|route| f64::from(route.hops))
                .sum::<f64>()
                / count,
            latency_ms: arrived.iter().map(|route| route.latency_ms).sum::<f64>() / count,
            peers: peers as f64 / nodes as f64,
        }
    }
}

#[track_caller]
pub(crate) fn assert_near(measured: f64, expected: f64, tolerance: f64) {
    assert!(
        (measured - expected).abs() <= tolerance,
        "{measured} is not within {tolerance} of {expected}"
    );
}
