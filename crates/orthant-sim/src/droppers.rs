//! How many messages get past colluding relays that lie about peers and drop all that they should carry.

use orthant_overlay::{Overlay, OverlayEvent, Privacy, SendSpec};

pub use crate::hostile::DEFAULT_NODES;
use crate::hostile::{self, Agent};
use crate::resilience::{TRY_TIME, numbered_payload, payload_number, to_node};
use crate::{Plot, Progress, Report, Row, Setup, SimError, Simulation, check, check_list, ratio};

/// The most messages that one node has under way, on average.
const MAX_ROUTES_PER_NODE: usize = 100;

/// The arguments of the scenario.
#[derive(Clone, Debug)]
pub struct Options {
    /// The shares of hostile nodes.
    pub hostile: Vec<f64>,
    /// How often a message may be sent.
    pub tries: Vec<u8>,
    /// How many messages go by each kind of route; never more than 100 for each honest node.
    pub routes: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            hostile: vec![0.1, 0.2],
            tries: vec![1, 4, 8],
            routes: 10_000,
        }
    }
}

/// Runs the scenario.
pub fn run(setup: Setup, options: &Options, progress: &mut Progress) -> Result<Report, SimError> {
    hostile::check_arguments(setup, &options.hostile)?;
    check_list("tries", &options.tries, 1..=16)?;
    check("routes", options.routes, 1..=200_000)?;
    let mut rows = Vec::new();
    for &share in &options.hostile {
        let config = hostile::config(setup.profile);
        let (mut network, hostile) =
            hostile::overlays(setup, &config, share, hostile::all_routed, progress);
        progress.report("routing", 0, 1);
        for (tries, [open, anonymous]) in measure(&mut network, &hostile, options) {
            let row = Row::default().with("hostile", share).with("tries", tries);
            rows.push(
                row.with("delivered", open)
                    .with("delivered_anonymous", anonymous),
            );
        }
    }
    let plot = Plot {
        x: "tries",
        panels: &["delivered", "delivered_anonymous"],
        series: &["hostile"],
    };
    Ok(Report {
        scenario: "droppers",
        setup,
        rows,
        plot,
    })
}

/// For each number of tries, the shares that arrive by the open and by the anonymous route.
pub(crate) fn measure(
    network: &mut Simulation<Agent<Overlay>>,
    hostile: &[bool],
    options: &Options,
) -> Vec<(u8, [f64; 2])> {
    let honest = hostile::honest(hostile);
    let most = MAX_ROUTES_PER_NODE * honest.iter().filter(|&&honest| honest).count();
    let pairs = network
        .population()
        .pairs(&honest, options.routes.min(most));
    let needed = tries_needed(
        network,
        &pairs,
        options.tries.iter().copied().max().unwrap_or(1),
    );
    let (open, anonymous) = needed.split_at(pairs.len());
    let within = |tries: u8, needed: &[Option<u8>]| {
        let arrived = needed.iter().flatten().filter(|&&needed| needed <= tries);
        ratio(arrived.count(), needed.len())
    };
    options
        .tries
        .iter()
        .map(|&tries| (tries, [within(tries, open), within(tries, anonymous)]))
        .collect()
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
