//! Benchmarks of what users feel: delay on every link, capped relays, and loss.
//!
//! They print the figures of `docs/performance.md`, and run on the virtual clock:
//! `cargo test --release -p orthant --lib distance -- --ignored --nocapture --test-threads 1`.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use quinn_proto::TransportConfig;
use quinn_proto::congestion::{BbrConfig, ControllerFactory, CubicConfig, NewRenoConfig};
use rand::RngExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep};

use super::apps::{Download, try_echo};
use super::harness::{Machine, Net, V4, run, secs, set_fate};
use crate::{Config, Network, Stream};

const DELAY: Duration = Duration::from_millis(20);
/// 50 Mbit/s.
const CAP: u64 = 6_250_000;

type Factory = Arc<dyn ControllerFactory + Send + Sync>;

thread_local! {
    static OTHER_CONTROLLER: RefCell<Option<Factory>> = const { RefCell::new(None) };
}

pub(crate) fn try_other_controller(config: &mut TransportConfig) {
    if let Some(factory) = OTHER_CONTROLLER.with_borrow(Clone::clone) {
        config.congestion_controller_factory(factory);
    }
}

fn set_loss(share: f64) {
    set_fate(move |_, rng| {
        if rng.random_bool(share) {
            vec![]
        } else {
            vec![DELAY]
        }
    });
}

async fn capped_net(relays: usize) -> Net {
    set_loss(0.0);
    let config = Config::default().with_bandwidth(CAP);
    let founding = Config::default().with_private(false).with_puzzle_bits(0);
    let unfounded = Network::found_with(&founding, ([0, 0, 0, 0], 0).into()).unwrap();
    let founder = Machine::new(V4).relay(&unfounded, config.clone()).await;
    let mut net = Net {
        network: founder.network(),
        relays: vec![founder],
    };
    for _ in 1..relays {
        net.add_relay(V4, config.clone()).await;
    }
    sleep(secs(5)).await;
    net
}

/// The median and the worst of the round trips on `stream` during `span`.
async fn round_trips(stream: &mut Stream, span: Duration) -> (Duration, Duration) {
    let (start, mut trips) = (Instant::now(), Vec::new());
    while start.elapsed() < span {
        let sent = Instant::now();
        stream.write_u8(0).await.unwrap();
        stream.read_u8().await.unwrap();
        trips.push(sent.elapsed());
    }
    trips.sort();
    (trips[trips.len() / 2], trips[trips.len() - 1])
}

/// A download of 30 s, with an interactive stream in the same session and so on the same relays.
async fn download_and_chat(name: &str, loss: f64) {
    let net = capped_net(60).await;
    let (host, client) = (net.client().await, net.client().await);
    let mut service = host.serve("distant").await.unwrap();
    let address = service.address();
    tokio::spawn(async move {
        let (mut source, mut sink) = tokio::io::split(service.accept().await.unwrap());
        super::apps::answer(service);
        tokio::io::copy(&mut source, &mut sink).await
    });
    let mut chat = client.connect(&address).await.unwrap();
    let (idle, _) = round_trips(&mut chat, secs(3)).await;

    set_loss(loss);
    let start = Instant::now();
    let download = Download::start(
        client.connect(&address).await.unwrap(),
        u32::MAX,
        Duration::ZERO,
    )
    .await;
    let after_start = async {
        sleep(secs(5)).await;
        (Instant::now(), download.received())
    };
    let ((median, worst), after_start) =
        tokio::join!(round_trips(&mut chat, secs(30)), after_start);
    let percent_since = |(time, bytes): (Instant, usize)| {
        100.0 * (download.received() - bytes) as f64 / time.elapsed().as_secs_f64() / CAP as f64
    };
    println!(
        "{name:<12} loss {:.1}%: {:>4.1}% of the cap, {:>4.1}% after 5 s; \
         round trip {idle:?} idle, {median:?} median, {worst:?} worst",
        loss * 100.0,
        percent_since((start, 0)),
        percent_since(after_start),
    );
}

fn compare(name: &str, factory: Option<Factory>) {
    OTHER_CONTROLLER.set(factory);
    for loss in [0.0, 0.001] {
        run(download_and_chat(name, loss));
    }
    OTHER_CONTROLLER.take();
}

#[test]
#[ignore = "a benchmark"]
fn our_controller() {
    compare("short queue", None);
}

#[test]
#[ignore = "a benchmark"]
fn other_controllers() {
    compare("BBR", Some(Arc::new(BbrConfig::default())));
    compare("CUBIC", Some(Arc::new(CubicConfig::default())));
    compare("NewReno", Some(Arc::new(NewRenoConfig::default())));
}

#[test]
#[ignore = "a benchmark"]
fn first_replies() {
    run(async {
        let net = capped_net(60).await;
        let (_host, address) = net.service().await;
        let mut since = Instant::now();
        let mut lap = async |what: &str, rest: u64| {
            let trips = since.elapsed().div_duration_f64(2 * DELAY);
            println!(
                "{what:<34} {:>6.0?} = {trips:>4.1} round trips of one link",
                since.elapsed()
            );
            sleep(secs(rest)).await;
            since = Instant::now();
        };
        let client = net.client().await;
        lap("join", 0).await;
        try_echo(&client, &address, b"hello").await.unwrap();
        lap("first request after joining", 5).await;
        try_echo(&client.with_isolation("other"), &address, b"hello")
            .await
            .unwrap();
        lap("request on a fresh circuit", 5).await;
        try_echo(&client, &address, b"hello").await.unwrap();
        lap("request in a quiet session", 0).await;
        try_echo(&client, &address, b"hello").await.unwrap();
        lap("request in a busy session", 0).await;
    });
}
