//! What a cell costs a relay process, beside a bare loop, with few circuits and with many.
//!
//! Linux only: it reads `/proc`, and sends from many loopback addresses.

mod bare;
mod crowd;
mod process;
mod socket;

use std::time::{Duration, Instant};

use orthant::{Network, Node};

use crate::bare::BareLoad;
use crate::crowd::Crowd;
use crate::process::Process;

/// Cells sent before waiting for them to come out again: enough that the process never waits between.
const ROUND: usize = 512;
/// Each case runs for this long in each of [`TURNS`], and the median counts.
/// All must end within the 90 s that a relay keeps a circuit whose owner is silent.
const SPAN: Duration = Duration::from_millis(300);
const TURNS: usize = 21;

/// Sends cells through a process.
trait Load {
    /// Sends [`ROUND`] cells in bursts of `burst`, and returns how many came out.
    fn round(&mut self, burst: usize) -> usize;

    /// Answers the process until its links are quiet, so that they survive the other cases' turns.
    fn rest(&mut self) {}
}

struct Case {
    name: &'static str,
    process: Process,
    load: Box<dyn Load>,
    micros_per_cell: Vec<f64>,
    rounds: Vec<Duration>,
}

impl Case {
    fn new<L: Load + 'static>(
        name: &'static str,
        role: &str,
        load: impl FnOnce(&str) -> L,
    ) -> Self {
        let (process, announcement) = Process::start(role);
        Self {
            name,
            process,
            load: Box::new(load(&announcement)),
            micros_per_cell: Vec::new(),
            rounds: Vec::new(),
        }
    }

    fn measure(&mut self, burst: usize) {
        let (start, cpu, mut cells) = (Instant::now(), self.process.cpu(), 0);
        while start.elapsed() < SPAN {
            let began = Instant::now();
            cells += self.load.round(burst);
            self.rounds.push(began.elapsed());
        }
        assert!(
            cells > 0,
            "no cell came through in the case \"{}\"",
            self.name
        );
        self.micros_per_cell
            .push((self.process.cpu() - cpu).as_secs_f64() * 1e6 / cells as f64);
        self.load.rest();
    }

    /// Compares turn by turn, since the machine's speed drifts more than the cases differ.
    fn cost_over(&self, other: &Self) -> f64 {
        let turns = self.micros_per_cell.iter().zip(&other.micros_per_cell);
        let mut ratios: Vec<f64> = turns.map(|(ours, theirs)| ours / theirs).collect();
        ratios.sort_by(f64::total_cmp);
        ratios[TURNS / 2]
    }

    fn report(&mut self, burst: usize) {
        self.micros_per_cell.sort_by(f64::total_cmp);
        self.rounds.sort();
        let round_ms =
            |percent: usize| self.rounds[self.rounds.len() * percent / 100].as_secs_f64() * 1e3;
        println!(
            "{:<34} {burst:>5} {:>12.2} {:>9.1} {:>9.2} {:>9.2}",
            self.name,
            self.micros_per_cell[TURNS / 2],
            self.process.resident_bytes() as f64 / 1e6,
            round_ms(50),
            round_ms(99),
        );
    }
}

fn main() {
    match std::env::args().nth(1).as_deref() {
        Some("bare-process") => bare::run(),
        Some("relay-process") => run_relay(),
        _ => [32, 1].into_iter().for_each(compare),
    }
}

fn compare(burst: usize) {
    let mut cases = [
        Case::new("10,000 circuits, 1,000 links", "relay-process", |relay| {
            Crowd::new(relay, 500, 10_000)
        }),
        Case::new("one circuit", "relay-process", |relay| {
            Crowd::new(relay, 1, 1)
        }),
        Case::new("one circuit, and handshakes", "relay-process", |relay| {
            Crowd::new(relay, 32, 1).with_handshakes()
        }),
        Case::new("bare loop", "bare-process", BareLoad::new),
    ];
    println!(
        "{:<34} burst  CPU µs/cell memory MB  round ms    p99 ms",
        "case"
    );
    for _ in 0..TURNS {
        cases.iter_mut().for_each(|case| case.measure(burst));
    }
    let [many, one, _, bare] = &cases;
    let (cost, speed) = (one.cost_over(bare), 100.0 * one.cost_over(many));
    cases.iter_mut().rev().for_each(|case| case.report(burst));
    println!(
        "One circuit costs {cost:.2} times the bare loop; 10,000 run at {speed:.0}% of its speed."
    );
}

/// A relay with the default settings, on one thread as the `node` command runs it.
#[tokio::main(flavor = "current_thread")]
async fn run_relay() {
    let relay = Node::builder(Network::found(true))
        .relay(([127, 0, 0, 1], 0).into())
        .start()
        .await
        .unwrap();
    process::announce(&relay.network().to_toml());
    std::future::pending().await
}
