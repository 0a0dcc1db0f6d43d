//! The anonymous route under observation.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use orthant_overlay::{Overlay, OverlayConfig, Privacy, SendSpec};
use orthant_routing::{Id, Profile};
use orthant_wire::Message;
use orthant_wire::routed::{Forward, RoutedMessage};

use super::guesser::{Guesser, Sighting};
use super::{Adversary, Options, Route, row};
use crate::hostile::{self, Agent, Kills};
use crate::resilience::{TRY_TIME, numbered_payload, payload_number, to_node};
use crate::{Progress, Row, Setup, Simulation, ratio};

/// How often a request is sent against an adversary that kills.
const TRIES: u8 = 4;
/// How many senders repeat their requests, and how often.
const REPEATERS: usize = 200;
const REPEATS: usize = 100;
/// The most requests that are measured for each node, so that none has too many under way.
const MAX_REQUESTS_PER_NODE: usize = 25;

type Network = Simulation<Agent<Overlay>>;

/// A request, and every hop of all its tries: from whom, to whom and what.
struct Journey {
    sender: usize,
    target: usize,
    hops: Vec<(usize, usize, Forward)>,
}

/// One row for each hostile share.
pub(super) fn rows(
    setup: Setup,
    options: &Options,
    adversary: Adversary,
    progress: &mut Progress,
) -> Vec<Row> {
    let config = config(setup.profile, options.fresh_epochs);
    // Passive relays behave as honest ones, so one network serves every share.
    let mut passive = None;
    let mut rows = Vec::new();
    for &share in &options.hostile {
        let mut active = None;
        let (network, tries) = match adversary {
            Adversary::Passive => (
                passive.get_or_insert_with(|| {
                    hostile::overlays(setup, &config, 0.0, |_| false, progress).0
                }),
                1,
            ),
            Adversary::Active => (
                active.insert(hostile::overlays(setup, &config, share, kills(&config), progress).0),
                TRIES,
            ),
        };
        progress.report("routing", rows.len(), options.hostile.len());
        let requests = options.requests.min(MAX_REQUESTS_PER_NODE * setup.nodes);
        rows.push(measure(
            network,
            share,
            requests,
            tries,
            row(share, Route::Anonymous, adversary),
        ));
    }
    rows
}

fn config(profile: Profile, fresh_epochs: bool) -> OverlayConfig {
    let mut config = hostile::config(profile);
    if let Some(walk) = config.routes.walk.as_mut().filter(|_| fresh_epochs) {
        walk.epoch = Duration::ZERO;
    }
    config
}

/// Where there is a walk, no one message can be traced, so all are killed. Where there is none,
/// one that its Steinhaus point does not give away is.
fn kills(config: &OverlayConfig) -> Kills {
    if config.routes.walk.is_some() {
        return |message| matches!(message, Message::Routed(_));
    }
    |message| matches!(message, Message::Routed(RoutedMessage::Forward(forward)) if forward.course.is_none_or(|course| course.state.heuristic))
}

fn measure(network: &mut Network, share: f64, requests: usize, tries: u8, row: Row) -> Row {
    let hostile = hostile::choose(network.population(), share);
    // Half of the requests teach the guesser, and the other half test it.
    let mut pairs = network.population().pairs(
        &hostile::honest(&hostile),
        2 * requests + REPEATERS * REPEATS,
    );
    let repeated = pairs.split_off(2 * requests);
    for run in repeated.chunks(REPEATS).take(hostile.len() / 5) {
        pairs.extend(run.iter().map(|&(_, target)| (run[0].0, target)));
    }
    let journeys = travel(network, &pairs, tries);
    let (lessons, tests, repeated) = (
        &journeys[..requests],
        &journeys[requests..2 * requests],
        &journeys[2 * requests..],
    );

    let ids = network.population().ids();
    let sightings = |journey: &Journey| journey.sightings(ids, &hostile);
    let mut guesser = Guesser::default();
    for journey in lessons {
        sightings(journey)
            .iter()
            .for_each(|sighting| guesser.learn(sighting, &ids[journey.sender]));
    }
    let is_named = |journeys: &[Journey]| {
        guesser.guess(&journeys.iter().flat_map(sightings).collect::<Vec<_>>())
            == Some(ids[journeys[0].sender])
    };
    let crossed = tests
        .iter()
        .filter(|journey| !sightings(journey).is_empty())
        .count();
    let linked = tests.iter().filter(|journey| {
        sightings(journey)
            .iter()
            .any(|sighting| sighting.shows(&ids[journey.sender]))
    });
    let lengths: Vec<usize> = tests.iter().filter_map(Journey::length).collect();
    let runs = repeated.chunks(REPEATS);
    let named_after = |count| {
        ratio(
            runs.clone().filter(|run| is_named(&run[..count])).count(),
            runs.len(),
        )
    };
    row.with(
        "sender_named",
        ratio(
            tests.chunks(1).filter(|journey| is_named(journey)).count(),
            crossed,
        ),
    )
    .with("linked", ratio(linked.count(), tests.len()))
    .with("hops", ratio(lengths.iter().sum(), lengths.len()))
    .with("named_after_1", named_after(1))
    .with("named_after_10", named_after(10))
    .with("named_after_100", named_after(REPEATS))
}

/// Sends a request between each pair, and records what every relay receives of it.
fn travel(network: &mut Network, pairs: &[(usize, usize)], tries: u8) -> Vec<Journey> {
    let journeys = pairs.iter().map(|&(sender, target)| Journey {
        sender,
        target,
        hops: Vec::new(),
    });
    let journeys = Rc::new(RefCell::new(journeys.collect::<Vec<_>>()));
    let record = Rc::clone(&journeys);
    network.set_tap(Some(Box::new(move |_, from, to, message| {
        if let Message::Routed(RoutedMessage::Forward(forward)) = message
            && let Some(number) = payload_number(&forward.payload)
            && let Some(journey) = record.borrow_mut().get_mut(number)
        {
            journey.hops.push((from, to, forward.clone()));
        }
    })));
    for (number, &(from, to)) in pairs.iter().enumerate() {
        let spec = SendSpec {
            privacy: Privacy::Anonymous,
            ..to_node(network.population().ids()[to], tries)
        };
        network.with(from, |agent, env| {
            agent.node.send(env, spec, numbered_payload(number)).ok()
        });
    }
    network.run_for(TRY_TIME * (u32::from(tries) + 1));
    network.set_tap(None);
    network.take_events();
    journeys.take()
}

impl Journey {
    /// What the first hostile relay of each try received. Later ones learn nothing more of the sender.
    fn sightings(&self, ids: &[Id], hostile: &[bool]) -> Vec<Sighting> {
        let mut by_attempt = BTreeMap::new();
        for (from, _, forward) in self.hops.iter().filter(|&&(_, to, _)| hostile[to]) {
            let sighting = Sighting::new(ids[*from], forward);
            by_attempt.entry(sighting.attempt()).or_insert(sighting);
        }
        by_attempt.into_values().collect()
    }

    /// The hops of the try that arrived.
    fn length(&self) -> Option<usize> {
        let (_, _, last) = self.hops.iter().rfind(|&&(_, to, _)| to == self.target)?;
        Some(
            self.hops
                .iter()
                .filter(|(_, _, forward)| forward.heading.attempt == last.heading.attempt)
                .count(),
        )
    }
}
