//! The anonymous route under observation.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use orthant_overlay::{Overlay, OverlayConfig, Privacy, SendSpec};
use orthant_routing::{Env, Id, Profile};
use orthant_wire::routed::{Forward, Heading, Kind, RoutedMessage};
use orthant_wire::{ClientId, Message, Peer};

use super::guesser::{Guesser, Sighting};
use super::{Adversary, Options, Route, row};
use crate::hostile::{self, Agent, Kills};
use crate::resilience::{TRY_TIME, numbered_payload, payload_number, to_node};
use crate::{Progress, Row, Setup, Simulation, marked, ratio};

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

/// How a message came to the first hostile relay: its attempt, from whom and, during a walk, to whom.
type Crossing = (u8, usize, Option<usize>);

/// The relays whose probes made each crossing.
type Probes = BTreeMap<Crossing, Vec<Id>>;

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
        let mut build = |share, kills| hostile::overlays(setup, &config, share, kills, progress).0;
        let network = match adversary {
            Adversary::Passive => passive.get_or_insert_with(|| build(0.0, |_| false)),
            Adversary::Active => active.insert(build(share, kills(&config))),
        };
        progress.report("routing", rows.len(), options.hostile.len());
        let row = row(share, Route::Anonymous, adversary);
        rows.push(measure(network, share, options.requests, adversary, row));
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
pub(crate) fn kills(config: &OverlayConfig) -> Kills {
    if config.routes.walk.is_some() {
        return hostile::all_routed;
    }
    |message| {
        let Message::Routed(RoutedMessage::Forward(forward)) = message else {
            return false;
        };
        forward.course.is_none_or(|course| course.state.heuristic)
    }
}

/// Adds to `row` what the guesser achieves.
pub(crate) fn measure(
    network: &mut Network,
    share: f64,
    requests: usize,
    adversary: Adversary,
    row: Row,
) -> Row {
    let requests = requests.min(MAX_REQUESTS_PER_NODE * network.population().len());
    let hostile = hostile::choose(network.population(), share);
    let (tries, probes) = match adversary {
        Adversary::Passive => (1, Probes::new()),
        Adversary::Active => (TRIES, probe(network, &hostile)),
    };
    // Half of the requests teach the guesser, and the other half test it.
    let mut pairs = network.population().pairs(
        &hostile::honest(&hostile),
        2 * requests + REPEATERS * REPEATS,
    );
    let repeated = pairs.split_off(2 * requests);
    for run in repeated.chunks(REPEATS).take(hostile.len() / 5) {
        pairs.extend(run.iter().map(|&(_, target)| (run[0].0, target)));
    }
    let journeys = travel(network, &pairs, tries, |overlay, env, target, number| {
        let spec = SendSpec {
            privacy: Privacy::Anonymous,
            ..to_node(target, tries)
        };
        let _ = overlay.send(env, spec, numbered_payload(number));
    });
    let (lessons, tests, repeated) = (
        &journeys[..requests],
        &journeys[requests..2 * requests],
        &journeys[2 * requests..],
    );

    let ids = network.population().ids();
    let sightings = |journey: &Journey| journey.sightings(ids, &hostile, &probes);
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
    let named = tests.chunks(1).filter(|journey| is_named(journey)).count();
    row.with("sender_named", ratio(named, crossed))
        .with("linked", ratio(linked.count(), tests.len()))
        .with("hops", ratio(lengths.iter().sum(), lengths.len()))
        .with("named_after_1", named_after(1))
        .with("named_after_10", named_after(10))
        .with("named_after_100", named_after(REPEATS))
}

/// Has every honest relay start a walk for a hostile client with each attempt number, in the hope
/// that its own walks go the same way.
fn probe(network: &mut Network, hostile: &[bool]) -> Probes {
    let mut probes = Probes::new();
    let Some(&member) = marked(hostile).first() else {
        return probes;
    };
    let pairs: Vec<_> = marked(&hostile::honest(hostile))
        .into_iter()
        .map(|relay| (relay, member))
        .collect();
    let journeys = travel(network, &pairs, 1, |overlay, env, key, number| {
        for attempt in 0..TRIES {
            let heading = Heading {
                key,
                port: 0,
                kind: Kind::OneWay(0),
                exact: true,
                anonymous: true,
                secure: false,
                attempt,
            };
            let forward = Forward {
                label: None,
                heading,
                course: None,
                strand: None,
                payload: numbered_payload(number),
            };
            let client = Peer::Client(ClientId(member as u64));
            overlay.handle_message(
                env,
                &client,
                Message::Routed(RoutedMessage::Forward(forward)),
            );
        }
    });
    for journey in journeys {
        let relay = network.population().ids()[journey.sender];
        for (crossing, _) in journey.first_crossings(hostile) {
            probes.entry(crossing).or_default().push(relay);
        }
    }
    probes
}

/// Calls `send` at the first of each pair with the ID of the second and the pair's number, and
/// records what every relay receives of the payloads with that number.
fn travel(
    network: &mut Network,
    pairs: &[(usize, usize)],
    tries: u8,
    send: impl Fn(&mut Overlay, &mut Env, Id, usize),
) -> Vec<Journey> {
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
        let target = network.population().ids()[to];
        network.with(from, |agent, env| {
            send(&mut agent.node, env, target, number)
        });
    }
    network.run_for(TRY_TIME * (u32::from(tries) + 1));
    network.set_tap(None);
    network.take_events();
    journeys.take()
}

impl Journey {
    /// What the first hostile relay of each try received. Later ones learn nothing more of the sender.
    fn first_crossings(&self, hostile: &[bool]) -> impl Iterator<Item = (Crossing, &Forward)> {
        let mut by_attempt = BTreeMap::new();
        for (from, to, forward) in self.hops.iter().filter(|&&(_, to, _)| hostile[to]) {
            let attempt = forward.heading.attempt;
            let crossing = (attempt, *from, forward.course.is_none().then_some(*to));
            by_attempt.entry(attempt).or_insert((crossing, forward));
        }
        by_attempt.into_values()
    }

    fn sightings(&self, ids: &[Id], hostile: &[bool], probes: &Probes) -> Vec<Sighting> {
        let sighting = |(crossing @ (_, predecessor, _), forward): (Crossing, &Forward)| {
            Sighting::new(
                ids[predecessor],
                forward,
                probes.get(&crossing).map_or(&[], Vec::as_slice),
            )
        };
        self.first_crossings(hostile).map(sighting).collect()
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
