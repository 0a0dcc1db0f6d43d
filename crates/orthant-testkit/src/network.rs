//! The clock, and the packets and timers that wait on it.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::time::Duration;

use orthant_routing::{Random, Time};
use rand::{RngExt, SeedableRng};

use crate::Host;
use crate::line::Queue;

/// The source port of what is sent by [`Network::send_from_other_port`].
pub const OTHER_PORT: u16 = 60_000;
/// Packets that a frozen host's socket holds unread.
const SOCKET_QUEUE: usize = 3000;

/// What a packet carries: a datagram's bytes, or a typed message where links are left out.
pub trait Payload: Clone {
    /// Its length as a UDP payload.
    fn udp_len(&self) -> usize;
}

impl Payload for Vec<u8> {
    fn udp_len(&self) -> usize {
        self.len()
    }
}

/// One datagram.
#[derive(Clone, Debug)]
pub struct Packet<P = Vec<u8>> {
    /// The host that sent it, whatever `from` says.
    pub sender: usize,
    /// Its source address.
    pub from: SocketAddr,
    /// Its destination.
    pub to: SocketAddr,
    /// What it carries.
    pub payload: P,
}

impl<P: Payload> Packet<P> {
    fn ip_len(&self) -> usize {
        self.payload.udp_len() + if self.to.is_ipv4() { 28 } else { 48 }
    }
}

/// What the caller must act on.
#[derive(Debug)]
pub enum Happening<P = Vec<u8>> {
    /// A packet reaches this host.
    Arrival(usize, Packet<P>),
    /// This host's timer is due, and no longer set.
    Timer(usize),
    /// A packet found no host that would take it. Only after [`Network::report_silence_after`].
    Silence(Packet<P>),
}

enum Step<P> {
    /// It has crossed the backbone, and meets the receiver's line.
    Reach(Packet<P>),
    Happen(Happening<P>),
}

/// What the network keeps for each host.
struct Place<P> {
    up: Queue,
    down: Queue,
    timer: Option<Time>,
    /// The timer's earliest entry in the agenda. A timer that was moved later is entered again then.
    armed: Option<Time>,
    /// While the host is frozen, the packets in its socket.
    unread: Option<Vec<Packet<P>>>,
}

type Delay = Box<dyn Fn(usize, usize) -> Duration>;
type Fate<P> = Box<dyn FnMut(&Packet<P>, &mut Random) -> Vec<Duration>>;

/// Hosts, the paths between them, and the clock. The same seed and calls give the same run.
pub struct Network<P = Vec<u8>> {
    /// The hosts, by number.
    pub hosts: Vec<Host>,
    /// While this is `Some`, it gets every packet that is sent.
    pub capture: Option<Vec<Packet<P>>>,
    /// For losses, and for whatever the test itself draws.
    pub rng: Random,
    places: Vec<Place<P>>,
    /// Where an address was last found. It is only looked up, so its order reaches no result.
    owners: HashMap<SocketAddr, usize>,
    now: Time,
    /// By time, and then in the order of scheduling.
    agenda: BTreeMap<(Time, u64), Step<P>>,
    scheduled: u64,
    delay: Delay,
    fate: Option<Fate<P>>,
    silence_after: Option<Duration>,
}

impl<P: Payload> Network<P> {
    /// No hosts yet. Each packet takes `latency`, beside its time on the lines.
    pub fn new(seed: u64, latency: Duration) -> Self {
        Self {
            hosts: Vec::new(),
            capture: None,
            rng: Random::seed_from_u64(seed),
            places: Vec::new(),
            owners: HashMap::new(),
            now: Time::ZERO,
            agenda: BTreeMap::new(),
            scheduled: 0,
            delay: Box::new(move |_, _| latency),
            fate: None,
            silence_after: None,
        }
    }

    /// Adds a host, and returns its number.
    pub fn add(&mut self, host: Host) -> usize {
        self.hosts.push(host);
        self.places.push(Place {
            up: Queue::default(),
            down: Queue::default(),
            timer: None,
            armed: None,
            unread: None,
        });
        self.hosts.len() - 1
    }

    /// The virtual time.
    pub fn now(&self) -> Time {
        self.now
    }

    /// Sets the one-way delay between each sender and receiver.
    pub fn set_delay(&mut self, delay: impl Fn(usize, usize) -> Duration + 'static) {
        self.delay = Box::new(delay);
    }

    /// Lets `fate` give, in place of the usual delay, the delay of each copy of a packet that arrives.
    pub fn set_fate(
        &mut self,
        fate: impl FnMut(&Packet<P>, &mut Random) -> Vec<Duration> + 'static,
    ) {
        self.fate = Some(Box::new(fate));
    }

    /// Reports each packet that no host takes, this long afterwards. It stands in for a link's watchdog.
    pub fn report_silence_after(&mut self, span: Duration) {
        self.silence_after = Some(span);
    }

    /// Sends from a host's socket.
    pub fn send(&mut self, sender: usize, to: SocketAddr, payload: P) {
        if let Some(nat) = &mut self.hosts[sender].nat {
            nat.last_sent.insert(to, self.now);
        }
        self.send_from(sender, None, to, payload);
    }

    /// Sends from a port that lasts for this one packet.
    pub fn send_from_other_port(&mut self, sender: usize, to: SocketAddr, payload: P) {
        self.send_from(sender, Some(OTHER_PORT), to, payload);
    }

