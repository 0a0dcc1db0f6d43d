//! Honest calls while a flooder with some cores attacks a service, the stores or a relay, on whole nodes.
//!
//! Only proof of work takes processor time here. The flooder's lines are short and have no limit.

mod relay;
mod rig;
mod service;
mod store;

use std::rc::Rc;
use std::time::Duration;

use orthant_link::Families;
use orthant_node::Result;
use orthant_testkit::nodes::{
    self, Handle, Listener, Machine, Net, join_all, network, now, sleep, spawn,
};

use self::rig::{Rig, Tactic};
use crate::names::named_enum;
use crate::report::share_error;
use crate::{Plot, Progress, Report, Row, Setup, SimError, check, check_len, ratio};

/// The relays of the network in which a service is flooded. The other floods set their own number.
pub const DEFAULT_NODES: usize = 10;
const CLIENTS: usize = 40;
/// Under each tactic a client makes this many calls, each in a slot of its own.
const CALLS: u32 = 3;
const SLOT: Duration = Duration::from_secs(10);
/// One way, between honest hosts.
const LATENCY: Duration = Duration::from_millis(25);
/// How often the flooder acts.
const TICK: Duration = Duration::from_millis(10);

named_enum! {
    /// What is flooded.
    Target {
        /// A service's gateways and its table of sessions.
        Service = "service",
        /// The quotas and gates of every holder of a record.
        Store = "store",
        /// The handshakes and the table of a relay that every circuit crosses.
        Relay = "relay",
    }
}

/// The arguments of the scenario.
#[derive(Clone, Debug)]
pub struct Options {
    /// The targets, one row each.
    pub target: Vec<Target>,
    /// The flooder's cores. Each honest client has one.
    pub cores: usize,
    /// Sets every price too high to pay, which leaves the limits alone to defend.
    pub undefended: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            target: Target::ALL.to_vec(),
            cores: 16,
            undefended: false,
        }
    }
}

/// Runs the scenario.
pub fn run(setup: Setup, options: &Options, progress: &mut Progress) -> Result<Report, SimError> {
    check("nodes", setup.nodes, 5..=200)?;
    check("cores", options.cores, 1..=256)?;
    check_len("target", &options.target)?;
    let mut rows = Vec::new();
    for &target in &options.target {
        progress.report("flooding", rows.len(), options.target.len());
        let flood = flood(setup.nodes, target, options.clone());
        let failed = |error| SimError::Failed(format!("the network did not start: {error}"));
        rows.push(nodes::run(setup.seed, LATENCY, flood).map_err(failed)?);
    }
    Ok(Report {
        scenario: "flood",
        setup,
        rows,
        plot: Plot {
            x: "cores",
            panels: &["served", "wait_s"],
            series: &["target"],
        },
    })
}

/// The network, its honest clients and the flooder's cores.
struct Stage {
    net: Net,
    clients: Vec<Handle>,
    rig: Rc<Rig>,
}

async fn flood(nodes: usize, target: Target, options: Options) -> Result<Row> {
    let mut net = Net::unfounded(false);
    if options.undefended {
        net.params = net.params.with_work_unit(u64::MAX);
    }
    let relays = match target {
        Target::Service => nodes,
        Target::Store => store::RELAYS,
        Target::Relay => relay::RELAYS,
    };
    for _ in 0..relays {
        let machine = machine();
        echo(net.add(machine, machine.relay_config(&net)).await.listen());
    }
    sleep(SLOT).await;
    let client = |machine: Machine| {
        let mut config = machine.client_config(&net);
        // A circuit that was paid for ahead would hide the wait.
        config.stack.onion.spares *= usize::from(target != Target::Relay);
        machine.start(config)
    };
    let clients = join_all((0..CLIENTS).map(|_| client(machine()))).await;
    let clients = clients.into_iter().collect::<Result<_>>()?;
    let rig = Rc::new(Rig::new(options.cores));
    let stage = Stage { net, clients, rig };
    let outcomes = match target {
        Target::Service => service::flood(&stage).await?,
        Target::Store => store::flood(&stage).await,
        Target::Relay => relay::flood(&stage).await,
    };
    let calls = CLIENTS * CALLS as usize;
    let fewest = outcomes.iter().map(Vec::len).min().unwrap_or(0);
    let wait_at = |share: f64| {
        let at = |waits: &Vec<f64>| waits.get((share * waits.len() as f64) as usize).copied();
        outcomes.iter().filter_map(at).fold(f64::NAN, f64::max)
    };
    Ok(Row::default()
        .with("target", target.to_string())
        .with("cores", options.cores)
        .with("served", ratio(fewest, calls))
        .with("served_error", share_error(fewest, calls))
        .with("wait_s", wait_at(0.5))
        .with("wait_p95_s", wait_at(0.95)))
}

impl Stage {
    /// Puts the hosts that are made from now on next to all others.
    fn enter_flooder(&self) {
        network(|network| {
            let first = network.hosts.len();
            network.set_delay(move |from, to| match from.max(to) >= first {
                true => Duration::from_millis(1),
                false => LATENCY,
            })
        });
    }

    /// For each tactic, the seconds that the calls which succeeded took, in rising order.
    async fn measure(
        &self,
        tactics: &[Tactic],
        call: impl AsyncFn(Handle) -> Result<()>,
    ) -> Vec<Vec<f64>> {
        let mut outcomes = Vec::new();
        for (&tactic, round) in tactics.iter().zip(0..) {
            self.rig.set_tactic(tactic);
            sleep(2 * SLOT).await;
            let client_waits = self.clients.iter().zip(0..).map(async |(client, number)| {
                sleep(SLOT * number / CLIENTS as u32).await;
                let mut waits = Vec::new();
                for slot in 0..CALLS as u8 {
                    let start = now();
                    let served = call(client.with_isolation([round, slot])).await;
                    waits.extend(served.ok().map(|()| now().since(start).as_secs_f64()));
                    sleep((start + SLOT).since(now())).await;
                }
                waits
            });
            let mut waits = join_all(client_waits).await.concat();
            waits.sort_by(f64::total_cmp);
            outcomes.push(waits);
        }
        outcomes
    }
}

fn machine() -> Machine {
    Machine::new(Families {
        v4: true,
        v6: false,
    })
}

/// Answers each stream with what it brought, and keeps it open until then.
fn echo(listener: Listener) {
    spawn(async move {
        while let Some(stream) = listener.accept().await {
            spawn(async move {
                if let Ok(request) = stream.read_to_end().await {
                    let _ = stream.write_all(&request).await.and(stream.finish());
                }
            });
        }
    });
}
