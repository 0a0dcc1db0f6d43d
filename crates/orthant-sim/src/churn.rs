//! Delivery and upkeep while nodes keep dying without a word and new ones keep joining.

use std::time::Duration;

use orthant_overlay::{Overlay, OverlayConfig, OverlayEvent};
use orthant_routing::{Env, Random, Time};
use rand::RngExt;

use crate::resilience::{TRY_TIME, mean_peers, numbered_payload, payload_number, to_node};
use crate::{
    Plot, Population, Progress, Report, Row, Setup, SimError, SimNode, Simulation, check,
    check_list, overlay_relay, ratio,
};

/// The size of the network unless another is asked for.
pub const DEFAULT_NODES: usize = 1000;
/// The most hosts that one row may start, first to last.
const MAX_HOSTS: f64 = 500_000.0;
/// The time over which the test messages are spread.
const SENDING_TIME: Duration = Duration::from_secs(60);

/// The arguments of the scenario.
#[derive(Clone, Debug)]
pub struct Options {
    /// Mean lifetimes in minutes, one row for each.
    pub lifetime: Vec<f64>,
    /// The minutes of churn before the measurements, and again during that of idle traffic.
    pub minutes: u32,
    /// How many messages between live nodes each row sends.
    pub routes: u32,
    /// How often a message is sent while no acknowledgement comes.
    pub tries: u8,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            lifetime: vec![60.0, 10.0],
            minutes: 5,
            routes: 5000,
            tries: 4,
        }
    }
}

/// Runs the scenario.
pub fn run(setup: Setup, options: &Options, progress: &mut Progress) -> Result<Report, SimError> {
    // Every node keeps a view of all the others, so memory grows with the square of this.
    check("nodes", setup.nodes, 2..=10_000)?;
    check("minutes", options.minutes, 1..=1440)?;
    let shortest = (setup.nodes as f64 * f64::from(2 * options.minutes + 2) / MAX_HOSTS).ceil();
    check_list("lifetime", &options.lifetime, shortest..=1_000_000.0)?;
    check("routes", options.routes, 1..=1_000_000)?;
    check("tries", options.tries, 1..=16)?;
    let rows = options
        .lifetime
        .iter()
        .map(|&lifetime| measure(setup, options, lifetime, progress))
        .collect();
    let plot = Plot {
        x: "lifetime",
        panels: &["lost", "idle_bytes_per_s"],
        series: &[],
    };
    Ok(Report {
        scenario: "churn",
        setup,
        rows,
        plot,
    })
}

/// Replaces random relays with new ones, so that lifetimes are exponentially distributed.
pub(crate) struct Churn {
    running: Vec<usize>,
    mean_gap: Duration,
    next_death: Time,
    rng: Random,
}

impl Churn {
    /// Churn among the nodes that run now, with a mean `lifetime` in minutes.
    pub(crate) fn new<N: SimNode>(network: &Simulation<N>, lifetime: f64) -> Self {
        let running: Vec<usize> = network.nodes().map(|(host, _)| host).collect();
        let mean_gap = Duration::from_secs_f64(lifetime * 60.0 / running.len() as f64);
        let mut churn = Self {
            running,
            mean_gap,
            next_death: network.now(),
            rng: network.population().rng("churn", 0),
        };
        churn.plan_death();
        churn
    }

    /// Lets `span` pass, with `make` making the newcomers.
    pub(crate) fn run_for<N: SimNode>(
        &mut self,
        network: &mut Simulation<N>,
        span: Duration,
        mut make: impl FnMut(&mut Env, &Population, usize) -> N,
    ) {
        let end = network.now() + span;
        while self.next_death <= end {
            network.run_until(self.next_death);
            let place = self.rng.random_range(0..self.running.len());
            network.kill(self.running[place]);
            self.running[place] = network.add_host();
            network.start_relay(self.running[place], &mut make);
            self.plan_death();
        }
        network.run_until(end);
    }

    fn plan_death(&mut self) {
        self.next_death += self
            .mean_gap
            .mul_f64(-(1.0 - self.rng.random::<f64>()).ln());
    }
}

/// One row in progress.
struct Churning {
    network: Simulation<Overlay>,
    config: OverlayConfig,
    churn: Churn,
}

impl Churning {
    fn run_for(&mut self, span: Duration) {
        self.churn
            .run_for(&mut self.network, span, overlay_relay(&self.config));
    }

    fn run_minutes(&mut self, minutes: u32, stage: &str, progress: &mut Progress) {
        for minute in 0..minutes {
            progress.report(stage, minute as usize, minutes as usize);
            self.run_for(Duration::from_secs(60));
            self.network.take_events();
        }
    }

    /// The share of messages that never arrive, among those whose two ends live through every try.
    fn lost_share(&mut self, routes: u32, tries: u8) -> f64 {
        let mut pairs = Vec::new();
        let start = self.network.now();
        for number in 0..routes {
            self.run_for((start + SENDING_TIME * number / routes).since(self.network.now()));
            let (Some(from), Some(to)) = (self.network.random_relay(), self.network.random_relay())
            else {
                continue;
            };
            if from != to {
                let spec = to_node(self.network.population().ids()[to], tries);
                self.network.with(from, |node, env| {
                    node.send(env, spec, numbered_payload(pairs.len())).ok()
                });
                pairs.push((from, to));
            }
        }
        self.run_for(TRY_TIME * u32::from(tries));
        let mut arrived = vec![false; pairs.len()];
        for (_, host, event) in self.network.take_events() {
            if let OverlayEvent::Received(received) = event
                && let Some(number) =
                    payload_number(&received.payload).filter(|&number| pairs[number].1 == host)
            {
                arrived[number] = true;
            }
        }
        let alive = self.network.alive();
        let counted = || {
            pairs
                .iter()
                .zip(&arrived)
                .filter(|((from, to), _)| alive[*from] && alive[*to])
        };
        ratio(
            counted().filter(|(_, arrived)| !**arrived).count(),
            counted().count(),
        )
    }
}

fn measure(setup: Setup, options: &Options, lifetime: f64, progress: &mut Progress) -> Row {
    let config = OverlayConfig::for_profile(setup.profile);
    let network = Simulation::build(
        Population::new(setup.nodes, setup.seed),
        progress,
        overlay_relay(&config),
    );
    let mut churning = Churning {
        churn: Churn::new(&network, lifetime),
        network,
        config,
    };
    churning.run_minutes(options.minutes, "churning", progress);
    let before = churning.network.bytes_sent();
    churning.run_minutes(options.minutes, "idling", progress);
    let bytes = (churning.network.bytes_sent() - before) as f64;
    progress.report("routing", 0, 1);
    Row::default()
        .with("lifetime", lifetime)
        .with("lost", churning.lost_share(options.routes, options.tries))
        .with(
            "idle_bytes_per_s",
            bytes / (f64::from(options.minutes) * 60.0 * setup.nodes as f64),
        )
        .with("peers", mean_peers(&churning.network))
}
