//! The in-memory network: hosts, NATs, the path between them, and frozen nodes.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::future::{Future, poll_fn};
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::task::{Poll, Waker};
use std::time::Duration;

use orthant_routing::Random;
use rand::{RngExt, SeedableRng};
use tokio::time::Instant;

use crate::shared::Shared;

/// Datagrams that a socket holds unread.
const SOCKET_QUEUE: usize = 3000;

thread_local! {
    /// Each scenario has a thread and a single-threaded runtime to itself.
    static WORLD: RefCell<Option<World>> = const { RefCell::new(None) };
}

/// Gives the delay of each copy of a datagram that arrives.
pub(super) type Fate = Box<dyn FnMut(&Datagram, &mut Random) -> Vec<Duration>>;

#[derive(Clone)]
pub(super) struct Datagram {
    /// The sending host.
    pub sender: usize,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

/// A machine with one socket.
#[derive(Default)]
pub(super) struct Host {
    /// As others see them. It has no route to a family that is not among them.
    pub ips: Vec<IpAddr>,
    pub port: u16,
    pub nat: Option<Nat>,
    pub offline: bool,
    /// Whether a node has its socket open.
    pub bound: bool,
    /// Seconds by which its wall clock is ahead.
    pub clock_offset: i64,
    /// With IP and UDP headers.
    pub bytes_sent: u64,
    pub send_failures: u64,
    /// How often its node has looked for datagrams.
    pub polls: u64,
    pub inbox: VecDeque<Datagram>,
    pub reader: Option<Waker>,
}

/// Lets in only what comes from an address and port that the host has lately sent to.
pub(super) struct Nat {
    forgets_after: Duration,
    last_sent: BTreeMap<SocketAddr, Instant>,
}

impl Nat {
    pub fn new(forgets_after: Duration) -> Self {
        Self {
            forgets_after,
            last_sent: BTreeMap::new(),
        }
    }

    fn admits(&self, from: SocketAddr) -> bool {
        self.last_sent
            .get(&from)
            .is_some_and(|sent| sent.elapsed() < self.forgets_after)
    }
}

impl Host {
    /// Gives the host another outside port, and drops its mappings.
    pub fn remap(&mut self) {
        self.port += 1;
        self.nat.iter_mut().for_each(|nat| nat.last_sent.clear());
    }
}

pub(super) struct World {
    pub hosts: Vec<Host>,
    pub fate: Fate,
    /// Every datagram sent while this is `Some`.
    pub capture: Option<Vec<Datagram>>,
    pub started: Instant,
    /// Log lines above the debug level.
    pub log_lines: usize,
    rng: Random,
    in_flight: BTreeMap<Instant, Vec<Datagram>>,
    carrier: Option<Waker>,
    /// The nodes that get no processor time, and their tasks.
    frozen: BTreeMap<usize, Vec<Waker>>,
}

impl World {
    pub fn install(seed: u64, fate: Fate) {
        WORLD.set(Some(Self {
            hosts: Vec::new(),
            fate,
            capture: None,
            started: Instant::now(),
            log_lines: 0,
            rng: Random::seed_from_u64(seed),
            in_flight: BTreeMap::new(),
            carrier: None,
            frozen: BTreeMap::new(),
        }));
        tokio::spawn(carry());
    }

    pub fn remove() {
        WORLD.take();
    }

    pub fn send(&mut self, sender: usize, to: SocketAddr, bytes: &[u8], from_other_port: bool) {
        let host = &mut self.hosts[sender];
        let ip = host.ips.iter().find(|ip| ip.is_ipv4() == to.is_ipv4());
        let Some(&ip) = ip.filter(|_| !host.offline) else {
            host.send_failures += 1;
            return;
        };
        host.bytes_sent += bytes.len() as u64 + if to.is_ipv4() { 28 } else { 48 };
        if let Some(nat) = host.nat.as_mut().filter(|_| !from_other_port) {
            nat.last_sent.insert(to, Instant::now());
        }
        let from = (ip, if from_other_port { u16::MAX } else { host.port }).into();
        let datagram = Datagram {
            sender,
            from,
            to,
            bytes: bytes.to_vec(),
        };
        if let Some(capture) = &mut self.capture {
            capture.push(datagram.clone());
        }
        for delay in (self.fate)(&datagram, &mut self.rng) {
            self.launch(datagram.clone(), delay);
        }
    }

