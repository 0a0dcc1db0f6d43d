//! How soon views follow relays that come and go, and what they cost. All nodes are honest and whole.

use std::time::Duration;

use orthant_node::{Stack, StackConfig};
use orthant_onion::Purpose;
use orthant_routing::Id;

use crate::eclipse::clients::{Network, start_client};
pub use crate::hostile::DEFAULT_NODES;
use crate::hostile::{self, Agent, Tactic};
use crate::{Plot, Progress, Report, Row, Setup, SimError, check, ratio};

const CLIENTS: usize = 60;
/// One relay in this many dies, and as many join.
const TURNOVER: usize = 200;
/// How long the network rests before the clients refresh, and how long that is given.
const RESTING: Duration = Duration::from_secs(120);
const REFRESHING: Duration = Duration::from_secs(10);
/// The share of relays' views, and of clients', that must have followed.
const NEARLY_ALL: f64 = 0.95;
/// The longest run, in minutes.
const LONGEST: u32 = 180;
/// A client that has no circuit after this many steps is given up on.
const STEP: Duration = Duration::from_millis(20);
const MAX_STEPS: usize = 3000;

/// Runs the scenario for at least `minutes`.
pub fn run(setup: Setup, minutes: u32, progress: &mut Progress) -> Result<Report, SimError> {
    hostile::check_arguments(setup, &[0.0])?;
    check("minutes", minutes, 0..=LONGEST)?;
    let (mut network, hostile) = hostile::whole_nodes(setup, 0.0, Tactic::HideHonest, progress);
    let network = &mut network;
    let start = |network: &mut Network| start_client(network, &hostile, None);
    let clients: Vec<usize> = (0..CLIENTS).map(|_| start(network)).collect();
    let row = Row::default().with("client_bytes", bytes_to_first_circuit(network, &clients));
    network.run_for(RESTING);
    // Relays come and go just after the clients' refresh, which is the worst time for them.
    let at_rest = traffic(network, &clients);
    for &client in &clients {
        network.with(client, |agent, env| agent.node.refresh_view_now(env));
    }
    network.run_for(REFRESHING);
    let refresh_bytes = (traffic(network, &clients) - at_rest) as f64 / CLIENTS as f64;
    let saved = clients.iter().filter_map(|&client| network.node(client));
    let saved: Vec<Vec<u8>> = saved.map(|it| it.node.overlay.save_view()).collect();

    let changes = setup.nodes.div_ceil(TURNOVER);
    let relays: Vec<usize> = (0..setup.nodes - changes).collect();
    let dead = network.population().ids()[relays.len()..setup.nodes].to_vec();
    (relays.len()..setup.nodes).for_each(|host| drop(network.kill(host)));
    let new: Vec<Id> = (0..changes).map(|_| start_relay(network, setup)).collect();

    let before = [&relays, &clients].map(|hosts| traffic(network, hosts));
    let mut minute = 0;
    let (mut listed, mut dropped) = ([None; 2], [None; 2]);
    while minute < minutes
        || (minute < LONGEST && listed.iter().chain(&dropped).any(Option::is_none))
    {
        progress.report("following", minute as usize, minutes.max(25) as usize);
        network.run_for(Duration::from_secs(60));
        network.take_events();
        minute += 1;
        for (kind, hosts) in [&relays, &clients].into_iter().enumerate() {
            if held(network, hosts, &new) >= NEARLY_ALL {
                listed[kind].get_or_insert(minute);
            }
            if held(network, hosts, &dead) < 1.0 - NEARLY_ALL {
                dropped[kind].get_or_insert(minute);
            }
        }
    }
    let rate = |hosts: &[usize], before: u64| {
        (traffic(network, hosts) - before) as f64 / f64::from(minute * 60) / hosts.len() as f64
    };
    // What relays send each other is half of what they send and receive.
    let (upkeep, client_upkeep) = (rate(&relays, before[0]) / 2.0, rate(&clients, before[1]));

    let restart = |stored: &Vec<u8>| start_client(network, &hostile, Some(stored));
    let restarted: Vec<usize> = saved.iter().map(restart).collect();
    let row = row
        .with("restart_bytes", bytes_to_first_circuit(network, &restarted))
        .with("relays_list_minutes", listed[0])
        .with("clients_list_minutes", listed[1])
        .with("relays_drop_minutes", dropped[0])
        .with("clients_drop_minutes", dropped[1])
        .with("minutes", minute)
        .with("upkeep_bytes_per_second", upkeep)
        .with("refresh_bytes", refresh_bytes)
        .with("client_bytes_per_second", client_upkeep);
    let plot = Plot {
        x: "minutes",
        panels: &["upkeep_bytes_per_second"],
        series: &[],
    };
    Ok(Report {
        scenario: "view",
        setup,
        rows: vec![row],
        plot,
    })
}

/// What `hosts` have sent and received.
fn traffic(network: &Network, hosts: &[usize]) -> u64 {
    hosts.iter().map(|&host| network.bytes_of(host)).sum()
}

fn start_relay(network: &mut Network, setup: Setup) -> Id {
    let host = network.add_host();
    network.start_relay(host, |env, population, host| {
        let config = StackConfig::for_profile(setup.profile);
        let own = population.relay(host);
        Agent::honest(Stack::new(env, config, population.network(), own))
    });
    network.population().ids()[host]
}

/// The mean share of the views of `hosts` from which one of `relays` can be drawn.
fn held(network: &Network, hosts: &[usize], relays: &[Id]) -> f64 {
    let nodes = hosts.iter().filter_map(|&host| network.node(host));
    let drawable = nodes.flat_map(|agent| agent.node.overlay.view().iter());
    let count = drawable.filter(|it| relays.contains(&it.id())).count();
    ratio(count, hosts.len() * relays.len())
}

/// The mean of what clients that have just started send and receive until they have a circuit.
fn bytes_to_first_circuit(network: &mut Network, clients: &[usize]) -> f64 {
    let mut waiting: Vec<_> = clients.iter().map(|&client| (client, None)).collect();
    let mut bytes = 0;
    for _ in 0..MAX_STEPS {
        network.run_for(STEP);
        waiting.retain_mut(|(client, tunnel)| {
            let is_done = network.with(*client, |Agent { node, .. }, env| {
                if tunnel.is_none() && node.overlay.is_ready() {
                    *tunnel = node.onion.open_tunnel(env.now, Purpose::Overlay).ok();
                    node.settle(env);
                }
                let built = tunnel.filter(|&it| node.onion.circuit_of(it).is_some());
                built.map(|it| node.onion.close_tunnel(it)).is_some()
            });
            bytes += network.bytes_of(*client) * u64::from(is_done == Some(true));
            is_done != Some(true)
        });
        if waiting.is_empty() {
            return bytes as f64 / clients.len() as f64;
        }
    }
    f64::NAN
}
