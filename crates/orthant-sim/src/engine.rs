//! The virtual clock and network. Time moves in whole milliseconds.

use std::collections::BTreeMap;
use std::time::Duration;

use orthant_routing::{Env, Id, Random, Time};
use orthant_wire::{ClientId, Contact, Message, Peer, Writer};
use rand::RngExt;

use crate::links::{HANDSHAKE_BYTES, Links, QuickMap, SILENCE, VAIN_BYTES, cell_bytes};
use crate::{Population, Progress, SimNode};

/// The share by which a network grows each second while it is built.
const GROWTH_RATE: f64 = 0.05;
/// How long the last joins are given to finish.
const SETTLING: Duration = Duration::from_secs(8);

/// Who can open a link to a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// Anyone; it is seen as the relay that its contact names.
    Public,
    /// No one; it is seen as a client, and answered only over links that it opened.
    BehindNat,
}

/// Sees the time, the sender's and the receiver's host number, and each message as it arrives.
pub type Tap = Box<dyn FnMut(Time, usize, usize, &Message)>;

struct Host<N> {
    node: Option<Box<N>>,
    reach: Reach,
    /// Only hosts on one side of a partition hear each other.
    side: u8,
    /// The millisecond of the earliest timer in the queue.
    timer: u64,
    /// The UDP payload that it has sent and received.
    bytes: u64,
}

enum Happening {
    Arrival {
        from: u32,
        to: u32,
        message: Message,
    },
    Silence {
        host: u32,
        peer: Peer,
    },
    Timer {
        host: u32,
    },
}

/// Nodes on a virtual network. A node sees only its own messages and timers.
pub struct Simulation<N: SimNode> {
    env: Env,
    population: Population,
    hosts: Vec<Host<N>>,
    by_id: QuickMap<Id, u32>,
    links: Links,
    /// By millisecond, each in the order of scheduling.
    queue: BTreeMap<u64, Vec<Happening>>,
    events: Vec<(Time, usize, N::Event)>,
    tap: Option<Tap>,
    loss: f64,
    latency: Option<Duration>,
    bytes_sent: u64,
    /// For measuring messages.
    scratch: Writer,
    /// Apart from the nodes' generator, so that bootstrap peers are the same under every profile.
    rng: Random,
}

fn millis(time: Time) -> u64 {
    time.as_micros().div_ceil(1000)
}

impl<N: SimNode> Simulation<N> {
    /// A network on which no node runs yet.
    pub fn new(population: Population) -> Self {
        Self {
            env: Env {
                rng: population.rng("nodes", 0),
                ..Env::seeded(0)
            },
            rng: population.rng("network", 0),
            hosts: Vec::new(),
            by_id: QuickMap::default(),
            links: Links::default(),
            queue: BTreeMap::new(),
            events: Vec::new(),
            tap: None,
            loss: 0.0,
            latency: None,
            bytes_sent: 0,
            scratch: Writer::default(),
            population,
        }
    }

    /// Starts every host as a relay, each joining through a random earlier one, and lets the joins finish.
    pub fn build(
        population: Population,
        progress: &mut Progress,
        mut make: impl FnMut(&mut Env, &Population, usize) -> N,
    ) -> Self {
        let count = population.len();
        let mut simulation = Self::new(population);
        let mut due = 0.0;
        for host in 0..count {
            progress.report("joining", host, count);
            simulation.run_until(Time::from_micros((due * 1e3) as u64 * 1000));
            simulation.start_relay(host, &mut make);
            simulation.events.clear();
            due += (1.0 / (GROWTH_RATE * host as f64)).min(1.0);
        }
        simulation.run_for(SETTLING);
        simulation.events.clear();
        simulation
    }

    /// Starts a node on `host`, in place of any that runs there. It has yet to be told to join.
    pub fn start(
        &mut self,
        host: usize,
        reach: Reach,
        make: impl FnOnce(&mut Env, &Population, usize) -> N,
    ) {
        let vacant = || Host {
            node: None,
            reach,
            side: 0,
            timer: u64::MAX,
            bytes: 0,
        };
        self.hosts
            .resize_with(self.hosts.len().max(host + 1), vacant);
        self.hosts[host].node = Some(Box::new(make(&mut self.env, &self.population, host)));
        self.hosts[host].reach = reach;
        self.by_id.insert(self.population.ids()[host], host as u32);
        self.drain(host);
    }

