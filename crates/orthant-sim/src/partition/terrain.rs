//! Monteiro's network model (§4.1.2): nodes on a unit square, in compact communities.
//!
//! The paper joins nodes less than 0.15 apart, moves a tenth of the edges far away, and takes
//! the shortest path as the latency. In a graph so dense that path is all but straight, so the
//! straight line stands in for it here. Communities come from k-means, not a stochastic block
//! model. The tests hold both short cuts to the paper's model and figures.

use orthant_routing::Random;
use rand::RngExt;

/// The one-way delay across one side of the square, as in the paper's larger network.
const SIDE_MS: f64 = 400.0;
const K_MEANS_ROUNDS: usize = 20;

type Place = [f64; 2];

/// Where the nodes are, and which partition each belongs to.
pub(super) struct Terrain {
    places: Vec<Place>,
    pub(super) labels: Vec<usize>,
}

fn distance(a: Place, b: Place) -> f64 {
    ((a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2)).sqrt()
}

impl Terrain {
    /// There must be at least one partition, and no more than there are nodes.
    pub(super) fn new(nodes: usize, partitions: usize, rng: &mut Random) -> Self {
        let places: Vec<Place> = (0..nodes).map(|_| rng.random()).collect();
        let mut centres = places[..partitions].to_vec();
        let mut labels = vec![0; nodes];
        for _ in 0..K_MEANS_ROUNDS {
            let mut sums = vec![([0.0; 2], 0.0); partitions];
            for (label, &place) in labels.iter_mut().zip(&places) {
                let gap = |&label: &usize| distance(place, centres[label]).to_bits();
                *label = (0..partitions).min_by_key(gap).unwrap_or(0);
                let (sum, count) = &mut sums[*label];
                *sum = [sum[0] + place[0], sum[1] + place[1]];
                *count += 1.0;
            }
            for (centre, (sum, count)) in centres.iter_mut().zip(sums) {
                if count > 0.0 {
                    *centre = sum.map(|total| total / count);
                }
            }
        }
        Self { places, labels }
    }

    pub(super) fn latency_ms(&self, a: usize, b: usize) -> f64 {
        SIDE_MS * distance(self.places[a], self.places[b])
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn round_trips_match_the_papers_table() {
        for (partitions, local_ms, remote_ms) in
            [(3, 276.0, 496.0), (10, 145.0, 450.0), (100, 44.0, 418.0)]
        {
            let terrain = Terrain::new(2000, partitions, &mut Random::seed_from_u64(1));
            for (is_local, published) in [(true, local_ms), (false, remote_ms)] {
                let round_trips: Vec<f64> = (0..200)
                    .flat_map(|a| (200..2000).map(move |b| (a, b)))
                    .filter(|&(a, b)| (terrain.labels[a] == terrain.labels[b]) == is_local)
                    .map(|(a, b)| 2.0 * terrain.latency_ms(a, b))
                    .collect();
                let mean = round_trips.iter().sum::<f64>() / round_trips.len() as f64;
                assert!(
                    (mean / published - 1.0).abs() < 0.1,
                    "{mean} against {published}"
                );
            }
        }
    }

    #[test]
    fn the_papers_shortest_paths_are_all_but_straight() {
        const NODES: usize = 2000;
        let rng = &mut Random::seed_from_u64(1);
        let places = Terrain::new(NODES, 1, rng).places;
        let mut edges = Vec::new();
        for (a, b) in (0..NODES).flat_map(|a| (0..a).map(move |b| (a, b))) {
            if distance(places[a], places[b]) < 0.15 {
                let b = if rng.random_bool(0.1) {
                    rng.random_range(0..NODES)
                } else {
                    b
                };
                edges.extend([(a, b), (b, a)]);
            }
        }
        let mut shortest = vec![f64::INFINITY; NODES];
        shortest[0] = 0.0;
        for &(a, b) in (0..15).flat_map(|_| &edges) {
            shortest[b] = shortest[b].min(shortest[a] + distance(places[a], places[b]));
        }
        let straight: f64 = places.iter().map(|&place| distance(places[0], place)).sum();
        assert!(shortest.iter().sum::<f64>() < 1.01 * straight);
    }
}
