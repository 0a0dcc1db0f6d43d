//! The clock, and the packets and timers that wait on it.

use std::collections::{BTreeMap, HashMap};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use orthant_routing::{Random, Time};
use rand::{RngExt, SeedableRng};

use crate::Host;
use crate::line::Queue;

#[cfg(test)]
mod tests;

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

impl<P> Happening<P> {
    /// The host that must act on it.
    pub fn host(&self) -> usize {
        match *self {
            Self::Arrival(host, _) | Self::Timer(host) => host,
            Self::Silence(Packet { sender, .. }) => sender,
        }
    }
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
    /// When the agenda first looks at the timer. A timer that has since been put off is scheduled again.
    armed: Option<Time>,
    /// While the host is frozen, the packets in its socket and the silences that it has yet to learn of.
    unread: Option<Vec<Happening<P>>>,
}

type Delay = Box<dyn Fn(usize, usize) -> Duration>;
type Filter<P> = Box<dyn FnMut(&mut Packet<P>, &mut Random) -> bool>;
type Fate<P> = Box<dyn FnMut(&Packet<P>, &mut Random) -> Vec<Duration>>;

/// Hosts, the delays between them, and the clock. The same seed and calls give the same run.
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
    filter: Option<Filter<P>>,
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
            filter: None,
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

    /// Lets `filter` alter each packet that is sent, and say whether it goes on. The capture comes first.
    pub fn set_filter(
        &mut self,
        filter: impl FnMut(&mut Packet<P>, &mut Random) -> bool + 'static,
    ) {
        self.filter = Some(Box::new(filter));
    }

    /// Lets `fate` give, in place of the usual delay, the delay of each copy of a packet that arrives.
    pub fn set_fate(
        &mut self,
        fate: impl FnMut(&Packet<P>, &mut Random) -> Vec<Duration> + 'static,
    ) {
        self.fate = Some(Box::new(fate));
    }

    /// Reports each packet that cannot be sent or that no host takes, `span` later, as a link's watchdog would.
    pub fn report_silence_after(&mut self, span: Duration) {
        self.silence_after = Some(span);
    }

    /// Sends from a host's socket.
    pub fn send(&mut self, sender: usize, to: SocketAddr, payload: P) {
        self.send_from(sender, None, to, payload);
    }

    /// Sends from a port that lasts for this one packet.
    pub fn send_from_other_port(&mut self, sender: usize, to: SocketAddr, payload: P) {
        self.send_from(sender, Some(OTHER_PORT), to, payload);
    }

    fn send_from(&mut self, sender: usize, port: Option<u16>, to: SocketAddr, payload: P) {
        let host = &mut self.hosts[sender];
        let own = (host.addresses.iter()).find(|own| own.is_ipv4() == to.is_ipv4());
        let source = own.map_or((Ipv4Addr::UNSPECIFIED, 0).into(), |own| {
            (own.ip(), port.unwrap_or(own.port())).into()
        });
        let mut packet = Packet {
            sender,
            from: source,
            to,
            payload,
        };
        if own.is_none() || host.offline {
            host.send_failures += 1;
            return self.meet_silence(packet);
        }
        if let (Some(nat), None) = (&mut host.nat, port) {
            nat.last_sent.insert(to, self.now);
        }
        host.bytes_sent += packet.ip_len() as u64;
        if let Some(capture) = &mut self.capture {
            capture.push(packet.clone());
        }
        if (self.filter.as_mut()).is_some_and(|filter| !filter(&mut packet, &mut self.rng)) {
            return;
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
        for held in self.places[host].unread.take().into_iter().flatten() {
            self.schedule(self.now, Step::Happen(held));
        }
        self.set_timer(host, self.places[host].timer);
    }

    /// Switches a host off or on again. While off, it is both frozen and offline.
    pub fn set_down(&mut self, host: usize, down: bool) {
        self.hosts[host].offline = down;
        if down {
            self.freeze(host);
        } else {
            self.thaw(host);
        }
    }

    /// Moves the clock while no host runs. What falls due meanwhile happens late.
    pub fn skip(&mut self, span: Duration) {
        self.now += span;
    }

    /// When something may happen next.
    pub fn next_time(&self) -> Option<Time> {
        (self.agenda.first_key_value()).map(|(&(time, _), _)| time.max(self.now))
    }

    /// Moves the clock to the next happening and returns that, or else moves it to `end`.
    pub fn next(&mut self, end: Time) -> Option<Happening<P>> {
        while let Some(first) = self.agenda.first_entry().filter(|it| it.key().0 <= end) {
            let ((time, _), step) = first.remove_entry();
            self.now = self.now.max(time);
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
            side.is_none_or(|side| side == host.side)
                && (host.nat.as_ref()).is_none_or(|nat| nat.admits(self.now, packet.from))
        });
        let Some(receiver) = receiver else {
            self.meet_silence(packet);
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

    fn meet_silence(&mut self, packet: Packet<P>) {
        if let Some(span) = self.silence_after {
            self.schedule(self.now + span, Step::Happen(Happening::Silence(packet)));
        }
    }

    /// Holds back what is for a frozen host, and a timer that has been moved.
    fn admit(&mut self, happening: Happening<P>) -> Option<Happening<P>> {
        let host = happening.host();
        if let Happening::Timer(_) = happening {
            return self.timer_is_due(host).then_some(happening);
        }
        match self.places.get_mut(host).and_then(|it| it.unread.as_mut()) {
            None => return Some(happening),
            Some(unread) if unread.len() < SOCKET_QUEUE => unread.push(happening),
            Some(_) => {}
        }
        None
    }

    fn timer_is_due(&mut self, host: usize) -> bool {
        let place = &mut self.places[host];
        if place.armed.take_if(|armed| *armed <= self.now).is_none() || place.unread.is_some() {
            return false;
        }
        let due = place.timer.take();
        self.set_timer(host, due.filter(|&due| due > self.now));
        due.is_some_and(|due| due <= self.now)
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

    /// The host that is online at an address.
    fn owner_of(&mut self, address: SocketAddr) -> Option<usize> {
        let owns = |&host: &usize| {
            !self.hosts[host].offline && self.hosts[host].addresses.contains(&address)
        };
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
