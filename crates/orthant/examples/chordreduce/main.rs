//! MapReduce with no coordinator, after ChordReduce in Rosen, "Towards a Framework for DHT
//! Distributed Computing": a word count and an estimate of pi on twenty relays, a fifth of which
//! are killed in mid-job.
//!
//! ```text
//! cargo run -p orthant --example chordreduce [TEXT_FILE]
//! ```
//!
//! A job is a binary tree of steps that split, map or reduce. Each step has a key. The relay
//! nearest to the key runs it, and the next nearest keep copies and take over if it dies. Workers
//! trust each other and anyone who calls, so this is for a closed network.

mod jobs;
mod protocol;
mod worker;

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::process::ExitCode;
use std::time::Duration;

use orthant::{Network, Node, Route};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::jobs::{ATOMS_PER_JOB, Atom, map, monte_carlo_pi, reduce, word_count};
use crate::protocol::{Input, Step, collect, hand_over};
use crate::worker::{Progress, Worker};

const WORKERS: usize = 20;
const DEADLINE: Duration = Duration::from_secs(300);

type Failure = Box<dyn std::error::Error + Send + Sync>;

/// A relay on a runtime of its own. Dropping it stops the runtime, so the relay says no goodbye.
struct Machine {
    runtime: Option<Runtime>,
    node: Node,
}

impl Machine {
    async fn start(
        number: usize,
        network: Network,
        progress: UnboundedSender<Progress>,
    ) -> Result<Self, Failure> {
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()?;
        let starting = runtime.spawn(async move {
            let node = Node::builder(network)
                .relay((Ipv4Addr::LOCALHOST, 0).into())
                .start()
                .await?;
            let worker = Worker::new(number, node.with_route(Route::Open), progress);
            tokio::spawn(worker.serve(node.listen()?));
            Ok::<_, Failure>(node)
        });
        match starting.await.unwrap_or_else(|panic| Err(panic.into())) {
            Ok(node) => Ok(Self {
                runtime: Some(runtime),
                node,
            }),
            Err(failure) => {
                runtime.shutdown_background();
                Err(failure)
            }
        }
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            // Dropping the last handle would have the relay take its leave.
            std::mem::forget(self.node.clone());
            tokio::task::block_in_place(|| drop(runtime));
        }
    }
}

type Machines = BTreeMap<usize, Machine>;

/// The network as a living relay knows it, or a new one.
fn network(machines: &Machines) -> Network {
    machines
        .values()
        .next()
        .map_or_else(|| Network::found(true), |first| first.node.network())
}

/// Lets a quarter of the word count be mapped, then kills workers just as they start on more of it.
async fn kill_a_fifth(machines: &mut Machines, progress: &mut UnboundedReceiver<Progress>) {
    let mut started = 0;
    while machines.len() > WORKERS - WORKERS / 5
        && let Some(event) = progress.recv().await
    {
        if let Progress::Mapping { worker, job } = event
            && job == "words"
        {
            started += 1;
            if started > ATOMS_PER_JOB / 4 && machines.remove(&worker).is_some() {
                println!("killed worker {worker} as it began map {started} of the word count");
            }
        }
    }
}

async fn demonstrate(text: String) -> Result<(), Failure> {
    let (reports, mut progress) = unbounded_channel();
    let mut machines = Machines::new();
    for number in 0..WORKERS {
        let machine = Machine::start(number, network(&machines), reports.clone()).await?;
        machines.insert(number, machine);
    }
    println!("{WORKERS} workers have joined");

    // The client that hands the jobs in leaves, and another picks the results up.
    let darts = monte_carlo_pi();
    let submitter = Node::join(network(&machines))
        .await?
        .with_route(Route::Open);
    let submit = async {
        tokio::join!(
            hand_over(
                &submitter,
                Step::root("words"),
                Input::Atoms(word_count(&text))
            ),
            hand_over(&submitter, Step::root("pi"), Input::Atoms(darts.clone())),
        );
        submitter.shutdown().await;
    };
    tokio::join!(submit, kill_a_fifth(&mut machines, &mut progress));
    let collector = Node::join(network(&machines))
        .await?
        .with_route(Route::Open);
    let (words, pi) = tokio::join!(collect(&collector, "words"), collect(&collector, "pi"));

    let events = std::iter::from_fn(|| progress.try_recv().ok());
    let taken_over = events
        .filter(|event| matches!(event, Progress::TookOver))
        .count();
    println!("backups took over {taken_over} steps");
    if taken_over == 0 {
        return Err("no killed worker left a step undone, so this run shows nothing".into());
    }
    if words != map(&Atom::Text(text)) || pi != reduce(darts.iter().map(map)) {
        return Err("the results differ from those of one machine".into());
    }
    println!(
        "{} words, {} of them different",
        words.values().sum::<u64>(),
        words.len()
    );
    println!(
        "pi is about {:.4}",
        4.0 * pi["inside"] as f64 / pi["thrown"] as f64
    );
    println!("both results are exactly those of one machine");
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = async {
        let text = match std::env::args_os().nth(1) {
            Some(path) => std::fs::read_to_string(&path)
                .map_err(|cause| format!("cannot read {}: {cause}", path.display()))?,
            None => include_str!("main.rs").to_owned(),
        };
        tokio::time::timeout(DEADLINE, demonstrate(text))
            .await
            .map_err(|_| "the jobs did not finish in time")?
    };
    match outcome.await {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            eprintln!("error: {failure}");
            ExitCode::FAILURE
        }
    }
}
