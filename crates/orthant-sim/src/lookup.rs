//! How many of the nearest nodes lookups and searches miss after mass failure (Olszak §5.3).

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use orthant_overlay::membership::{MembershipEvent, QueryOptions};
use orthant_overlay::{Overlay, OverlayEvent};
use orthant_routing::Id;
use orthant_wire::Message;
use orthant_wire::membership::MembershipMessage;

use crate::resilience::{MAX_NODES, ascending, build, fail};
use crate::{Plot, Progress, Report, Row, Setup, SimError, Simulation, check, check_failed, ratio};

/// The size of the network unless another is asked for.
pub const DEFAULT_NODES: usize = 1000;
/// How many nodes a search is for.
const SEARCH_COUNT: usize = 8;

/// The arguments of the scenario. A parameter that is left out has the profile's value.
#[derive(Clone, Debug)]
pub struct Options {
    /// The shares of nodes that fail, one row for each.
    pub failed: Vec<f64>,
    /// How many lookups, and how many searches, each row runs.
    pub queries: usize,
    /// α: how many nodes are asked at a time.
    pub parallelism: Option<usize>,
    /// β: how many nodes each answer names.
    pub per_answer: Option<usize>,
    /// γ: how many of the nearest nodes must have been asked.
    pub width: Option<usize>,
    /// How many disjoint paths each query takes.
    pub paths: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            failed: vec![0.0, 0.5, 0.7, 0.8, 0.9],
            queries: 1000,
            parallelism: None,
            per_answer: None,
            width: None,
            paths: 1,
        }
    }
}

impl Options {
    fn apply(&self, usual: QueryOptions) -> QueryOptions {
        QueryOptions {
            parallelism: self.parallelism.unwrap_or(usual.parallelism),
            per_answer: self.per_answer.unwrap_or(usual.per_answer),
            width: self.width.unwrap_or(usual.width),
            branches: self.paths,
            ..usual
        }
    }
}

/// Runs the scenario.
pub fn run(setup: Setup, options: &Options, progress: &mut Progress) -> Result<Report, SimError> {
    check("nodes", setup.nodes, 2..=MAX_NODES)?;
    check_failed(&options.failed, setup.nodes)?;
    check("queries", options.queries, 1..=100_000)?;
    check(
        "parallelism",
        options.parallelism.unwrap_or(1),
        1..=QueryOptions::MAX_COUNT,
    )?;
    check(
        "per-answer",
        options.per_answer.unwrap_or(1),
        1..=QueryOptions::MAX_COUNT,
    )?;
    check(
        "width",
        options.width.unwrap_or(1),
        1..=QueryOptions::MAX_WIDTH,
    )?;
    check("paths", options.paths, 1..=QueryOptions::MAX_BRANCHES)?;

    let mut network = build(setup, progress);
    let mut rows = vec![Row::default(); options.failed.len()];
    for (done, index) in ascending(&options.failed).into_iter().enumerate() {
        progress.report("searching", done, rows.len());
        let alive = network.population().survivors(options.failed[index]);
        fail(&mut network, &alive);
        let kinds = [
            QueryOptions::lookup(setup.profile),
            QueryOptions::search(setup.profile, SEARCH_COUNT),
        ];
        let [lookups, searches] =
            kinds.map(|kind| measure(&mut network, &alive, options.apply(kind), options.queries));
        rows[index] = Row::default()
            .with("failed", options.failed[index])
            .with("lookup_missed", lookups.missed)
            .with("search_missed", searches.missed)
            .with(
                "messages",
                f64::midpoint(lookups.messages, searches.messages),
            )
            .with("lookup_messages", lookups.messages)
            .with("search_messages", searches.messages);
    }
    let plot = Plot {
        x: "failed",
        panels: &["lookup_missed", "search_missed", "messages"],
        series: &[],
    };
    Ok(Report {
        scenario: "lookup",
        setup,
        rows,
        plot,
    })
}

/// Means for one query.
struct Measured {
    /// Live nodes that were left out though nearer than the farthest found, or though there was room.
    missed: f64,
    /// Requests and answers.
    messages: f64,
}

fn measure(
    network: &mut Simulation<Overlay>,
    alive: &[bool],
    options: QueryOptions,
    count: usize,
) -> Measured {
    let messages = Rc::new(Cell::new(0));
    let counter = messages.clone();
    network.set_tap(Some(Box::new(move |_, _, _, message| {
        if matches!(
            message,
            Message::Membership(MembershipMessage::Find(_) | MembershipMessage::Found(_))
        ) {
            counter.set(counter.get() + 1);
        }
    })));
    let live = network.nodes().count();
    let mut rng = network.population().rng("keys", 0);
    let mut missed = 0;
    for batch in network.population().pairs(alive, count).chunks(10 * live) {
        let mut running = BTreeMap::new();
        for &(host, _) in batch {
            let key = Id::random(&mut rng);
            running.extend(network.with(host, |node, env| {
                ((host, node.query(env, key, options)), key)
            }));
        }
        while !running.is_empty() {
            network.run_for(Duration::from_millis(500));
            for (_, host, event) in network.take_events() {
                if let OverlayEvent::Membership(MembershipEvent::QueryDone { id, nearest, .. }) =
                    event
                    && let Some(key) = running.remove(&(host, id))
                {
                    let within_reach = nearest.last().map_or(0, |last| {
                        network.population().count_nearer(alive, &key, &last.id()) + 1
                    });
                    missed += within_reach
                        .max(options.count.min(live))
                        .saturating_sub(nearest.len());
                }
            }
        }
    }
    Measured {
        missed: ratio(missed, count),
        messages: ratio(messages.get(), count),
    }
}
