//! What it takes to find a service whose address is known.

use std::time::Duration;

use orthant_onion::{OnionConfig, Purpose};

use super::errands::TIMEOUT;
use super::relays::World;
use super::sample;
use super::victim::{Exposure, Target, Victim};
use crate::Row;

/// A descriptor is stored for this many periods, each through a circuit of its own.
const PERIODS: usize = 2;
const HOUR: Duration = Duration::from_secs(3600);

/// What is known of each of `count` services after each of `days` days.
///
/// A hostile client marks the service's traffic, so a hostile relay on one of its circuits is granted that
/// it knows whose circuit that is. A host builds all its circuits anew each hour of its first day, and
/// then once a day, which is enough to cross every relay that it has pinned.
pub(super) fn exposures(
    world: &World<'_>,
    config: OnionConfig,
    count: usize,
    days: usize,
) -> Vec<Vec<Exposure>> {
    sample(count, |number| {
        let mut host = Victim::new(world, config, "host", number);
        host.is_hunted = true;
        let day = |day| {
            let rounds = if day == 0 { 24 } else { 1 };
            for _ in 0..rounds {
                if host.exposure.address {
                    break;
                }
                // A host with no gateway has nothing to publish.
                let has_gateway = !host.find_gateways(TIMEOUT).is_empty();
                for _ in 0..PERIODS * usize::from(has_gateway) {
                    host.call(Purpose::Publish, Target::Honest);
                }
                host.idle(24 * HOUR / rounds);
            }
            host.exposure
        };
        (0..days).map(day).collect()
    })
}

/// For each service, 1 if `test` passes what is known after `days` days.
pub(super) fn known(
    services: &[Vec<Exposure>],
    days: usize,
    test: fn(Exposure) -> bool,
) -> Vec<f64> {
    let known = |all: &Vec<Exposure>| f64::from(test(all[days - 1]));
    services.iter().map(known).collect()
}

/// Adds the figures for services to `row`.
pub(super) fn measure(world: &World<'_>, config: OnionConfig, count: usize, row: Row) -> Row {
    let year = exposures(world, config, count / 2, 365);
    row.with_mean("guard_found", known(&year, 30, |it| it.guard))
        .with_mean("guard_found_first_day", known(&year, 1, |it| it.guard))
        .with_mean("service_located", known(&year, 30, |it| it.address))
        .with_mean("service_located_year", known(&year, 365, |it| it.address))
}
