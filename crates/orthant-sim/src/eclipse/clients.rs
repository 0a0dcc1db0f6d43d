//! What becomes of the views of clients that join a network under attack.

use std::collections::BTreeMap;
use std::time::Duration;

use orthant_node::{Stack, StackConfig, ViewAsRelays};
use orthant_onion::Relays;
use orthant_routing::Profile;
use orthant_wire::Contact;
use rand::seq::index;

use crate::hostile::{self, Agent};
use crate::{Progress, Reach, Row, SimNode, Simulation, marked};

/// How many relays a client's network file names. Fewer than half of them are hostile.
const BOOTSTRAP: usize = 3;
/// The time between the starts of two clients.
const SPACING: Duration = Duration::from_millis(5);
/// How long clients are given to read a view.
const READING: Duration = Duration::from_secs(25);
/// How often each client reads the view again. A real one does so in its first half hour.
const REFRESHES: usize = 2;
/// How many relays each client draws.
const DRAWS: usize = 4000;

type Network = Simulation<Agent<Stack>>;

/// Lets `count` clients join and refresh their views, and adds to `row` what they then hold.
pub(super) fn measure(
    network: &mut Network,
    hostile: &[bool],
    count: usize,
    row: Row,
    progress: &mut Progress,
) -> Row {
    let clients: Vec<usize> = (0..count)
        .map(|done| {
            progress.report("clients joining", done, count);
            network.run_for(SPACING);
            start_client(network, hostile)
        })
        .collect();
    network.run_for(READING);
    for done in 0..REFRESHES {
        progress.report("refreshing", done, REFRESHES);
        for &client in &clients {
            network.with(client, |agent, env| agent.node.refresh_view_now(env));
        }
        network.run_for(READING);
    }
    let shares = clients
        .iter()
        .map(|&client| hostile_draws(network, hostile, client));
    let row = row.with_mean("client_view", shares.collect());
    let relays = marked(&hostile::honest(hostile));
    let row = row.with_mean("marked", sole_holders(network, &clients, &relays));
    // They would go on refreshing while the relays are measured.
    for client in clients {
        network.kill(client);
    }
    row
}

fn start_client(network: &mut Network, hostile: &[bool]) -> usize {
    let client = network.add_host();
    let mut rng = network.population().rng("bootstrap", client);
    let file = std::iter::repeat_with(|| index::sample(&mut rng, hostile.len(), BOOTSTRAP))
        .find(|hosts| 2 * hosts.iter().filter(|&host| hostile[host]).count() < BOOTSTRAP);
    let bootstrap = file.into_iter().flatten();
    let bootstrap = bootstrap.map(|host| network.population().contact(host).clone());
    let bootstrap = bootstrap.collect();
    network.start(client, Reach::BehindNat, |env, population, _| {
        let config = StackConfig::for_profile(Profile::Default);
        Agent::honest(Stack::new(env, config, population.network(), None))
    });
    network.with(client, |agent, env| agent.join(env, bootstrap));
    client
}

/// The share of a client's draws that give a relay whose key the adversary holds.
fn hostile_draws(network: &Network, hostile: &[bool], client: usize) -> f64 {
    let Some(agent) = network.node(client) else {
        return f64::NAN;
    };
    let relays = ViewAsRelays(agent.node.overlay.view());
    let mut rng = network.population().rng("draws", client);
    let draws = std::iter::from_fn(|| relays.sample(&mut rng)).take(DRAWS);
    let honest = draws.filter(|relay| hostile::is_honest(network, hostile, &relay.id()));
    // A client with no view draws nothing honest, and so counts as lost.
    1.0 - honest.count() as f64 / DRAWS as f64
}

/// For each client, 1 if it holds a contact that no other client and none of `relays` does, else 0.
fn sole_holders(network: &Network, clients: &[usize], relays: &[usize]) -> Vec<f64> {
    let contacts_of = |&host: &usize| {
        let node = network.node(host).into_iter();
        node.flat_map(|agent| agent.node.overlay.view().iter())
    };
    // A signature names one contact, and so do its first bytes.
    let name = |contact: &Contact| contact.signature().first_chunk::<16>().copied();
    let mut holders: BTreeMap<_, usize> = BTreeMap::new();
    for contact in clients.iter().chain(relays).flat_map(contacts_of) {
        *holders.entry(name(contact)).or_default() += 1;
    }
    let is_marked = |client| contacts_of(client).any(|contact| holders[&name(contact)] == 1);
    clients.iter().map(is_marked).map(f64::from).collect()
}
