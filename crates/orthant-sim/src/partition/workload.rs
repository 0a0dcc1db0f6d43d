//! What nodes ask for (Monteiro §4.2.1).

use orthant_baselines::Partitioned;
use orthant_routing::Random;
use rand::RngExt;

use super::Workload;

const ZIPF_EXPONENT: f64 = 1.01;
const ITEMS: usize = Partitioned::ITEMS_PER_NODE;

/// Draws the items of live publishers.
pub(super) struct Demand {
    workload: Workload,
    local_share: f64,
    /// The live nodes in order of label.
    publishers: Vec<usize>,
    /// Where each partition that has live nodes starts in `publishers`, and then the end.
    starts: Vec<usize>,
    /// Running sums of the Zipf weights of ranks 1, 2 and so on.
    zipf: Vec<f64>,
}

impl Demand {
    pub(super) fn new(
        workload: Workload,
        local_share: f64,
        labels: &[usize],
        live: &[usize],
    ) -> Self {
        let mut publishers = live.to_vec();
        publishers.sort_by_key(|&node| labels[node]);
        let mut starts = vec![0];
        for members in publishers.chunk_by(|&a, &b| labels[a] == labels[b]) {
            starts.push(starts[starts.len() - 1] + members.len());
        }
        let zipf = (1..=live.len() * ITEMS).scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-ZIPF_EXPONENT);
            Some(*sum)
        });
        Self {
            workload,
            local_share,
            publishers,
            starts,
            zipf: zipf.collect(),
        }
    }

    /// One query from each live node: who asks, the publisher, and which of its items.
    pub(super) fn round(&self, rng: &mut Random) -> Vec<(usize, usize, usize)> {
        let mut queries = Vec::new();
        for own in self.starts.windows(2) {
            for &from in &self.publishers[own[0]..own[1]] {
                let item = self.draw(own[0] * ITEMS, own[1] * ITEMS, rng);
                queries.push((from, self.publishers[item / ITEMS], item % ITEMS));
            }
        }
        queries
    }

    /// An item, for a node whose partition has the items from `start` up to `end`.
    fn draw(&self, start: usize, end: usize, rng: &mut Random) -> usize {
        let all = self.publishers.len() * ITEMS;
        let remote = all - (end - start);
        match self.workload {
            Workload::Biased if remote == 0 || rng.random_bool(self.local_share) => {
                rng.random_range(start..end)
            }
            Workload::Biased => (end + rng.random_range(0..remote)) % all,
            Workload::Uniform => rng.random_range(0..all),
            Workload::Zipf => {
                let partition = self.zipf_rank(self.starts.len() - 1, rng);
                let (first, last) = (self.starts[partition], self.starts[partition + 1]);
                first * ITEMS + self.zipf_rank((last - first) * ITEMS, rng)
            }
        }
    }

    fn zipf_rank(&self, count: usize, rng: &mut Random) -> usize {
        let drawn = rng.random_range(0.0..self.zipf[count - 1]);
        self.zipf.partition_point(|&sum| sum < drawn)
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    /// Of the queries in ten partitions, the shares that are local and that go to the first one.
    fn shares(workload: Workload) -> [f64; 2] {
        let live: Vec<usize> = (0..5000).collect();
        let labels: Vec<usize> = live.iter().map(|node| node % 10).collect();
        let queries =
            Demand::new(workload, 0.8, &labels, &live).round(&mut Random::seed_from_u64(1));
        let local = queries
            .iter()
            .filter(|(from, to, _)| labels[*from] == labels[*to])
            .count();
        let first = queries.iter().filter(|(_, to, _)| labels[*to] == 0).count();
        [local, first].map(|count| count as f64 / 5000.0)
    }

    #[test]
    fn each_workload_has_its_bias() {
        for (workload, expected) in [
            (Workload::Biased, [0.8, 0.1]),
            (Workload::Uniform, [0.1, 0.1]),
            (Workload::Zipf, [0.1, 0.345]),
        ] {
            for (share, expected) in shares(workload).into_iter().zip(expected) {
                assert!(
                    (share - expected).abs() < 0.02,
                    "{workload}: {share} against {expected}"
                );
            }
        }
    }
}
