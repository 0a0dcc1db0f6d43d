//! Clients visit services over Internet-like lines, on whole nodes that send real cells.
//!
//! Processing takes no time here. `docs/performance.md` compares the figures with real processes'.

pub(crate) mod lines;
mod meter;
mod programs;

use std::time::Duration;

use orthant_link::Families;
use orthant_node::{Command, Node, NodeConfig, StackConfig, Target};
use orthant_testkit::nodes::{
    self, Machine, Net, identity, join_all, network, now, sleep, spawn, timeout,
};

use self::meter::Meter;
use self::programs::Visitor;
use crate::names::named_enum;
use crate::{Plot, Progress, Report, Row, Setup, SimError, check, check_len, ratio};

/// The number of relays unless another is asked for.
pub const DEFAULT_NODES: usize = 30;
const SERVICES: usize = 4;
const CLIENTS: usize = 8;
/// The relays that start one by one, and that all others join through.
const FOUNDERS: usize = 4;
/// How long anything may take to get ready.
const START_WITHIN: Duration = Duration::from_secs(120);
/// The pause before the clients start, and before their idle traffic is counted.
const SETTLE: Duration = Duration::from_secs(20);
const IDLE: Duration = Duration::from_secs(40);
/// Each step, with the fields of its median and its 90th percentile, and their units in a second.
const STEPS: [(&str, &str, &str, f64); 7] = [
    ("cold", "cold_s", "cold_s_p90", 1.0),
    ("fresh", "fresh_ms", "fresh_ms_p90", 1e3),
    ("again", "again_ms", "again_ms_p90", 1e3),
    ("rtt", "rtt_ms", "rtt_ms_p90", 1e3),
    ("get_50k", "get_50k_s", "get_50k_s_p90", 1.0),
    ("get_5m", "get_5m_s", "get_5m_s_p90", 1.0),
    ("put_1m", "put_1m_s", "put_1m_s_p90", 1.0),
];

named_enum! {
    /// The lines that hosts have.
    World {
        /// Relays of 3 to 100 Mbit/s, and clients on home lines.
        Mixed = "mixed",
        /// The same with every relay at 40 Mbit/s.
        Even = "even",
        /// As `Mixed`, with clients on slow, lossy lines.
        Mobile = "mobile",
    }
}

/// The arguments of the scenario.
#[derive(Clone, Debug)]
pub struct Options {
    /// The worlds, one row each.
    pub world: Vec<World>,
    /// How many rounds of steps each client makes.
    pub rounds: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            world: vec![World::Mixed],
            rounds: 5,
        }
    }
}

/// Runs the scenario.
pub fn run(setup: Setup, options: &Options, progress: &mut Progress) -> Result<Report, SimError> {
    check("nodes", setup.nodes, FOUNDERS..=2000)?;
    check("rounds", options.rounds, 1..=100)?;
    check_len("world", &options.world)?;
    let mut rows = Vec::new();
    for &world in &options.world {
        progress.report("visiting", rows.len(), options.world.len());
        let visits = visit(setup, world, options.rounds);
        rows.push(nodes::run(setup.seed, Duration::ZERO, visits)?);
    }
    Ok(Report {
        scenario: "visits",
        setup,
        rows,
        plot: Plot {
            x: "rtt_ms",
            panels: &["fresh_ms", "get_5m_s"],
            series: &["world"],
        },
    })
}

