//! What it takes to find a service whose address is known, or to censor it.

use orthant_onion::OnionConfig;
use orthant_onion::descriptor::{self, REPLICAS};
use orthant_routing::{Env, Id, Random};
use orthant_store::{HOLDERS, OwnedAddress};

use super::Adversary;
use super::circuits::{MONTH, Tactic, World};
use crate::{Row, ratio};

/// A publication takes a circuit for each replica of two periods, and comes every 45 minutes on
/// average. A gateway is replaced about every 7 hours.
const CIRCUITS_AN_HOUR: usize = (2 * REPLICAS * 60).div_ceil(45);
/// How many addresses are censored.
const ADDRESSES: usize = 101;
/// The search for one address's IDs is cut off at this many for each relay, far above the median.
const MAX_IDS_PER_RELAY: usize = 20 * HOLDERS;

/// The hours in which hostile relays first learned these of a service.
#[derive(Default)]
struct Exposure {
    guard: Option<usize>,
    address: Option<usize>,
}

/// Adds the figures for services to `row`.
pub(super) fn measure(world: &World, adversary: Adversary, row: Row) -> Row {
    let tactic = match adversary {
        Adversary::Passive => Tactic::Watch,
        Adversary::Active => Tactic::Patient,
    };
    let pinned = exposures(world, OnionConfig::default(), tactic, MONTH);
    let unpinned = exposures(
        world,
        OnionConfig {
            pin_second_hops: false,
            ..OnionConfig::default()
        },
        tactic,
        24,
    );
    let found_within = |services: &[Exposure], hours| {
        let found = services
            .iter()
            .filter_map(|service| service.guard)
            .filter(|&hour| hour < hours);
        ratio(found.count(), services.len())
    };
    let located = pinned.iter().filter_map(|service| service.address).count();
    let row = row
        .with("guard_found", found_within(&pinned, MONTH))
        .with("guard_found_first_day", found_within(&pinned, 24))
        .with(
            "guard_found_first_day_unpinned",
            found_within(&unpinned, 24),
        )
        .with("service_located", ratio(located, pinned.len()));
    if adversary == Adversary::Passive {
        return row;
    }
    let costs: Vec<Cost> = (0..ADDRESSES).map(|index| censor(world, index)).collect();
    let median = |part: fn(&Cost) -> usize| {
        let mut values: Vec<usize> = costs.iter().map(part).collect();
        *values.select_nth_unstable(ADDRESSES / 2).1
    };
    row.with("censor_relays", median(|cost| cost.relays))
        .with("censor_prefixes", median(|cost| cost.prefixes))
        .with("censor_ids_tried", median(|cost| cost.ids_tried))
}

/// Lets every honest node host a service for some hours.
///
/// A hostile client marks the service's traffic by its timing. So any hostile relay on one of its
/// circuits is granted that it knows whose circuit that is, and the relay before it.
fn exposures(world: &World, config: OnionConfig, tactic: Tactic, hours: usize) -> Vec<Exposure> {
    let hosts = world.owners(config).map(|mut host| {
        let mut exposure = Exposure::default();
        for hour in 0..hours {
            for _ in 0..CIRCUITS_AN_HOUR {
                host.get_through(tactic, true, |[guard, second, _]| {
                    exposure.guard = exposure.guard.or((guard || second).then_some(hour));
                    exposure.address = exposure.address.or(guard.then_some(hour));
                });
            }
            if exposure.address.is_some() {
                break;
            }
            host.wait_an_hour(tactic);
        }
        exposure
    });
    hosts.collect()
}

/// What hiding one period's descriptor takes.
struct Cost {
    /// New relays, each with a key of its own.
    relays: usize,
    /// One key's holders must differ in IP prefix, but the replicas can share them.
    prefixes: usize,
    /// IDs drawn to find those relays' keys. Each costs one solution of the puzzle.
    ids_tried: usize,
}

/// A reader believes that a record is missing only if every holder says so. So the censor needs all
/// the seats at each replica: IDs nearer to its key than any honest relay's.
fn censor(world: &World, index: usize) -> Cost {
    let mut rng: Random = world.population.rng("censor", index);
    let service = orthant_crypto::Identity::generate(&mut rng).public();
    let labels = descriptor::labels_to_read(&service, Env::SEEDED_UNIX_TIME);
    let keys = labels
        .iter()
        .filter_map(|label| OwnedAddress::new(&service, label).ok())
        .map(|address| address.query().location.key);
    let ids = world.population.ids();
    let seats_to_take = |key: Id| {
        let honest = world
            .honest
            .iter()
            .map(|&(host, _)| ids[host].distance_squared(&key));
        let nearest_honest = honest.fold(f64::INFINITY, f64::min);
        let takes_seat = move |id: &Id| id.distance_squared(&key) < nearest_honest;
        (
            takes_seat,
            HOLDERS.saturating_sub(world.hostile.iter().filter(|id| takes_seat(id)).count()),
        )
    };
    let mut replicas: Vec<_> = keys.map(seats_to_take).collect();
    let seats = replicas.iter().map(|&(_, seats)| seats);
    let mut cost = Cost {
        relays: seats.clone().sum(),
        prefixes: seats.max().unwrap_or(0),
        ids_tried: 0,
    };
    while replicas.iter().any(|&(_, seats)| seats > 0)
        && cost.ids_tried < MAX_IDS_PER_RELAY * ids.len()
    {
        let id = Id::random(&mut rng);
        cost.ids_tried += 1;
        for (takes_seat, seats) in &mut replicas {
            *seats = seats.saturating_sub(takes_seat(&id).into());
        }
    }
    cost
}
