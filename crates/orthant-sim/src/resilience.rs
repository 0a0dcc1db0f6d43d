//! How many routes outlive the failure of many nodes at once (Olszak §4.6).

use std::cmp::Ordering;
use std::time::Duration;

use orthant_overlay::membership::Recovery;
use orthant_overlay::{Overlay, OverlayConfig, OverlayEvent, SendSpec};
use orthant_routing::{Id, Profile};

use crate::variant::Variant;
use crate::{
    Plot, Population, Progress, Report, Row, Setup, SimError, Simulation, check, check_failed,
    check_list, overlay_relay, ratio,
};

/// The size of the network unless another is asked for.
pub const DEFAULT_NODES: usize = 1000;
/// The largest network.
pub(crate) const MAX_NODES: usize = 200_000;
/// The most entries of all relay views together.
const MAX_VIEW_ENTRIES: usize = 50_000_000;
/// How long relay views are given to fill the secure tables.
const VIEW_TIME: Duration = Duration::from_secs(120);
/// How long a try waits, which is more than the longest route and its acknowledgement take.
pub(crate) const TRY_TIME: Duration = Duration::from_secs(4);
/// The most messages in flight at once, in all and for each live node.
const BATCH: usize = 20_000;
const BATCH_PER_NODE: usize = 20;

/// The arguments of the scenario. There is a row for each combination of the lists.
#[derive(Clone, Debug)]
pub struct Options {
    /// The shares of nodes that fail.
    pub failed: Vec<f64>,
    /// How many routes to nodes, and how many to keys, each row tries.
    pub routes: usize,
    /// How often a message to a node is sent while no acknowledgement comes.
    pub tries: Vec<u8>,
    /// How many recoveries each survivor runs after the failures.
    pub recoveries: Vec<usize>,
    /// The capacity of each relay view. With none, the secure tables hold no peers of their own.
    pub view: usize,
    /// How many recoveries of all tables each node runs before the failures.
    pub warm_up: usize,
    /// How the nodes differ from the profile.
    pub variant: Variant,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            failed: vec![0.0, 0.5, 0.7, 0.8, 0.9],
            routes: 10_000,
            tries: vec![1],
            recoveries: vec![0],
            view: 0,
            warm_up: 0,
            variant: Variant::default(),
        }
    }
}

/// Runs the scenario.
pub fn run(setup: Setup, options: &Options, progress: &mut Progress) -> Result<Report, SimError> {
    check("nodes", setup.nodes, 2..=MAX_NODES)?;
    check_failed(&options.failed, setup.nodes)?;
    check("routes", options.routes, 1..=1_000_000)?;
    check_list("tries", &options.tries, 1..=16)?;
    check_list("recoveries", &options.recoveries, 0..=20)?;
    check("warm-up", options.warm_up, 0..=100)?;
    check(
        "view",
        options.view,
        0..=(MAX_VIEW_ENTRIES / setup.nodes).min(20_000),
    )?;

    let mut rows = vec![Vec::new(); options.failed.len()];
    let mut intact = None;
    for (done, index) in ascending(&options.failed).into_iter().enumerate() {
        let (mut network, peers) = intact.take().unwrap_or_else(|| {
            let network = build_with(setup, options, progress);
            let peers = mean_peers(&network);
            (network, peers)
        });
        progress.report("routing", done, rows.len());
        rows[index] = rows_after_failure(&mut network, options.failed[index], peers, options);
        // Further failures can be added to these, but not to a network that has recovered from them.
        let has_recovered = options.recoveries.iter().any(|&count| count > 0);
        intact = (!has_recovered).then_some((network, peers));
    }
    let plot = Plot {
        x: "failed",
        panels: &["lost", "hops"],
        series: &["tries", "recoveries"],
    };
    Ok(Report {
        scenario: "resilience",
        setup,
        rows: rows.concat(),
        plot,
    })
}

