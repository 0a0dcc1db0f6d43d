//! What colluding relays hold in honest relays' tables and views, and how lookups fare.

use std::collections::BTreeMap;
use std::time::Duration;

use orthant_overlay::membership::{MembershipEvent, QueryOptions};
use orthant_overlay::{Overlay, OverlayEvent};
use orthant_routing::{Profile, Table};
use orthant_wire::Contact;
use rand::seq::IndexedRandom;

use crate::hostile::{self, Agent, Corruptible};
use crate::{Progress, Row, Simulation, marked, ratio};

/// How many honest nodes are flooded with offers and have their secure tables counted.
const VICTIMS: usize = 100;
/// Each round of repeats is filled up to this many offers, so that under the thesis's rule it meets a new secret.
const ROUND: usize = 1000;
/// How long the winners of a flood are given to answer their pings.
const SEATING: Duration = Duration::from_secs(2);
/// How many lookups of each kind are made, and on how many disjoint paths the wary ones run.
const LOOKUPS: usize = 500;
const WARY_BRANCHES: usize = 4;

/// Floods some victims, and adds to `row` what the hostile nodes hold and how lookups fare.
pub(crate) fn measure<N: Corruptible>(
    network: &mut Simulation<Agent<N>>,
    hostile: &[bool],
    profile: Profile,
    repeats: usize,
    row: Row,
    progress: &mut Progress,
) -> Row {
    let honest = marked(&hostile::honest(hostile));
    let mut rng = network.population().rng("victims", 0);
    let victims: Vec<usize> = honest.sample(&mut rng, VICTIMS).copied().collect();
    flood(network, hostile, &victims, repeats, progress);

    let census = Census { network, hostile };
    let views = || census.overlays(&honest).map(Overlay::view);
    let is_relay = |contact: &&Contact| {
        let host = network.host_of(&contact.id());
        host.is_some_and(|host| host < hostile.len())
    };
    let held = views()
        .flat_map(|view| view.iter())
        .filter(is_relay)
        .count();
    let row = row
        .with("regular", census.of_table(&honest, Table::Regular))
        .with("secure", census.of_table(&victims, Table::Secure))
        .with(
            "neighbourhood",
            census.of_table(&honest, Table::Neighbourhood),
        )
        .with(
            "view",
            census.hostile_share(views().flat_map(|view| view.iter())),
        )
        .with("view_coverage", ratio(held, honest.len() * hostile.len()));
    let plain = QueryOptions::lookup(profile);
    let wary = QueryOptions {
        branches: WARY_BRANCHES,
        secure: true,
        ..plain
    };
    row.with("found", found(network, hostile, plain))
        .with("found_wary", found(network, hostile, wary))
}

/// Hands the offers straight to the tables. That is more than the wire allows, where a view takes
/// in each relay once, so what is measured is the scoring rule alone.
fn flood<N: Corruptible>(
    network: &mut Simulation<Agent<N>>,
    hostile: &[bool],
    victims: &[usize],
    repeats: usize,
    progress: &mut Progress,
) {
    let members: Vec<Contact> = marked(hostile)
        .into_iter()
        .map(|host| network.population().contact(host).clone())
        .collect();
    for (done, &victim) in victims.iter().enumerate() {
        progress.report("flooding", done, victims.len());
        network.with(victim, |agent, env| {
            if let Some(membership) = agent.node.overlay_mut().membership_mut() {
                let offers = members
                    .iter()
                    .cycle()
                    .take(repeats * ROUND.max(members.len()));
                offers.for_each(|member| membership.offer_secure(env, member.clone()));
            }
        });
    }
    network.run_for(SEATING);
}

/// The share of lookups from one honest relay for another that find it.
fn found<N: Corruptible>(
    network: &mut Simulation<Agent<N>>,
    hostile: &[bool],
    options: QueryOptions,
) -> f64 {
    let pairs = network
        .population()
        .pairs(&hostile::honest(hostile), LOOKUPS.min(hostile.len()));
    let mut running = BTreeMap::new();
    for &(from, to) in &pairs {
        let target = network.population().ids()[to];
        let query = network.with(from, |agent, env| {
            agent.node.overlay_mut().query(env, target, options)
        });
        running.extend(query.map(|query| ((from, query), target)));
    }
    let mut found = 0;
    while !running.is_empty() {
        network.run_for(Duration::from_millis(500));
        for (_, host, event) in network.take_events() {
            if let Some(OverlayEvent::Membership(MembershipEvent::QueryDone {
                id, nearest, ..
            })) = N::overlay_event(event)
                && let Some(target) = running.remove(&(host, id))
            {
                found += usize::from(nearest.first().is_some_and(|relay| relay.id() == target));
            }
        }
    }
    ratio(found, pairs.len())
}

struct Census<'a, N: Corruptible> {
    network: &'a Simulation<Agent<N>>,
    hostile: &'a [bool],
}

impl<N: Corruptible> Census<'_, N> {
    fn overlays(&self, hosts: &[usize]) -> impl Iterator<Item = &Overlay> {
        hosts
            .iter()
            .filter_map(|&host| Some(self.network.node(host)?.node.overlay()))
    }

    fn of_table(&self, hosts: &[usize], table: Table) -> f64 {
        self.hostile_share(
            self.overlays(hosts)
                .filter_map(Overlay::membership)
                .flat_map(|membership| membership.table(table)),
        )
    }

    fn hostile_share<'c>(&self, entries: impl Iterator<Item = &'c Contact>) -> f64 {
        let (hostile, all) = entries.fold((0, 0), |(hostile, all), contact| {
            let is_honest = hostile::is_honest(self.network, self.hostile, &contact.id());
            (hostile + usize::from(!is_honest), all + 1)
        });
        ratio(hostile, all)
    }
}