    fn send_from(&mut self, sender: usize, port: Option<u16>, to: SocketAddr, payload: P) {
        let host = &mut self.hosts[sender];
        let own = (host.addresses.iter()).find(|own| own.is_ipv4() == to.is_ipv4());
        let Some(own) = own.filter(|_| !host.offline) else {
            host.send_failures += 1;
            return;
        };
        let packet = Packet {
            sender,
            from: (own.ip(), port.unwrap_or(own.port())).into(),
            to,
            payload,
        };
        host.bytes_sent += packet.ip_len() as u64;
        if let Some(capture) = &mut self.capture {
            capture.push(packet.clone());
        }
        let Some(left) = self.cross_line(sender, &packet, true) else {
            return;
        };
        if let Some(fate) = &mut self.fate {
            for delay in fate(&packet, &mut self.rng) {
                self.schedule(left + delay, Step::Reach(packet.clone()));
            }
        } else {
            let receiver = self.owner_of(to).unwrap_or(sender);
            self.schedule(left + (self.delay)(sender, receiver), Step::Reach(packet));
        }
    }

    /// Puts any packet on its way, as one who can forge addresses would.
    pub fn inject(&mut self, packet: Packet<P>, delay: Duration) {
        self.schedule(self.now + delay, Step::Reach(packet));
    }

    /// Sets or clears a host's one timer.
    pub fn set_timer(&mut self, host: usize, due: Option<Time>) {
        let place = &mut self.places[host];
        place.timer = due.map(|due| due.max(self.now));
        if let Some(due) = place.timer
            && place.armed.is_none_or(|armed| due < armed)
        {
            place.armed = Some(due);
            self.schedule(due, Step::Happen(Happening::Timer(host)));
        }
    }

    /// Gives a host no processor time: its timer and its packets wait until it is thawed.
    pub fn freeze(&mut self, host: usize) {
        self.places[host].unread.get_or_insert_default();
    }

    /// Lets a frozen host run again. Its packets come before its timer.
    pub fn thaw(&mut self, host: usize) {
        for packet in self.places[host].unread.take().into_iter().flatten() {
            self.schedule(self.now, Step::Happen(Happening::Arrival(host, packet)));
        }
        self.set_timer(host, self.places[host].timer);
    }

    /// When something may happen next.
    pub fn next_time(&self) -> Option<Time> {
        self.agenda.first_key_value().map(|(&(time, _), _)| time)
    }

    /// Moves the clock to the next happening and returns that, or else moves it to `end`.
    pub fn next(&mut self, end: Time) -> Option<Happening<P>> {
        while let Some(first) = self.agenda.first_entry().filter(|it| it.key().0 <= end) {
            let ((time, _), step) = first.remove_entry();
            self.now = time;
            let happening = match step {
                Step::Reach(packet) => self.reach(packet),
                Step::Happen(happening) => self.admit(happening),
            };
            if happening.is_some() {
                return happening;
            }
        }
        self.now = self.now.max(end);
        None
    }

    fn reach(&mut self, packet: Packet<P>) -> Option<Happening<P>> {
        let side = self.hosts.get(packet.sender).map(|sender| sender.side);
        let receiver = self.owner_of(packet.to).filter(|&receiver| {
            let host = &self.hosts[receiver];
            !host.offline
                && side.is_none_or(|side| side == host.side)
                && (host.nat.as_ref()).is_none_or(|nat| nat.admits(self.now, packet.from))
        });
        let Some(receiver) = receiver else {
            let due = self.now + self.silence_after?;
            self.schedule(due, Step::Happen(Happening::Silence(packet)));
            return None;
        };
        let due = self.cross_line(receiver, &packet, false)?;
        let arrival = Happening::Arrival(receiver, packet);
        if due <= self.now {
            return self.admit(arrival);
        }
        self.schedule(due, Step::Happen(arrival));
        None
    }

    /// Holds back what is for a frozen host, and a timer that has been moved.
    fn admit(&mut self, happening: Happening<P>) -> Option<Happening<P>> {
        match happening {
            Happening::Arrival(host, packet) => match &mut self.places[host].unread {
                None => return Some(Happening::Arrival(host, packet)),
                Some(unread) if unread.len() < SOCKET_QUEUE => unread.push(packet),
                Some(_) => {}
            },
            Happening::Timer(host) => {
                let place = &mut self.places[host];
                place.armed.take_if(|armed| *armed == self.now)?;
                if place.unread.is_none() {
                    match place.timer.take()? {
                        due if due <= self.now => return Some(happening),
                        later => self.set_timer(host, Some(later)),
                    }
                }
            }
            Happening::Silence(_) => return Some(happening),
        }
        None
    }

    /// When the packet has crossed a host's line, unless that drops it.
    fn cross_line(&mut self, host: usize, packet: &Packet<P>, upward: bool) -> Option<Time> {
        let (line, place) = (self.hosts[host].line, &mut self.places[host]);
        let crossed = match upward {
            _ if line.mtu.is_some_and(|mtu| packet.payload.udp_len() > mtu) => None,
            true => place.up.cross(self.now, line.up, packet.ip_len()),
            false => place.down.cross(self.now, line.down, packet.ip_len()),
        };
        crossed.filter(|_| line.loss == 0.0 || !self.rng.random_bool(line.loss))
    }

    fn owner_of(&mut self, address: SocketAddr) -> Option<usize> {
        let owns = |host: &usize| self.hosts[*host].addresses.contains(&address);
        self.owners.get(&address).copied().filter(owns).or_else(|| {
            let owner = (0..self.hosts.len()).find(owns)?;
            self.owners.insert(address, owner);
            Some(owner)
        })
    }

    fn schedule(&mut self, time: Time, step: Step<P>) {
        self.scheduled += 1;
        let time = time.max(self.now);
        self.agenda.insert((time, self.scheduled), step);
    }
}
