//! What becomes of the views of clients that join a network under attack.

use std::collections::BTreeMap;
use std::time::Duration;

use orthant_node::{Stack, StackConfig, ViewAsRelays};
use orthant_onion::Relays;
use orthant_routing::Profile;
use orthant_wire::Contact;
use orthant_wire::view::Tag;
use rand::seq::index;

use crate::hostile::{self, Agent, Manner};
use crate::{Progress, Reach, Row, SimNode, Simulation, marked};

/// How many relays a client's network file names. Fewer than half of them are hostile.
const BOOTSTRAP: usize = 3;
/// The time between the starts of two clients.
const SPACING: Duration = Duration::from_millis(5);
/// How long clients are given for their first view, and for a poll of their sources.
const JOINING: Duration = Duration::from_secs(10);
const POLLING: Duration = Duration::from_secs(5);
/// How often the adversary may void a client's poll, and so have it draw other sources.
const REDRAWS: usize = 2;
/// How many relays each client draws.
const DRAWS: usize = 4000;

pub(crate) type Network = Simulation<Agent<Stack>>;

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
            start_client(network, hostile, None)
        })
        .collect();
    network.run_for(JOINING);
    let relays = marked(&hostile::honest(hostile));
    let draws = |network: &Network| {
        let share = |&client| hostile_draws(network, hostile, client);
        clients.iter().map(share).collect()
    };
    let row = row.with_mean("first_view", draws(network));
    let marked_at_first = sole_holders(network, &clients, &relays);

    if let Some(relay) = network.node(relays[0]) {
        hostile::brief(network, |lies| lies.copy(relay.node.overlay.view()));
    }
    let mut unsettled = clients.clone();
    for done in 0..=REDRAWS {
        progress.report("refreshing", done, REDRAWS + 1);
        refresh(network, hostile, &unsettled);
        let is_void = |client: &usize| {
            let node = network.node(*client);
            node.is_some_and(|agent| !agent.node.overlay.is_view_confirmed())
        };
        unsettled.retain(is_void);
        // A client does this after three void polls, of which the other two would go as this one did.
        for &client in &unsettled {
            network.with(client, |agent, env| agent.node.refresh_view_directly(env));
        }
        network.run_for(POLLING);
    }
    let marked_now = sole_holders(network, &clients, &relays);
    let ever = marked_now.into_iter().zip(marked_at_first);
    let row = row
        .with_mean("client_view", draws(network))
        .with_mean("marked", ever.map(|(now, first)| now.max(first)).collect());
    // They would go on refreshing while the relays are measured.
    for client in clients {
        network.kill(client);
    }
    row
}

/// Has `clients` poll their sources through circuits. The adversary is granted that it knows whose each
/// circuit is, so those that it can sway go in turns in which no two share a hostile source.
fn refresh(network: &mut Network, hostile: &[bool], clients: &[usize]) {
    let mut others = Vec::new();
    let mut turns: Vec<(Vec<usize>, BTreeMap<Tag, usize>)> = Vec::new();
    for &client in clients {
        let node = network.node(client).into_iter();
        let sources = node.flat_map(|agent| agent.node.overlay.view_sources());
        let held = sources.filter(|it| !hostile::is_honest(network, hostile, &it.id()));
        let held: Vec<Tag> = held.map(|source| Tag::of(&source.id())).collect();
        let manner = Manner::best_with(held.len());
        hostile::brief(network, |lies| lies.treat(client, manner));
        if held.len() < Manner::LEAST_TO_SWAY {
            others.push(client);
            continue;
        }
        let is_free = |(_, taken): &(_, BTreeMap<Tag, usize>)| {
            held.iter().all(|tag| !taken.contains_key(tag))
        };
        let turn = turns.iter().position(is_free).unwrap_or(turns.len());
        turns.resize_with(turns.len().max(turn + 1), Default::default);
        turns[turn].0.push(client);
        turns[turn].1.extend(held.iter().map(|&tag| (tag, client)));
    }
    for (clients, expected) in [(others, BTreeMap::new())].into_iter().chain(turns) {
        hostile::brief(network, |lies| lies.expect(expected));
        for &client in &clients {
            network.with(client, |agent, env| agent.node.refresh_view_now(env));
        }
        let is_polling = |network: &Network, client: usize| {
            let node = network.node(client);
            node.is_some_and(|agent| agent.node.overlay.is_refreshing_view())
        };
        while clients.iter().any(|&client| is_polling(network, client)) {
            network.run_for(Duration::from_millis(200));
        }
    }
    hostile::brief(network, |lies| lies.expect(BTreeMap::new()));
}

/// Starts a client on a new host, with the view that an earlier run has `stored` if there is one.
pub(crate) fn start_client(
    network: &mut Network,
    hostile: &[bool],
    stored: Option<&[u8]>,
) -> usize {
    let client = network.add_host();
    let mut rng = network.population().rng("bootstrap", client);
    let file = std::iter::repeat_with(|| index::sample(&mut rng, hostile.len(), BOOTSTRAP))
        .find(|hosts| 2 * hosts.iter().filter(|&host| hostile[host]).count() < BOOTSTRAP);
    let bootstrap = file.into_iter().flatten();
    let bootstrap = bootstrap.map(|host| network.population().contact(host).clone());
    let bootstrap = bootstrap.collect();
    network.start(client, Reach::BehindNat, |env, population, _| {
        let config = StackConfig::for_profile(Profile::Default);
        let mut stack = Stack::new(env, config, population.network(), None);
        if let Some(stored) = stored {
            _ = stack.overlay.restore_view(env, stored);
        }
        Agent::honest(stack)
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
