//! Other overlays beside HyCube, with the same IDs, latencies, failures and routes.

mod tally;

use orthant_baselines::{
    Baseline, Can, Chord, Euclidean, Hosts, Hyperbolic, Kademlia, Koorde, OneWayRing, Pastry,
    SkipGraph, Symphony, Tapestry, UrDht, VHash, Xor, Zht,
};
use rand::RngExt;

pub(crate) use self::tally::Tally;
use crate::names::named_enum;
use crate::{
    Plot, Population, Progress, Report, Row, Setup, SimError, check, check_failed, check_len,
    ratio, resilience,
};

/// The size of the network unless another is asked for.
pub const DEFAULT_NODES: usize = 1000;
const MAX_NODES: usize = 100_000;
/// ZHT's tables grow as the square of the network.
const MAX_ZHT_NODES: usize = 30_000;
const MAX_PEERS: usize = 256;
/// CAN and VHash get as many dimensions as HyCube has.
const DIMENSIONS: usize = 4;

named_enum! {
    /// An overlay.
    Geometry {
        /// Orthant's own, run in the simulator.
        HyCube = "hycube",
        /// A one-way ring with fingers.
        Chord = "chord",
        /// XOR buckets and iterative lookups.
        Kademlia = "kademlia",
        /// Prefix routing with a leaf set.
        Pastry = "pastry",
        /// Prefix routing with backup links.
        Tapestry = "tapestry",
        /// Zones of a torus.
        Can = "can",
        /// A small world on a ring.
        Symphony = "symphony",
        /// A de Bruijn graph on a ring.
        Koorde = "koorde",
        /// Everyone knows everyone.
        Zht = "zht",
        /// Rings that halve at each level.
        SkipGraph = "skipgraph",
        /// Voronoi regions in a latency embedding.
        VHash = "vhash",
        /// UrDHT in its usual space, the Euclidean plane.
        UrDht = "urdht",
        /// UrDHT on Chord's ring.
        UrDhtRing = "urdht-ring",
        /// UrDHT under Kademlia's metric.
        UrDhtXor = "urdht-xor",
        /// UrDHT on the Poincaré disc.
        UrDhtHyperbolic = "urdht-hyperbolic",
    }
}

/// The arguments of the scenario.
#[derive(Clone, Debug)]
pub struct Options {
    /// The overlays to run.
    pub geometry: Vec<Geometry>,
    /// The shares of nodes that fail.
    pub failed: Vec<f64>,
    /// How many routes each row tries.
    pub routes: usize,
    /// About how many peers a node has, in every overlay but HyCube and ZHT. With none, each has
    /// its usual parameters.
    pub peers: Option<usize>,
}

impl Default for Options {
    fn default() -> Self {
        let resilience::Options { failed, routes, .. } = resilience::Options::default();
        Self {
            geometry: Geometry::ALL.to_vec(),
            failed,
            routes,
            peers: None,
        }
    }
}

/// Gives a row for each geometry and share of failed nodes.
pub fn run(setup: Setup, options: &Options, progress: &mut Progress) -> Result<Report, SimError> {
    check("nodes", setup.nodes, 2..=MAX_NODES)?;
    if options.geometry.contains(&Geometry::Zht) {
        check("nodes with zht", setup.nodes, 2..=MAX_ZHT_NODES)?;
    }
    check_len("geometry", &options.geometry)?;
    check_failed(&options.failed, setup.nodes)?;
    check("routes", options.routes, 1..=1_000_000)?;
    options
        .peers
        .map_or(Ok(()), |peers| check("peers", peers, 8..=MAX_PEERS))?;

    let population = Population::new(setup.nodes, setup.seed);
    let ids = short_ids(&population);
    let latency_ms = |from, to| population.latency(from, to).as_millis() as f64;
    let bench = Bench {
        population: &population,
        hosts: Hosts {
            ids: &ids,
            latency_ms: &latency_ms,
        },
        options,
    };
    let mut rows = Vec::new();
    for (done, &geometry) in options.geometry.iter().enumerate() {
        progress.report(&geometry.to_string(), done, options.geometry.len());
        let results = match geometry {
            Geometry::HyCube => hycube(setup, options, progress),
            Geometry::Chord => bench.run::<Chord>(),
            Geometry::Kademlia => bench.run::<Kademlia>(),
            Geometry::Pastry => bench.run::<Pastry>(),
            Geometry::Tapestry => bench.run::<Tapestry>(),
            Geometry::Can => bench.run::<Can<DIMENSIONS>>(),
            Geometry::Symphony => bench.run::<Symphony>(),
            Geometry::Koorde => bench.run::<Koorde>(),
            Geometry::Zht => bench.run::<Zht>(),
            Geometry::SkipGraph => bench.run::<SkipGraph>(),
            Geometry::VHash => bench.run::<VHash<DIMENSIONS>>(),
            Geometry::UrDht => bench.run::<UrDht<Euclidean>>(),
            Geometry::UrDhtRing => bench.run::<UrDht<OneWayRing>>(),
            Geometry::UrDhtXor => bench.run::<UrDht<Xor>>(),
            Geometry::UrDhtHyperbolic => bench.run::<UrDht<Hyperbolic>>(),
        };
        rows.extend(options.failed.iter().zip(results).map(|(&failed, result)| {
            Row::default()
                .with("geometry", geometry.to_string())
                .with("failed", failed)
                .with("lost", result.lost)
                .with("hops", result.hops)
                .with("peers", result.peers)
                .with("latency_ms", result.latency_ms)
                .with("messages", result.messages)
        }));
    }
    let plot = Plot {
        x: "failed",
        panels: &["lost", "hops"],
        series: &["geometry"],
    };
    Ok(Report {
        scenario: "compare",
        setup,
        rows,
        plot,
    })
}