/// Fails a share of the nodes, and gives a row for each number of recoveries and of tries.
fn rows_after_failure(
    network: &mut Simulation<Overlay>,
    failed: f64,
    peers: f64,
    options: &Options,
) -> Vec<Row> {
    let alive = network.population().survivors(failed);
    fail(network, &alive);
    let pairs = network.population().pairs(&alive, options.routes);
    let mut rows = vec![Vec::new(); options.recoveries.len()];
    let mut recovered = 0;
    for index in ascending(&options.recoveries) {
        let recoveries = options.recoveries[index];
        for _ in recovered..recoveries {
            recover_all(network, Recovery::Neighbourhood);
        }
        recovered = recoveries;
        let with_tries = |&tries: &u8| (tries, measure(network, &pairs, tries));
        let measurements: Vec<_> = options.tries.iter().map(with_tries).collect();
        let key_miss = key_miss(network, &pairs, &alive);
        for (tries, measured) in measurements {
            let row = Row::default()
                .with("failed", failed)
                .with("recoveries", recoveries)
                .with("tries", tries)
                .with("lost", measured.lost)
                .with("hops", measured.hops)
                .with("peers", peers)
                .with("key_miss", key_miss)
                .with("latency_ms", measured.latency_ms);
            rows[index].push(row);
        }
    }
    rows.concat()
}

/// The indices of `values`, least value first.
pub(crate) fn ascending<T: PartialOrd>(values: &[T]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..values.len()).collect();
    order.sort_by(|&a, &b| values[a].partial_cmp(&values[b]).unwrap_or(Ordering::Equal));
    order
}

/// A network made by joins, whose nodes keep no relay view and recover only when told to.
pub(crate) fn build(setup: Setup, progress: &mut Progress) -> Simulation<Overlay> {
    build_with(setup, &Options::default(), progress)
}

fn build_with(setup: Setup, options: &Options, progress: &mut Progress) -> Simulation<Overlay> {
    let mut config = OverlayConfig::for_profile(setup.profile);
    config.membership.recovery_interval = None;
    config.view.capacity = options.view;
    options.variant.apply(&mut config.membership);
    let mut network = Simulation::build(
        Population::new(setup.nodes, setup.seed),
        progress,
        overlay_relay(&config),
    );
    if setup.profile == Profile::Thesis {
        // These nodes hear of later ones mostly by recovery, which would have been running all along.
        progress.report("recovering", 0, 1);
        recover_all(&mut network, Recovery::Neighbourhood);
    }
    for done in 0..options.warm_up {
        progress.report("warming up", done, options.warm_up);
        recover_all(&mut network, Recovery::Full);
    }
    if options.view > 0 {
        progress.report("gathering views", 0, 1);
        network.run_for(VIEW_TIME);
    }
    network
}

/// Has every node run one recovery, each at its own moment within a few seconds.
fn recover_all(network: &mut Simulation<Overlay>, kind: Recovery) {
    let hosts: Vec<usize> = network.nodes().map(|(host, _)| host).collect();
    for batch in hosts.chunks(hosts.len().div_ceil(100)) {
        for &host in batch {
            network.with(host, |node, env| {
                node.membership_mut()
                    .map(|membership| membership.recover(env, kind))
            });
        }
        network.run_for(Duration::from_millis(40));
    }
    network.run_for(Duration::from_secs(3));
}

/// Kills all but `alive`, and waits until keepalives have taken the dead out of the tables.
pub(crate) fn fail(network: &mut Simulation<Overlay>, alive: &[bool]) {
    let before = network.nodes().count();
    network.keep_only(alive);
    let membership = network.nodes().find_map(|(_, node)| node.membership());
    if let Some(membership) = membership.filter(|_| network.nodes().count() < before) {
        network.run_for(membership.config().removal_time());
    }
    network.take_events();
}

/// The mean number of distinct peers that a node keeps alive.
pub(crate) fn mean_peers(network: &Simulation<Overlay>) -> f64 {
    let memberships = || network.nodes().filter_map(|(_, node)| node.membership());
    ratio(
        memberships()
            .map(|membership| membership.peers().count())
            .sum(),
        memberships().count(),
    )
}