    pub fn launch(&mut self, datagram: Datagram, delay: Duration) {
        let due = Instant::now() + delay;
        if self
            .in_flight
            .first_key_value()
            .is_none_or(|(&next, _)| due < next)
        {
            self.carrier.take().into_iter().for_each(Waker::wake);
        }
        self.in_flight.entry(due).or_default().push(datagram);
    }

    fn deliver(&mut self, datagram: Datagram) {
        let (ip, port) = (datagram.to.ip(), datagram.to.port());
        if let Some(host) = self.hosts.iter_mut().find(|host| host.ips.contains(&ip))
            && host.port == port
            && host.bound
            && !host.offline
            && host.inbox.len() < SOCKET_QUEUE
            && host
                .nat
                .as_ref()
                .is_none_or(|nat| nat.admits(datagram.from))
        {
            host.inbox.push_back(datagram);
            if let Some(reader) = host.reader.take() {
                reader.wake();
            }
        }
    }

    pub fn freeze(&mut self, node: &Shared) {
        self.frozen.entry(name_of(node)).or_default();
    }

    pub fn thaw(&mut self, node: &Shared) {
        self.frozen
            .remove(&name_of(node))
            .into_iter()
            .flatten()
            .for_each(Waker::wake);
    }
}

/// Acts on this thread's world, if it has one.
pub(super) fn try_world<T>(act: impl FnOnce(&mut World) -> T) -> Option<T> {
    WORLD.with_borrow_mut(|world| world.as_mut().map(act))
}

pub(super) fn world<T>(act: impl FnOnce(&mut World) -> T) -> T {
    try_world(act).expect("no scenario runs on this thread")
}

/// Hands each datagram over when it is due.
async fn carry() {
    let mut sleep = pin!(tokio::time::sleep(Duration::ZERO));
    poll_fn(|cx| {
        loop {
            let next = world(|world| {
                let now = Instant::now();
                while let Some(due) = world
                    .in_flight
                    .first_entry()
                    .filter(|due| *due.key() <= now)
                {
                    due.remove()
                        .into_iter()
                        .for_each(|datagram| world.deliver(datagram));
                }
                world.carrier = Some(cx.waker().clone());
                world.in_flight.keys().next().copied()
            });
            let Some(next) = next else {
                return Poll::<()>::Pending;
            };
            sleep.as_mut().reset(next);
            std::task::ready!(sleep.as_mut().poll(cx));
        }
    })
    .await;
}

fn name_of(node: &Shared) -> usize {
    std::ptr::from_ref(node).addr()
}

/// A node's task, which stands still while the node is frozen.
pub(crate) fn freezable<F: Future>(
    node: &Shared,
    task: F,
) -> impl Future<Output = F::Output> + use<F> {
    let (name, mut task) = (name_of(node), Box::pin(task));
    poll_fn(move |cx| {
        let parked = try_world(|world| {
            world
                .frozen
                .get_mut(&name)
                .map(|tasks| tasks.push(cx.waker().clone()))
        });
        if parked.flatten().is_some() {
            Poll::Pending
        } else {
            task.as_mut().poll(cx)
        }
    })
}

/// Whether a scenario runs on this thread. Its nodes must then stay on it.
pub(crate) fn is_running() -> bool {
    try_world(|_| ()).is_some()
}

/// In a scenario, a generator that follows from its seed.
pub(crate) fn seeded_random() -> Option<Random> {
    try_world(|world| Random::from_seed(world.rng.random()))
}