    /// Starts a relay on `host` and has it join through a random ready one, or found the network.
    pub fn start_relay(
        &mut self,
        host: usize,
        make: impl FnOnce(&mut Env, &Population, usize) -> N,
    ) {
        let bootstrap = self
            .random_relay()
            .map(|relay| self.population.contact(relay).clone());
        self.start(host, Reach::Public, make);
        self.with(host, |node, env| {
            node.join(env, bootstrap.into_iter().collect())
        });
    }

    /// Adds a host to the population, and returns its number.
    pub fn add_host(&mut self) -> usize {
        self.population.add_host()
    }

    /// Adds a host that is one more key on the machine of `owner`, and returns its number.
    pub fn add_key(&mut self, owner: usize) -> usize {
        self.population.add_key(owner)
    }

    /// A random relay that is running and ready.
    pub fn random_relay(&mut self) -> Option<usize> {
        let is_ready = |host: &Host<N>| {
            host.reach == Reach::Public && host.node.as_ref().is_some_and(|node| node.is_ready())
        };
        if !self.hosts.iter().rev().any(is_ready) {
            return None;
        }
        let count = self.hosts.len();
        std::iter::repeat_with(|| self.rng.random_range(0..count))
            .find(|&host| is_ready(&self.hosts[host]))
    }

    /// Stops a node with no goodbye, and hands it over.
    pub fn kill(&mut self, host: usize) -> Option<N> {
        self.hosts.get_mut(host)?.node.take().map(|node| *node)
    }

    /// Kills every node that is not marked.
    pub fn keep_only(&mut self, alive: &[bool]) {
        for host in (0..alive.len()).filter(|&host| !alive[host]) {
            self.kill(host);
        }
    }

    /// Calls a running node, and then sends what it has to send.
    pub fn with<T>(&mut self, host: usize, call: impl FnOnce(&mut N, &mut Env) -> T) -> Option<T> {
        let result = call(self.hosts.get_mut(host)?.node.as_mut()?, &mut self.env);
        self.drain(host);
        Some(result)
    }

    /// The node that runs on `host`.
    pub fn node(&self, host: usize) -> Option<&N> {
        self.hosts.get(host)?.node.as_deref()
    }

    /// The running nodes, with their hosts.
    pub fn nodes(&self) -> impl Iterator<Item = (usize, &N)> {
        (0..self.hosts.len()).filter_map(|host| Some((host, self.node(host)?)))
    }

    /// For each host, whether a node runs on it.
    pub fn alive(&self) -> Vec<bool> {
        (0..self.population.len())
            .map(|host| self.node(host).is_some())
            .collect()
    }

    /// The host with this ID, if a node was ever started on it.
    pub fn host_of(&self, id: &Id) -> Option<usize> {
        self.by_id.get(id).map(|&host| host as usize)
    }

    /// The hosts.
    pub fn population(&self) -> &Population {
        &self.population
    }

    /// The virtual time.
    pub fn now(&self) -> Time {
        self.env.now
    }

    /// The UDP payload that all hosts have sent, the link layer's own included.
    pub fn bytes_sent(&self) -> u64 {
        self.bytes_sent
    }

    /// The same for what one started host has sent and received.
    pub fn bytes_of(&self, host: usize) -> u64 {
        self.hosts[host].bytes
    }

    /// Drops this share of all messages from now on.
    pub fn set_loss(&mut self, share: f64) {
        self.loss = share;
    }

    /// Gives every link that opens from now on this delay, one way.
    pub fn set_latency(&mut self, latency: Duration) {
        self.latency = Some(latency);
    }

    /// Moves a started host to a side of a partition. All begin on side 0.
    pub fn set_side(&mut self, host: usize, side: u8) {
        self.hosts[host].side = side;
    }

    /// Shows every arriving message to `tap`.
    pub fn set_tap(&mut self, tap: Option<Tap>) {
        self.tap = tap;
    }

    /// The events since the last call, each with its time and host.
    pub fn take_events(&mut self) -> Vec<(Time, usize, N::Event)> {
        std::mem::take(&mut self.events)
    }

    /// Lets `span` pass.
    pub fn run_for(&mut self, span: Duration) {
        self.run_until(self.env.now + span);
    }

    /// Lets time pass until `end`, rounded up to a millisecond.
    pub fn run_until(&mut self, end: Time) {
        let end = millis(end);
        while let Some(entry) = self.queue.first_entry().filter(|entry| *entry.key() <= end) {
            let (now, happenings) = entry.remove_entry();
            self.env.advance_to(Time::from_micros(now * 1000));
            happenings
                .into_iter()
                .for_each(|happening| self.happen(happening));
        }
        self.env.advance_to(Time::from_micros(end * 1000));
    }

