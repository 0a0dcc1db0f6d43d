//! What hostile relays learn of clients.

use std::time::Duration;

use orthant_onion::{OnionConfig, Purpose, Relays};
use orthant_store::HOLDERS;
use rand::RngExt;
use rand::seq::SliceRandom;

use super::errands::visit;
use super::relays::World;
use super::victim::{Exposure, Target, Victim};
use super::{Tactic, sample};
use crate::{Row, ratio};

const HOUR: Duration = Duration::from_secs(3600);
pub(super) const MONTH: usize = 30 * 24;
/// After an idle hour, a node has this long to mend its spare circuits before its request.
const SETTLE: Duration = Duration::from_secs(10);
/// A host that lacks gateways keeps trying, and a guard that steers it has this long.
const HOSTING: Duration = Duration::from_secs(600);
/// A hostile service is visited this often in its day.
const VISITS: u32 = 96;
/// How many more victims the figures need that look at a single call.
const MORE_FOR_ONE_CALL: usize = 8;

pub(super) fn client<'a>(world: &'a World<'a>, config: OnionConfig, number: usize) -> Victim<'a> {
    let mut client = Victim::new(world, config, "client", number);
    client.owner.build_ahead(client.env.now);
    client
}

/// Sends a request an hour. Gives whether each was answered, and what it gave away.
pub(super) fn hours_of_requests(client: &mut Victim<'_>, hours: usize) -> Vec<(bool, Exposure)> {
    let hour = |hour| {
        if hour > 0 {
            client.run_for(SETTLE);
            client.idle(HOUR);
            client.run_for(SETTLE);
        }
        client.exposure = Exposure::default();
        (
            client.call(Purpose::Overlay, Target::Honest),
            client.exposure,
        )
    };
    (0..hours).map(hour).collect()
}

/// The same for each of `count` new clients.
pub(super) fn requests(
    world: &World<'_>,
    config: OnionConfig,
    count: usize,
    hours: usize,
) -> Vec<Vec<(bool, Exposure)>> {
    sample(count, |number| {
        hours_of_requests(&mut client(world, config, number), hours)
    })
}

/// For each client, the share of its first `hours` requests that pass `test`.
pub(super) fn shares(
    clients: &[Vec<(bool, Exposure)>],
    hours: usize,
    test: fn(&(bool, Exposure)) -> bool,
) -> Vec<f64> {
    let share = |all: &Vec<_>| ratio(all[..hours].iter().filter(|it| test(it)).count(), hours);
    clients.iter().map(share).collect()
}

pub(super) fn is_linked((_, exposure): &(bool, Exposure)) -> bool {
    exposure.linked
}

/// Adds the figures for clients to `row`.
pub(super) fn measure(world: &World<'_>, config: OnionConfig, count: usize, row: Row) -> Row {
    let month = requests(world, config, count, MONTH);
    let crossed = || month.iter().flatten().filter_map(|(_, it)| it.named);
    let first = requests(world, config, count * MORE_FOR_ONE_CALL, 1);
    let first_visit = |number| f64::from(first_visit(world, config, number));
    let guard_found = |number| f64::from(guard_found(world, config, number));
    row.with(
        "sender_named",
        ratio(crossed().filter(|named| *named).count(), crossed().count()),
    )
    .with_mean("linked", shares(&month, MONTH, is_linked))
    .with_mean("linked_first_day", shares(&month, 24, is_linked))
    .with_mean("linked_first_request", shares(&first, 1, is_linked))
    .with_mean("failed", shares(&month, MONTH, |(answered, _)| !answered))
    .with_mean(
        "linked_first_visit",
        sample(count * MORE_FOR_ONE_CALL, first_visit),
    )
    .with_mean("client_guard_found", sample(count / 2, guard_found))
}

/// Whether a new client's guard is hostile, and so is a relay that learns which service it visits.
pub(super) fn first_visit(world: &World<'_>, config: OnionConfig, number: usize) -> bool {
    let mut gateways = Victim::new(world, config, "visited host", number).find_gateways(HOSTING);
    let mut client = client(world, config, number);
    let target = |is_hostile| match is_hostile {
        true => Target::Hostile,
        false => Target::Honest,
    };
    let mut rng = world.population.rng("holders", number);
    gateways.shuffle(&mut rng);
    // Holders are ranked by their proven prefixes, so no choice of keys wins a seat.
    let holder = |_| target(rng.random_bool(world.share));
    let holders: Vec<_> = (0..HOLDERS).map(holder).collect();
    let visits: Vec<_> = (gateways.iter())
        .map(|relay| (visit(relay), target(world.is_hostile(relay))))
        .collect();
    let errand = client.owner.new_errand();
    if client.fetch(errand, &holders) && !visits.is_empty() {
        client.ask(errand, &visits);
    }
    client.exposure.linked
}

/// Whether a day of visits to a hostile service shows it the client's guard.
///
/// The service marks its traffic, so a hostile relay on any of the client's circuits is granted that it
/// knows whose circuit that is.
pub(super) fn guard_found(world: &World<'_>, config: OnionConfig, number: usize) -> bool {
    let mut client = client(world, config, number);
    client.is_hunted = true;
    let target = match world.uses(Tactic::silences_targets) {
        true => Target::Silent,
        false => Target::Honest,
    };
    for _ in 0..VISITS {
        let gateway = world.sample(&mut client.env.rng).expect("there are relays");
        client.call(visit(&gateway), target);
        client.run_for(SETTLE);
        if client.exposure.guard {
            return true;
        }
        client.idle(24 * HOUR / VISITS);
    }
    false
}
