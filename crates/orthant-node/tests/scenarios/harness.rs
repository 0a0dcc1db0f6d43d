//! Running a scenario, and the relays that it starts from.

use std::cell::Cell;
use std::time::Duration;

use orthant_link::Families;
use orthant_node::{NodeConfig, Target};
use orthant_routing::Random;
use orthant_testkit::Packet;
pub use orthant_testkit::nodes::*;
use tracing::span::{Attributes, Id as SpanId, Record};
use tracing::{Level, Metadata, Subscriber};

use crate::apps::answer;

/// The delay of every link, one way.
pub const LATENCY: Duration = Duration::from_millis(10);
pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);
pub const V4: Families = Families {
    v4: true,
    v6: false,
};
pub const V6: Families = Families {
    v4: false,
    v6: true,
};

thread_local! {
    /// The log lines above the debug level of this thread's scenarios.
    pub static LOG_LINES: Cell<usize> = const { Cell::new(0) };
}

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Runs a scenario. `ORTHANT_SEED` picks other keys, paths and losses.
pub fn run(scenario: impl Future<Output = ()> + 'static) {
    let seed = std::env::var("ORTHANT_SEED").map_or(1, |seed| seed.parse().unwrap());
    let _ = tracing::subscriber::set_global_default(LineCounter);
    orthant_testkit::nodes::run(seed, LATENCY, async {
        let ended = timeout(10 * 24 * HOUR, scenario).await;
        ended.expect("the scenario is stuck");
    });
}

/// Sets what happens to each datagram: the delays of the copies that arrive.
pub fn set_fate(fate: impl FnMut(&Packet, &mut Random) -> Vec<Duration> + 'static) {
    network(|network| network.set_fate(fate));
}

pub fn lose(mut lost: impl FnMut(&Packet) -> bool + 'static) {
    set_fate(move |datagram, _| vec![LATENCY; usize::from(!lost(datagram))]);
}

pub fn start_capture() {
    network(|network| network.capture = Some(Vec::new()));
}

pub fn end_capture() -> Vec<Packet> {
    network(|network| network.capture.take().unwrap())
}

/// What `work` gives, and how long it took.
pub async fn timed<T>(work: impl Future<Output = T>) -> (T, Duration) {
    let start = now();
    (work.await, now().since(start))
}

/// A public network of relays that run [`answer`].
pub async fn relays(count: usize) -> Net {
    relays_of(&vec![V4; count]).await
}

pub async fn relays_of(families: &[Families]) -> Net {
    let mut net = Net::unfounded(false);
    for &families in families {
        net.add_relay(Machine::new(families), |_| {}).await;
    }
    net
}

pub trait Populate {
    /// Adds a relay that runs [`answer`].
    async fn add_relay(&mut self, machine: Machine, adjust: impl FnOnce(&mut NodeConfig))
    -> Handle;
    async fn client(&self) -> Handle;
    /// A client that hosts a service, and the service's address.
    async fn service(&self) -> (Handle, Target);
}

impl Populate for Net {
    async fn add_relay(
        &mut self,
        machine: Machine,
        adjust: impl FnOnce(&mut NodeConfig),
    ) -> Handle {
        let mut config = machine.relay_config(self);
        adjust(&mut config);
        let relay = self.add(machine, config).await;
        answer(relay.listen());
        sleep(10 * LATENCY).await;
        relay
    }

    async fn client(&self) -> Handle {
        Machine::new(V4).client(self).await
    }

    async fn service(&self) -> (Handle, Target) {
        let host = self.client().await;
        let address = host_service(&host).await;
        (host, address)
    }
}

/// Hosts a new service that runs [`answer`].
pub async fn host_service(host: &Handle) -> Target {
    answer(host.serve(&identity(), None).await.unwrap())
}

/// A stream from `client` to a new service of `host`: both its ends, and the listener.
pub async fn stream_between(client: &Handle, host: &Handle) -> (Stream, Stream, Listener) {
    let service = host.serve(&identity(), None).await.unwrap();
    let (near, far) = join!(client.connect(&service.address), service.accept());
    (near.unwrap(), far.unwrap(), service)
}

pub fn key(text: &str) -> Target {
    Target::Key(orthant_crypto::key_id(text.as_bytes()))
}

struct LineCounter;

impl Subscriber for LineCounter {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= Level::INFO
    }

    fn event(&self, _: &tracing::Event<'_>) {
        LOG_LINES.set(LOG_LINES.get() + 1);
    }

    fn new_span(&self, _: &Attributes<'_>) -> SpanId {
        SpanId::from_u64(1)
    }

    fn record(&self, _: &SpanId, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &SpanId, _: &SpanId) {}
    fn enter(&self, _: &SpanId) {}
    fn exit(&self, _: &SpanId) {}
}