async fn visit(setup: Setup, world: World, rounds: usize) -> Result<Row, SimError> {
    let sites = lines::sites(world, setup.nodes, setup.seed);
    let place = |site: &lines::Site| {
        let machine = Machine::new(Families {
            v4: true,
            v6: false,
        });
        machine.host(|host| host.line = site.line);
        machine
    };
    let machines: Vec<Machine> = sites.iter().map(place).collect();
    let (relays, ends) = machines.split_at(setup.nodes);
    network(|network| network.set_delay(move |from, to| sites[from].delay_to(&sites[to])));
    let meter = Meter::on(&ends[SERVICES..]);

    let net = in_time("the relays to join", start_relays(setup, relays)).await?;
    let spawn_client =
        |machine: Machine| machine.spawn(configured(setup, machine.client_config(&net)));
    let hosts: Vec<_> = ends[..SERVICES].iter().copied().map(spawn_client).collect();
    let services = join_all(hosts.iter().map(async |host| {
        let service = host
            .with_timeout(START_WITHIN)
            .serve(&identity(), None)
            .await;
        let service = service
            .map_err(|error| SimError::Failed(format!("a service did not start: {error}")))?;
        let address = service.address;
        spawn(programs::serve(service));
        Ok(address)
    }));
    let services: Vec<Target> = services
        .await
        .into_iter()
        .collect::<Result<_, SimError>>()?;
    sleep(SETTLE).await;

    let arrivals = join_all(
        ends[SERVICES..]
            .iter()
            .enumerate()
            .map(async |(number, &machine)| {
                sleep(Duration::from_millis(500) * number as u32).await;
                let (node, samples) = (spawn_client(machine), Default::default());
                let mut visitor = Visitor {
                    node: node.clone(),
                    samples,
                    payload: 0,
                };
                let first_echo = async {
                    node.call(Command::Ready).await.ok()?;
                    while programs::echo(&node, services[number % SERVICES])
                        .await
                        .is_none()
                    {
                        sleep(Duration::from_millis(50)).await;
                    }
                    Some(())
                };
                visitor.time("cold", first_echo).await;
                visitor
            }),
    );
    let mut visitors = in_time("the clients' first echoes", arrivals).await?;
    sleep(Duration::from_secs(5)).await;

    let (start, before) = (now(), meter.read());
    let failures = join_all(
        visitors
            .iter_mut()
            .enumerate()
            .map(async |(number, visitor)| {
                sleep(Duration::from_secs(number as u64)).await;
                let mut failures = 0;
                for round in 0..rounds {
                    let service = services[(number + round) % SERVICES];
                    failures += usize::from(visitor.round(round, service).await.is_none());
                    sleep(Duration::from_secs(2)).await;
                }
                failures
            }),
    );
    let failures: usize = failures.await.into_iter().sum();
    let (took, busy) = (now().since(start), meter.read().since(&before));
    sleep(SETTLE).await;
    let before = meter.read();
    sleep(IDLE).await;
    let idle = meter.read().since(&before);

    let mut row = Row::default()
        .with("world", world.to_string())
        .with("failed", ratio(failures, CLIENTS * rounds))
        .with("cells", busy.cells)
        .with("seconds", took.as_secs_f64());
    for (step, median, ninetieth, units) in STEPS {
        let samples = || visitors.iter().filter_map(|it| it.samples.get(step));
        let at = |share| units * quantile(samples().flatten().copied(), share);
        row = row.with(median, at(0.5)).with(ninetieth, at(0.9));
    }
    let payload: usize = visitors.iter().map(|it| it.payload).sum();
    let wire: u64 = busy.bytes.iter().sum();
    let each_second = |counts: &[u64]| {
        quantile(counts.iter().map(|&count| count as f64), 0.5) / IDLE.as_secs_f64()
    };
    Ok(row
        .with("wire_per_byte", wire as f64 / payload as f64)
        .with("idle_bytes_per_s", each_second(&idle.bytes))
        .with("idle_packets_per_min", 60.0 * each_second(&idle.packets)))
}

fn configured(setup: Setup, config: NodeConfig) -> NodeConfig {
    let stack = StackConfig::for_profile(setup.profile);
    NodeConfig { stack, ..config }
}

/// Each relay's operator caps it a little under its line.
async fn start_relays(setup: Setup, machines: &[Machine]) -> Net {
    let mut net = Net::unfounded(true);
    for &machine in machines {
        let mut config = configured(setup, machine.relay_config(&net));
        config.links.bandwidth = machine
            .host(|host| host.line.up)
            .map(|up| (up * 0.95) as u64);
        let relay = machine.spawn(config);
        if net.relays.len() < FOUNDERS {
            let _ = relay.call(Command::Ready).await;
            net.bootstrap = relay.node(Node::contacts);
        } else {
            sleep(Duration::from_millis(50)).await;
        }
        net.relays.push(relay);
    }
    join_all(net.relays.iter().map(|relay| relay.call(Command::Ready))).await;
    net
}

async fn in_time<T>(what: &str, work: impl Future<Output = T>) -> Result<T, SimError> {
    let failed = || SimError::Failed(format!("gave up waiting for {what}"));
    timeout(2 * START_WITHIN, work).await.ok_or_else(failed)
}

/// The value that `share` of the samples lie below. NaN, and so null in a row, if there are none.
fn quantile(samples: impl Iterator<Item = f64>, share: f64) -> f64 {
    let mut samples: Vec<f64> = samples.collect();
    samples.sort_by(f64::total_cmp);
    let Some(last) = samples.len().checked_sub(1) else {
        return f64::NAN;
    };
    let place = share * last as f64;
    let (below, above) = (samples[place as usize], samples[place.ceil() as usize]);
    below + (above - below) * place.fract()
}
