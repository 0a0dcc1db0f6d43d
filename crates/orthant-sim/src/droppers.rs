//! How many messages get past colluding relays that lie about peers and drop all that they should carry.

use std::collections::BTreeMap;

use orthant_overlay::{Overlay, OverlayConfig, OverlayEvent, Privacy, SendSpec};

pub use crate::hostile::DEFAULT_NODES;
use crate::hostile::{self, Agent};
use crate::names::named_enum;
use crate::resilience::{TRY_TIME, numbered_payload, payload_number, to_node};
use crate::{
    Plot, Progress, Report, Row, Setup, SimError, Simulation, check, check_len, check_list, ratio,
};

/// The most messages that one node has under way, on average.
const MAX_ROUTES_PER_NODE: usize = 100;

named_enum! {
    /// The route that a row's `delivered` is for.
    Route {
        /// Relays on the way see the sender.
        Open = "open",
        /// It opens with a random walk.
        Anonymous = "anonymous",
    }
}

/// The arguments of the scenario.
#[derive(Clone, Debug)]
pub struct Options {
    /// The shares of hostile nodes.
    pub hostile: Vec<f64>,
    /// The kinds of route.
    pub route: Vec<Route>,
    /// How often a message may be sent.
    pub tries: Vec<u8>,
    /// How many messages go by each kind of route; never more than 100 for each honest node.
    pub routes: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            hostile: vec![0.1, 0.2],
            route: vec![Route::Open],
            tries: vec![1, 4, 8],
            routes: 10_000,
        }
    }
}

/// Runs the scenario.
pub fn run(setup: Setup, options: &Options, progress: &mut Progress) -> Result<Report, SimError> {
    run_with(setup, &hostile::config(setup.profile), options, progress)
}

fn run_with(
    setup: Setup,
    config: &OverlayConfig,
    options: &Options,
    progress: &mut Progress,
) -> Result<Report, SimError> {
    hostile::check_arguments(setup, &options.hostile)?;
    check_len("route", &options.route)?;
    check_list("tries", &options.tries, 1..=16)?;
    check("routes", options.routes, 1..=200_000)?;
    let mut rows = Vec::new();
    for &share in &options.hostile {
        let (mut network, hostile) =
            hostile::overlays(setup, config, share, hostile::all_routed, progress);
        progress.report("routing", 0, 1);
        let arrivals = measure(&mut network, &hostile, options);
        for &route in &options.route {
            rows.extend(options.tries.iter().map(|&tries| {
                Row::default()
                    .with("hostile", share)
                    .with("route", route.to_string())
                    .with("tries", tries)
                    .with("delivered", arrivals.share(route, tries))
                    .with("delivered_error", arrivals.error(route, tries))
                    .with(
                        "delivered_anonymous",
                        arrivals.share(Route::Anonymous, tries),
                    )
            }));
        }
    }
    let plot = Plot {
        x: "tries",
        panels: &["delivered", "delivered_anonymous"],
        series: &["hostile", "route"],
    };
    Ok(Report {
        scenario: "droppers",
        setup,
        rows,
        plot,
    })
}

/// The try with which each message arrived.
pub(crate) struct Arrivals {
    senders: Vec<usize>,
    open: Vec<Option<u8>>,
    anonymous: Vec<Option<u8>>,
}

impl Arrivals {
    fn within(&self, route: Route, tries: u8) -> impl Iterator<Item = bool> {
        let needed = match route {
            Route::Open => &self.open,
            Route::Anonymous => &self.anonymous,
        };
        (needed.iter()).map(move |needed| needed.is_some_and(|needed| needed <= tries))
    }

    pub(crate) fn share(&self, route: Route, tries: u8) -> f64 {
        let arrived = self.within(route, tries).filter(|&arrived| arrived);
        ratio(arrived.count(), self.senders.len())
    }

    /// Half the 95% interval of the share. A sender's messages share its walks and tables, so they make one sample.
    fn error(&self, route: Route, tries: u8) -> f64 {
        let share = self.share(route, tries);
        let mut deviations: BTreeMap<usize, f64> = BTreeMap::new();
        for (&sender, arrived) in self.senders.iter().zip(self.within(route, tries)) {
            *deviations.entry(sender).or_default() += f64::from(arrived) - share;
        }
        let squares: f64 = deviations.values().map(|it| it * it).sum();
        1.96 * squares.sqrt() / self.senders.len() as f64
    }
}

pub(crate) fn measure(
    network: &mut Simulation<Agent<Overlay>>,
    hostile: &[bool],
    options: &Options,
) -> Arrivals {
    let honest = hostile::honest(hostile);
    let most = MAX_ROUTES_PER_NODE * honest.iter().filter(|&&honest| honest).count();
    let pairs = network
        .population()
        .pairs(&honest, options.routes.min(most));
    let tries = options.tries.iter().copied().max().unwrap_or(1);
    let mut open = tries_needed(network, &pairs, tries);
    Arrivals {
        senders: pairs.iter().map(|&(sender, _)| sender).collect(),
        anonymous: open.split_off(pairs.len()),
        open,
    }
}

/// Sends between each pair by an open route, and again by an anonymous one. Returns the try with
/// which each message arrived, the open ones first.
fn tries_needed(
    network: &mut Simulation<Agent<Overlay>>,
    pairs: &[(usize, usize)],
    tries: u8,
) -> Vec<Option<u8>> {
    let sends = [Privacy::Open, Privacy::Anonymous]
        .into_iter()
        .flat_map(|privacy| pairs.iter().map(move |&pair| (pair, privacy)));
    for (number, ((from, to), privacy)) in sends.enumerate() {
        let spec = SendSpec {
            privacy,
            ..to_node(network.population().ids()[to], tries)
        };
        network.with(from, |agent, env| {
            agent.node.send(env, spec, numbered_payload(number)).ok()
        });
    }
    let mut needed = vec![None; 2 * pairs.len()];
    for _ in 0..tries {
        network.run_for(TRY_TIME);
        for (_, _, event) in network.take_events() {
            if let OverlayEvent::Received(received) = event
                && let Some(needed) =
                    payload_number(&received.payload).and_then(|number| needed.get_mut(number))
            {
                *needed = Some(received.attempt + 1);
            }
        }
    }
    needed
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Profile;

    #[test]
    fn anonymous_messages_get_past_droppers_only_by_shunning_them() {
        let setup = Setup {
            nodes: 200,
            seed: 1,
            profile: Profile::Default,
        };
        let options = Options {
            hostile: vec![0.2],
            route: vec![Route::Anonymous],
            tries: vec![4],
            routes: 2000,
        };
        let [on, off] = [true, false].map(|shuns_droppers| {
            let mut config = hostile::config(setup.profile);
            config.routes.walk.as_mut().unwrap().shuns_droppers = shuns_droppers;
            let report = run_with(setup, &config, &options, &mut Progress::default());
            report.unwrap().rows[0].number("delivered")
        });
        assert!(on >= 0.9 && off < 0.85, "{on} {off}");
    }
}
