//! Running a scenario: its runtime, its machines, and the relays that it starts from.

use std::future::Future;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Deref;
use std::time::Duration;

use orthant_link::Families;
use orthant_node::Stack;
use orthant_routing::{Id, Random};
use tokio::time::sleep;
use tracing::span::{Attributes, Id as SpanId, Record};
use tracing::{Level, Metadata, Subscriber};

use super::apps;
use super::port::STARTING_ON;
use super::world::{Datagram, Host, World, try_world, world};
use crate::{Builder, Config, Network, Node, Result, Target};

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
const PORT: u16 = 7000;
/// A scenario that is still running after this long is stuck.
const LONGEST_SCENARIO: Duration = Duration::from_secs(10 * 86_400);

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Runs a scenario. `ORTHANT_SEED` picks other keys, paths and losses.
pub fn run(scenario: impl Future<Output = ()>) {
    let seed = std::env::var("ORTHANT_SEED").map_or(1, |seed| seed.parse().unwrap());
    let _ = tracing::subscriber::set_global_default(LineCounter);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    runtime.block_on(async {
        World::install(seed, Box::new(|_, _| vec![LATENCY]));
        tokio::time::timeout(LONGEST_SCENARIO, scenario)
            .await
            .expect("the scenario is stuck");
    });
    drop(runtime);
    World::remove();
}

/// Sets what happens to each datagram: the delays of the copies that arrive.
pub fn set_fate(fate: impl FnMut(&Datagram, &mut Random) -> Vec<Duration> + 'static) {
    world(|world| world.fate = Box::new(fate));
}

pub fn lose(mut lost: impl FnMut(&Datagram) -> bool + 'static) {
    set_fate(move |datagram, _| {
        if lost(datagram) {
            vec![]
        } else {
            vec![LATENCY]
        }
    });
}

pub fn start_capture() {
    world(|world| world.capture = Some(Vec::new()));
}

pub fn end_capture() -> Vec<Datagram> {
    world(|world| world.capture.take().unwrap())
}

/// A host of the world.
#[derive(Clone, Copy)]
pub struct Machine {
    pub index: usize,
    /// What its kernel has, with a route or without.
    pub families: Families,
}

impl Machine {
    /// One with public addresses of these families, in IP prefixes of its own.
    pub fn new(families: Families) -> Self {
        let [high, low] = world(|world| world.hosts.len() as u16).to_be_bytes();
        let v4 = Ipv4Addr::new(20 + high, low, 77, 99).into();
        let v6 = Ipv6Addr::new(0x2a00 + u16::from(high), low.into(), 0, 0, 0, 0, 77, 99).into();
        Self::at(
            [families.v4.then_some(v4), families.v6.then_some(v6)]
                .into_iter()
                .flatten()
                .collect(),
        )
    }

    pub fn at(ips: Vec<IpAddr>) -> Self {
        let families = Families {
            v4: ips.iter().any(IpAddr::is_ipv4),
            v6: ips.iter().any(IpAddr::is_ipv6),
        };
        world(|world| {
            world.hosts.push(Host {
                ips,
                port: PORT,
                ..Host::default()
            });
            Self {
                index: world.hosts.len() - 1,
                families,
            }
        })
    }

    pub fn host<T>(self, act: impl FnOnce(&mut Host) -> T) -> T {
        world(|world| act(&mut world.hosts[self.index]))
    }

    pub fn addresses(self) -> Vec<SocketAddr> {
        self.host(|host| host.ips.iter().map(|&ip| (ip, host.port).into()).collect())
    }

    pub async fn start(self, builder: Builder) -> Result<Member> {
        let node = STARTING_ON
            .scope((self.index, self.families), builder.start())
            .await?;
        Ok(Member {
            node,
            machine: self,
        })
    }

    /// Like [`start`](Self::start), with no wait for the join.
    pub async fn spawn(self, builder: Builder) -> Member {
        let node = STARTING_ON
            .scope((self.index, self.families), builder.spawn())
            .await
            .unwrap();
        Member {
            node,
            machine: self,
        }
    }

    pub async fn client(self, network: &Network) -> Member {
        self.start(Node::builder(network.clone())).await.unwrap()
    }

