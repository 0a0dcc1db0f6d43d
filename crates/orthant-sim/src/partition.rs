//! Flat and partitioned Kademlia, after Monteiro, "A Multi Level DHT Approach Through Hierarchical
//! Naming": how long it takes to fetch content from one's own partition and from another.

mod terrain;
mod workload;

use orthant_baselines::{Hosts, Partitioned};
use rand::RngExt;

use self::terrain::Terrain;
use self::workload::Demand;
use crate::compare::{Tally, short_ids};
use crate::names::named_enum;
use crate::{
    Plot, Population, Progress, Report, Row, Setup, SimError, check, check_failed, check_len,
    check_list, marked, ratio,
};

/// The size of the paper's main experiments.
pub const DEFAULT_NODES: usize = 5000;
const MAX_NODES: usize = 20_000;
const MAX_PARTITIONS: usize = 1000;
/// Five minutes, with a query from each node every ten seconds.
const ROUNDS: usize = 30;

named_enum! {
    /// How the partitions shape the network.
    Scheme {
        /// One Kademlia that ignores them.
        Flat = "flat",
        /// One Kademlia in which IDs and keys start with the partition's label.
        Soft = "soft",
        /// A Kademlia for each, joined by an index service.
        Hard = "hard",
    }
}

named_enum! {
    /// What nodes ask for.
    Workload {
        /// A set share of queries stays in the partition.
        Biased = "biased",
        /// Every item is as likely as any other.
        Uniform = "uniform",
        /// Partitions, and the items in each, are popular by Zipf's law.
        Zipf = "zipf",
    }
}

/// The scenario's own arguments.
#[derive(Clone, Debug)]
pub struct Options {
    /// The schemes to run.
    pub scheme: Vec<Scheme>,
    /// The numbers of partitions.
    pub partitions: Vec<usize>,
    /// The workloads to run.
    pub workload: Vec<Workload>,
    /// The share of a biased workload's queries that are local.
    pub local_share: f64,
    /// The share of nodes that fail once everything is stored.
    pub failed: f64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            scheme: Scheme::ALL.to_vec(),
            partitions: vec![10],
            workload: vec![Workload::Biased],
            local_share: 0.5,
            failed: 0.0,
        }
    }
}

/// Gives a row for each number of partitions, workload and scheme.
pub fn run(setup: Setup, options: &Options, progress: &mut Progress) -> Result<Report, SimError> {
    check("nodes", setup.nodes, 2..=MAX_NODES)?;
    check_len("scheme", &options.scheme)?;
    check_len("workload", &options.workload)?;
    check_list(
        "partitions",
        &options.partitions,
        1..=setup.nodes.min(MAX_PARTITIONS),
    )?;
    check("local-share", options.local_share, 0.0..=1.0)?;
    check_failed(&[options.failed], setup.nodes)?;

    let population = Population::new(setup.nodes, setup.seed);
    let total = options.partitions.len() * options.workload.len() * options.scheme.len();
    let mut rows = Vec::new();
    for &partitions in &options.partitions {
        let terrain = Terrain::new(setup.nodes, partitions, &mut population.rng("terrain", 0));
        for &workload in &options.workload {
            for &scheme in &options.scheme {
                progress.report("querying", rows.len(), total);
                let [local, remote] = measure(&population, &terrain, scheme, workload, options);
                let all = local + remote;
                let row = Row::default()
                    .with("scheme", scheme.to_string())
                    .with("partitions", partitions)
                    .with("workload", workload.to_string())
                    .with("local_ms", local.latency_ms())
                    .with("remote_ms", remote.latency_ms())
                    .with("mean_ms", all.latency_ms())
                    .with("lost", all.lost())
                    .with("local_share", ratio(local.sent(), all.sent()))
                    .with("hops", all.hops())
                    .with("messages", all.messages());
                rows.push(row);
            }
        }
    }
    let plot = Plot {
        x: "partitions",
        panels: &["local_ms", "remote_ms"],
        series: &["scheme", "workload"],
    };
    Ok(Report {
        scenario: "partition",
        setup,
        rows,
        plot,
    })
}

/// Tallies the local and the remote queries, which are the same for every scheme.
fn measure(
    population: &Population,
    terrain: &Terrain,
    scheme: Scheme,
    workload: Workload,
    options: &Options,
) -> [Tally; 2] {
    let scheme = match scheme {
        Scheme::Flat => orthant_baselines::Scheme::Flat,
        Scheme::Soft => orthant_baselines::Scheme::Soft,
        Scheme::Hard => orthant_baselines::Scheme::Hard,
    };
    let (ids, labels) = (short_ids(population), &terrain.labels);
    let hosts = Hosts {
        ids: &ids,
        latency_ms: &|a, b| terrain.latency_ms(a, b),
    };
    let mut network = Partitioned::build(
        hosts,
        labels,
        scheme,
        population.rng("baseline", 0).random(),
    );
    let alive = population.survivors(options.failed);
    let demand = Demand::new(workload, options.local_share, labels, &marked(&alive));
    let mut tallies = [Tally::default(); 2];
    for round in 0..ROUNDS {
        network.next_round(&alive);
        for (from, publisher, item) in demand.round(&mut population.rng("queries", round)) {
            let is_remote = labels[from] != labels[publisher];
            tallies[usize::from(is_remote)].count(network.fetch(from, publisher, item, &alive));
        }
    }
    tallies
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Profile;

    const SETUP: Setup = Setup {
        nodes: 400,
        seed: 1,
        profile: Profile::Default,
    };

    #[test]
    fn partitions_at_least_halve_the_time_of_local_queries() {
        let rows = run(SETUP, &Options::default(), &mut Progress::default())
            .unwrap()
            .rows;
        for partitioned in &rows[1..] {
            assert!(partitioned.number("local_ms") < 0.5 * rows[0].number("local_ms"));
            assert!(partitioned.number("remote_ms") > 2.0 * partitioned.number("local_ms"));
        }
        assert!(rows.iter().all(|row| row.number("lost") < 0.01), "{rows:?}");
    }

    #[test]
    fn more_partitions_than_nodes_are_refused() {
        let options = Options {
            partitions: vec![401],
            ..Options::default()
        };
        let refusal = run(SETUP, &options, &mut Progress::default()).unwrap_err();
        assert_eq!(
            refusal.to_string(),
            "--partitions must be from 1 to 400, not 401"
        );
    }
}