/// What became of a set of messages to nodes. The means are over those that arrived.
pub(crate) struct Measured {
    pub(crate) lost: f64,
    pub(crate) hops: f64,
    pub(crate) latency_ms: f64,
}

/// Sends a message between each pair.
pub(crate) fn measure(
    network: &mut Simulation<Overlay>,
    pairs: &[(usize, usize)],
    tries: u8,
) -> Measured {
    let ids = network.population().ids();
    let sends: Vec<_> = pairs
        .iter()
        .map(|&(from, to)| (from, to_node(ids[to], tries)))
        .collect();
    let arrivals = deliver(network, &sends);
    let arrived = || {
        arrivals
            .iter()
            .zip(pairs)
            .filter_map(|(arrival, &(_, to))| arrival.filter(|arrival| arrival.host == to))
    };
    let count = arrived().count();
    Measured {
        lost: ratio(pairs.len() - count, pairs.len()),
        hops: ratio(
            arrived().map(|arrival| usize::from(arrival.hops)).sum(),
            count,
        ),
        latency_ms: ratio(
            arrived()
                .map(|arrival| arrival.delay.as_millis() as usize)
                .sum(),
            count,
        ),
    }
}

/// An open message to one node, acknowledged if it may be sent again.
pub(crate) fn to_node(target: Id, tries: u8) -> SendSpec {
    SendSpec {
        exact: true,
        acknowledge: tries > 1,
        tries,
        timeout: TRY_TIME,
        ..SendSpec::new(target, 0)
    }
}

/// The share of messages to random keys that do not end at the nearest live node.
fn key_miss(network: &mut Simulation<Overlay>, pairs: &[(usize, usize)], alive: &[bool]) -> f64 {
    let mut rng = network.population().rng("keys", 0);
    let to_key = |&(from, _): &(usize, usize)| {
        (
            from,
            SendSpec {
                tries: 1,
                ..SendSpec::new(Id::random(&mut rng), 0)
            },
        )
    };
    let sends: Vec<_> = pairs.iter().map(to_key).collect();
    let arrivals = deliver(network, &sends);
    let population = network.population();
    let is_miss = |(arrival, (_, spec)): &(&Option<Arrival>, &(usize, SendSpec))| {
        arrival.is_none_or(|arrival| {
            population.count_nearer(alive, &spec.target, &population.ids()[arrival.host]) > 0
        })
    };
    ratio(
        arrivals.iter().zip(&sends).filter(is_miss).count(),
        sends.len(),
    )
}

#[derive(Clone, Copy)]
struct Arrival {
    host: usize,
    hops: u8,
    delay: Duration,
}

/// Where each message first arrived. A message carries its own number.
fn deliver(network: &mut Simulation<Overlay>, sends: &[(usize, SendSpec)]) -> Vec<Option<Arrival>> {
    let mut arrivals = vec![None; sends.len()];
    let numbered: Vec<_> = sends.iter().enumerate().collect();
    for batch in numbered.chunks(BATCH.min(BATCH_PER_NODE * network.nodes().count())) {
        let start = network.now();
        for &(number, (from, spec)) in batch {
            // A sender that knows no one is refused, and its message counts as lost.
            network.with(*from, |node, env| {
                node.send(env, spec.clone(), numbered_payload(number)).ok()
            });
        }
        network.run_for(TRY_TIME * u32::from(batch[0].1.1.tries));
        for (time, host, event) in network.take_events() {
            if let OverlayEvent::Received(received) = event
                && let Some(slot) =
                    payload_number(&received.payload).and_then(|number| arrivals.get_mut(number))
            {
                slot.get_or_insert(Arrival {
                    host,
                    hops: received.hops.unwrap_or(0),
                    delay: time.since(start),
                });
            }
        }
    }
    arrivals
}

pub(crate) fn numbered_payload(number: usize) -> Vec<u8> {
    (number as u64).to_be_bytes().to_vec()
}

pub(crate) fn payload_number(payload: &[u8]) -> Option<usize> {
    Some(u64::from_be_bytes(payload.try_into().ok()?) as usize)
}