    /// Starts a relay that runs [`apps::answer`].
    pub async fn relay(self, network: &Network, config: Config) -> Member {
        let addresses = self.addresses();
        let builder = Node::builder(network.clone())
            .relay(addresses[0])
            .config(config.with_advertise(addresses));
        let relay = self
            .start(builder)
            .await
            .unwrap_or_else(|error| panic!("{:?}: {error}", self.addresses()));
        apps::answer(relay.listen().unwrap());
        relay
    }
}

/// A node and its machine.
pub struct Member {
    pub node: Node,
    pub machine: Machine,
}

impl Deref for Member {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.node
    }
}

impl Member {
    pub fn stack<T>(&self, read: impl FnOnce(&Stack) -> T) -> T {
        self.shared()
            .look(|state| read(&state.machine.stack))
            .unwrap()
    }

    /// A relay's ID.
    pub fn id(&self) -> Id {
        self.shared()
            .network
            .params()
            .node_id(&self.public_key().unwrap().0)
    }

    /// The guards that it believes to work, the one in use first.
    pub fn guards(&self) -> Vec<Id> {
        self.stack(|stack| {
            stack
                .onion
                .guards()
                .iter()
                .map(|guard| guard.id())
                .collect()
        })
    }

    /// Hosts a service that runs [`apps::answer`].
    pub async fn host_service(&self) -> Target {
        apps::answer(self.serve("service").await.unwrap())
    }

    pub fn set_offline(&self, offline: bool) {
        self.machine.host(|host| host.offline = offline);
    }

    /// Stops the node with no word to anyone.
    pub fn kill(&self) {
        self.set_offline(true);
        self.shared().stop();
        self.set_offline(false);
    }

    pub fn freeze(&self) {
        world(|world| world.freeze(self.shared()));
    }

    pub fn thaw(&self) {
        world(|world| world.thaw(self.shared()));
    }
}

/// The relays of a public network.
pub struct Net {
    /// It names the first relay only.
    pub network: Network,
    pub relays: Vec<Member>,
}

impl Net {
    pub async fn new(relays: usize) -> Self {
        Self::of(&vec![V4; relays]).await
    }

    pub async fn of(relays: &[Families]) -> Self {
        let unfounded = Network::found_with(
            &Config::default().with_private(false).with_puzzle_bits(0),
            ([0, 0, 0, 0], 0).into(),
        );
        let founder = Machine::new(relays[0])
            .relay(&unfounded.unwrap(), Config::default())
            .await;
        let mut net = Self {
            network: founder.network(),
            relays: vec![founder],
        };
        for &families in &relays[1..] {
            net.add_relay(families, Config::default()).await;
        }
        net
    }

    pub async fn add_relay(&mut self, families: Families, config: Config) {
        let relay = Machine::new(families).relay(&self.network, config).await;
        self.relays.push(relay);
        sleep(10 * LATENCY).await;
    }

    pub async fn client(&self) -> Member {
        Machine::new(V4).client(&self.network).await
    }

    /// A client that hosts a service, and the service's address.
    pub async fn service(&self) -> (Member, Target) {
        let host = self.client().await;
        let address = host.host_service().await;
        (host, address)
    }

    pub fn relay(&self, id: Id) -> &Member {
        self.relays.iter().find(|relay| relay.id() == id).unwrap()
    }

    /// Lets `span` pass at no cost, with the relays and `others` frozen.
    pub async fn skip(&self, span: Duration, others: &[&Member]) {
        let all = || self.relays.iter().chain(others.iter().copied());
        all().for_each(Member::freeze);
        sleep(span).await;
        all().for_each(Member::thaw);
    }
}

/// Counts each scenario's log lines above the debug level.
struct LineCounter;

impl Subscriber for LineCounter {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= Level::INFO
    }

    fn event(&self, _: &tracing::Event<'_>) {
        try_world(|world| world.log_lines += 1);
    }

    fn new_span(&self, _: &Attributes<'_>) -> SpanId {
        SpanId::from_u64(1)
    }

    fn record(&self, _: &SpanId, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &SpanId, _: &SpanId) {}
    fn enter(&self, _: &SpanId) {}
    fn exit(&self, _: &SpanId) {}
}