/// The first half of each ID, which is ample to tell the nodes of a baseline apart.
pub(crate) fn short_ids(population: &Population) -> Vec<u64> {
    population
        .ids()
        .iter()
        .map(|id| (id.to_u128() >> 64) as u64)
        .collect()
}

/// One overlay at one share of failed nodes.
#[derive(Clone, Copy, Default)]
struct Outcome {
    lost: f64,
    hops: f64,
    peers: f64,
    latency_ms: f64,
    messages: f64,
}

fn hycube(setup: Setup, options: &Options, progress: &mut Progress) -> Vec<Outcome> {
    let mut network = resilience::build(setup, progress);
    let peers = resilience::mean_peers(&network);
    let mut outcomes = vec![Outcome::default(); options.failed.len()];
    for index in resilience::ascending(&options.failed) {
        let alive = network.population().survivors(options.failed[index]);
        resilience::fail(&mut network, &alive);
        let pairs = network.population().pairs(&alive, options.routes);
        let resilience::Measured {
            lost,
            hops,
            latency_ms,
        } = resilience::measure(&mut network, &pairs, 1);
        outcomes[index] = Outcome {
            lost,
            hops,
            peers,
            latency_ms,
            messages: hops,
        };
    }
    outcomes
}

/// What every baseline is run on.
struct Bench<'a> {
    population: &'a Population,
    hosts: Hosts<'a>,
    options: &'a Options,
}

impl<'a> Bench<'a> {
    fn run<B: Baseline<'a>>(&self) -> Vec<Outcome> {
        let Self {
            population,
            hosts,
            options,
        } = *self;
        let overlay = B::build(hosts, options.peers, population.rng("baseline", 0).random());
        let entries = (0..population.len()).map(|node| overlay.peers(node).len());
        let peers = ratio(entries.sum(), population.len());
        let outcome = |&failed: &f64| {
            let alive = population.survivors(failed);
            let mut tally = Tally::default();
            for (from, to) in population.pairs(&alive, options.routes) {
                tally.count(overlay.route(from, to, &alive));
            }
            Outcome {
                lost: tally.lost(),
                hops: tally.hops(),
                peers,
                latency_ms: tally.latency_ms(),
                messages: tally.messages(),
            }
        };
        options.failed.iter().map(outcome).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Profile;

    fn setup(nodes: usize) -> Setup {
        Setup {
            nodes,
            seed: 1,
            profile: Profile::Default,
        }
    }

    fn rows(nodes: usize, geometry: &[Geometry], failed: f64, peers: Option<usize>) -> Vec<Row> {
        let options = Options {
            geometry: geometry.to_vec(),
            failed: vec![failed],
            routes: 200,
            peers,
        };
        run(setup(nodes), &options, &mut Progress::default())
            .unwrap()
            .rows
    }

    #[test]
    fn every_geometry_delivers_in_the_smallest_networks() {
        for (nodes, peers) in [(2, None), (3, Some(8)), (5, Some(MAX_PEERS)), (20, None)] {
            for row in rows(nodes, Geometry::ALL, 0.0, peers) {
                assert_eq!(row.number("lost"), 0.0, "{nodes} nodes: {row:?}");
            }
        }
    }

    #[test]
    fn tables_come_near_the_size_asked_for() {
        let is_sized = |geometry: &Geometry| !matches!(geometry, Geometry::HyCube | Geometry::Zht);
        let sized: Vec<Geometry> = Geometry::ALL.iter().copied().filter(is_sized).collect();
        for row in rows(400, &sized, 0.0, Some(50)) {
            assert!((40.0..60.0).contains(&row.number("peers")), "{row:?}");
        }
    }

    #[test]
    fn hycube_has_the_figures_of_the_resilience_scenario() {
        let options = resilience::Options {
            failed: vec![0.9],
            routes: 200,
            ..Default::default()
        };
        let expected = resilience::run(setup(100), &options, &mut Progress::default()).unwrap();
        let row = &rows(100, &[Geometry::HyCube], 0.9, None)[0];
        for field in ["lost", "hops", "peers", "latency_ms"] {
            assert_eq!(row.number(field), expected.rows[0].number(field), "{field}");
        }
    }
}