    fn happen(&mut self, happening: Happening) {
        match happening {
            Happening::Arrival { from, to, message } => {
                let (from, to) = (from as usize, to as usize);
                let sender = match self.hosts[from].reach {
                    Reach::Public => Peer::Relay(self.population.contact(from).clone()),
                    Reach::BehindNat => Peer::Client(ClientId(from as u64)),
                };
                if let Some(tap) = self.tap.as_mut().filter(|_| self.hosts[to].node.is_some()) {
                    tap(self.env.now, from, to, &message);
                }
                let address = self.population.address(from);
                self.with(to, |node, env| {
                    if let Message::View(_) = message {
                        node.peer_located(&sender, address);
                    }
                    node.handle_message(env, &sender, message);
                });
            }
            Happening::Silence { host, peer } => {
                self.with(host as usize, |node, env| {
                    node.peer_unresponsive(env, &peer)
                });
            }
            Happening::Timer { host }
                if self.hosts[host as usize].timer == millis(self.env.now) =>
            {
                self.hosts[host as usize].timer = u64::MAX;
                self.with(host as usize, |node, env| {
                    if node.poll_timeout().is_some_and(|due| due <= env.now) {
                        node.handle_timeout(env);
                    }
                });
            }
            Happening::Timer { .. } => {}
        }
    }

    fn drain(&mut self, host: usize) {
        let Some(mut node) = self.hosts[host].node.take() else {
            return;
        };
        // Taking an event may release messages in a node that is made of layers.
        while let Some(event) = node.poll_event() {
            self.events.push((self.env.now, host, event));
        }
        while let Some((to, message)) = node.poll_message() {
            self.send(host, to, message);
        }
        let due = node
            .poll_timeout()
            .map_or(u64::MAX, |due| millis(due).max(millis(self.env.now) + 1));
        if due < self.hosts[host].timer {
            self.hosts[host].timer = due;
            self.queue
                .entry(due)
                .or_default()
                .push(Happening::Timer { host: host as u32 });
        }
        self.hosts[host].node = Some(node);
    }

    fn send(&mut self, from: usize, peer: Peer, message: Message) {
        let now = self.env.now;
        let Some((to, arrival)) = self.connect(from, &peer) else {
            self.count(&[from], VAIN_BYTES);
            return self.schedule(
                now + SILENCE,
                Happening::Silence {
                    host: from as u32,
                    peer,
                },
            );
        };
        let bytes = cell_bytes(message.datagram_len(&mut self.scratch));
        self.count(&[from, to], bytes);
        if self.loss == 0.0 || !self.rng.random_bool(self.loss) {
            self.schedule(
                arrival,
                Happening::Arrival {
                    from: from as u32,
                    to: to as u32,
                    message,
                },
            );
        }
    }

    /// The host behind `peer` and when a message would reach it, opening a link if need be.
    fn connect(&mut self, from: usize, peer: &Peer) -> Option<(usize, Time)> {
        let now = self.env.now;
        let (to, reach) = match peer {
            Peer::Relay(contact) => (self.host_of(&contact.id())?, Reach::Public),
            Peer::Client(client) => (usize::try_from(client.0).ok()?, Reach::BehindNat),
            Peer::Tunnel(_) => return None,
        };
        self.hosts.get(to).filter(|host| {
            host.node.is_some() && host.reach == reach && host.side == self.hosts[from].side
        })?;
        let passage = match self.links.pass(now, from, to) {
            Some(passage) => passage,
            None if reach == Reach::BehindNat => return None,
            // A handshake is answered only at an address that the host really has.
            None if !self.is_named(to, peer) => return None,
            None => {
                let latency = (self.latency).unwrap_or_else(|| self.population.latency(from, to));
                self.links.open(
                    now,
                    from,
                    to,
                    latency,
                    self.hosts[from].reach == Reach::BehindNat,
                )
            }
        };
        if passage.shakes_hands {
            self.count(&[from, to], HANDSHAKE_BYTES);
        }
        Some((to, passage.arrival))
    }

    fn count(&mut self, hosts: &[usize], bytes: u64) {
        self.bytes_sent += bytes;
        hosts.iter().for_each(|&it| self.hosts[it].bytes += bytes);
    }

    fn is_named(&self, host: usize, peer: &Peer) -> bool {
        let mut claimed = peer.contact().into_iter().flat_map(Contact::addresses);
        claimed.any(|address| address.ip() == self.population.address(host).ip())
    }

    fn schedule(&mut self, time: Time, happening: Happening) {
        self.queue.entry(millis(time)).or_default().push(happening);
    }
}
