//! One honest node's own code for its circuits, and the relays' answers to what it sends.
//!
//! Ciphers and links are left out. Each answer is one that a relay in that place could send.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use orthant_onion::{OnionConfig, OnionEvent, Order, Output, Owner};
use orthant_routing::{Env, Time};
use orthant_wire::Peer;
use orthant_wire::circuit::{CircuitId, Command, Counts};

use super::Tactic;
use super::relays::{Without, World};
use super::tactic::{Fate, Hostility};

/// A link's round trip to an honest relay, and to a hostile one, which is fast on purpose.
const ROUND_TRIPS: [Duration; 2] = [Duration::from_millis(80), Duration::from_millis(20)];
/// How long a link takes to notice that its peer is silent.
const SILENCE: Duration = Duration::from_millis(1500);
/// From a circuit's last relay to the target and back.
const BEYOND: Duration = Duration::from_millis(320);

enum Arrival {
    Extended(CircuitId),
    Heard(CircuitId, Command),
    /// The target's answer reaches the last relay.
    Answered(CircuitId, Command),
    Closed(CircuitId),
    LinkLost(usize),
}

/// A circuit, as its relays have it.
struct Carried {
    /// The hosts that its owner has named so far.
    path: Vec<usize>,
    round_trip: Duration,
    fate: Fate,
    /// The cells that its last relay has had, and has sent.
    cells: (u32, u32),
}

/// What the adversary has learnt of a victim.
#[derive(Clone, Copy, Default)]
pub(super) struct Exposure {
    /// A guard or a middle was hostile.
    pub(super) guard: bool,
    /// A guard was hostile.
    pub(super) address: bool,
    /// A hostile guard carried data to a hostile last relay or target.
    pub(super) linked: bool,
    /// Whether the first hostile relay that saw any data was the guard.
    pub(super) named: Option<bool>,
}

/// Whoever is behind a circuit's last relay. The data that a victim sends is this one byte.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    Honest,
    /// A holder or gateway that knows which service is meant.
    Hostile,
    /// A service that never answers.
    Silent,
}

pub(super) struct Victim<'a> {
    pub(super) world: &'a World<'a>,
    pub(super) env: Env,
    pub(super) owner: Owner,
    pub(super) out: Output,
    pub(super) exposure: Exposure,
    /// Whether the adversary hunts this node in particular, and so floods what it finds.
    pub(super) is_hunted: bool,
    flooded: Vec<usize>,
    hostile_middles: BTreeSet<usize>,
    circuits: BTreeMap<CircuitId, Carried>,
    arrivals: BTreeMap<(Time, u64), Arrival>,
    scheduled: u64,
}

impl<'a> Victim<'a> {
    /// A node with no guard yet. Those with one `number` draw alike under every tactic.
    pub(super) fn new(
        world: &'a World<'a>,
        config: OnionConfig,
        role: &str,
        number: usize,
    ) -> Self {
        let network = world.population.network().clone();
        Self {
            world,
            env: Env {
                rng: world.population.rng(role, number),
                ..Env::seeded(0)
            },
            owner: Owner::new(Time::ZERO, config, network, None),
            out: Output::default(),
            exposure: Exposure::default(),
            is_hunted: false,
            flooded: Vec::new(),
            hostile_middles: BTreeSet::new(),
            circuits: BTreeMap::new(),
            arrivals: BTreeMap::new(),
            scheduled: 0,
        }
    }

    /// The owner's next event, unless there is none before `end`.
    pub(super) fn next_event(&mut self, end: Time) -> Option<OnionEvent> {
        loop {
            while let Some(order) = self.out.orders.pop_front() {
                self.carry(order);
            }
            if let Some(event) = self.out.events.pop_front() {
                return Some(event);
            }
            let arrival = self.arrivals.first_key_value().map(|(&(at, _), _)| at);
            let due = arrival.into_iter().chain(self.owner.poll_timeout()).min();
            self.env.advance_to(due.map_or(end, |due| due.min(end)));
            due.filter(|due| *due <= end)?;
            let (env, out) = (&mut self.env, &mut self.out);
            if arrival != due {
                let unlisted = match self.world.tactic {
                    Some(Tactic::FloodOut) => &self.flooded[..],
                    _ => &[],
                };
                self.owner
                    .handle_timeout(env, out, &Without(self.world, unlisted));
                continue;
            }
            match self.arrivals.pop_first()?.1 {
                Arrival::Extended(id) => self.owner.extended(env, out, id),
                Arrival::Heard(id, command) => self.owner.heard(env, out, id, command),
                Arrival::Answered(id, command) => _ = self.send_back(id, command),
                Arrival::Closed(id) => self.owner.closed(env, out, id),
                Arrival::LinkLost(host) => {
                    let guard = Peer::Relay(self.world.population.contact(host).clone());
                    self.owner.peer_lost(env, out, &guard)
                }
            }
        }
    }

    /// Lets `span` pass in which the node would only ping its circuits.
    pub(super) fn idle(&mut self, span: Duration) {
        self.env.advance_to(self.env.now + span);
        self.owner.paths.age(self.env.now, span);
    }

    fn after(&mut self, wait: Duration, arrival: Arrival) {
        self.scheduled += 1;
        let key = (self.env.now + wait, self.scheduled);
        self.arrivals.insert(key, arrival);
    }

    fn carry(&mut self, order: Order) {
        match order {
            Order::Extend { id, relay, .. } => self.extend(id, self.world.host_of(&relay)),
            Order::Send(id, command) => _ = self.deliver(id, command),
            Order::Close(id) => _ = self.circuits.remove(&id),
        }
    }

    fn extend(&mut self, id: CircuitId, host: usize) {
        let world = self.world;
        let circuit = self.circuits.entry(id).or_insert(Carried {
            path: Vec::new(),
            round_trip: Duration::ZERO,
            fate: Fate::Carried,
            cells: (0, 0),
        });
        // Nothing is lost by chance, so a repeated offer fares as the first did.
        if circuit.path.contains(&host) {
            return;
        }
        circuit.path.push(host);
        circuit.round_trip += ROUND_TRIPS[usize::from(world.hostile[host])];
        let (wait, guard, place) = (circuit.round_trip, circuit.path[0], circuit.path.len() - 1);
        let middle = circuit.path[place.min(1)];
        let unreachable = Arrival::Heard(id, Command::ExtendFailed);
        if self.flooded.contains(&guard) {
            return self.after(SILENCE, Arrival::LinkLost(guard));
        } else if self.flooded.contains(&host) {
            return self.after(SILENCE, unreachable);
        }
        if world.hostile[host] && place < 2 {
            self.exposure.guard = true;
            self.exposure.address |= place == 0;
            self.hostile_middles.extend((place == 1).then_some(host));
            if !world.hostile[guard] && !self.exposure.address && world.uses(Tactic::floods_guards)
            {
                self.flood(guard);
            }
        }
        if place == 2
            && world.hostile[host]
            && world.tactic == Some(Tactic::FloodMiddles)
            && !self.exposure.guard
        {
            self.flood(middle);
        }
        let is_steered = world.hostile[guard] && world.uses(Tactic::steers_middles);
        match place {
            1 if is_steered && !world.hostile[host] => self.after(wait, unreachable),
            0 | 1 => self.after(wait, Arrival::Extended(id)),
            _ => self.reach_last(id, wait, guard),
        }
    }

    fn flood(&mut self, host: usize) {
        if self.is_hunted && !self.flooded.contains(&host) {
            self.flooded.push(host);
            self.after(SILENCE, Arrival::LinkLost(host));
        }
    }

    fn reach_last(&mut self, id: CircuitId, wait: Duration, guard: usize) {
        let fate = self.fate(id, guard);
        self.circuits.entry(id).and_modify(|it| it.fate = fate);
        match fate {
            Fate::Carried | Fate::ClosedOnUse | Fate::Deaf => {
                self.after(wait, Arrival::Extended(id))
            }
            Fate::Closed => self.close(id, wait),
            Fate::Stalled => {}
            Fate::LinkLost => self.after(SILENCE, Arrival::LinkLost(guard)),
            Fate::Unreachable => self.after(wait, Arrival::Heard(id, Command::ExtendFailed)),
        }
    }

    fn hostility(&self, id: CircuitId) -> Hostility {
        [0, 1, 2].map(|place| self.world.hostile[self.circuits[&id].path[place]])
    }

    fn fate(&self, id: CircuitId, guard: usize) -> Fate {
        let (world, paths) = (self.world, &self.owner.paths);
        // Two hostile middles can clear the guard, and with both guards hostile there is none to lose to.
        let has_credit = self.hostile_middles.len() >= 2
            || paths.has_credit(world.population.ids()[guard])
            || paths.all_guards().all(|it| world.is_hostile(it));
        let fate = |tactic: Tactic| tactic.fate(self.hostility(id), has_credit);
        world.tactic.map_or(Fate::Carried, fate)
    }

    fn close(&mut self, id: CircuitId, wait: Duration) {
        self.circuits
            .entry(id)
            .and_modify(|it| it.fate = Fate::Closed);
        self.after(wait, Arrival::Closed(id));
    }

    /// Hands a command to a circuit's last relay.
    fn deliver(&mut self, id: CircuitId, command: Command) -> Option<()> {
        let circuit = self
            .circuits
            .get_mut(&id)
            .filter(|it| it.fate != Fate::Closed)?;
        circuit.cells.0 += 1;
        let (guard, (received, sent)) = (circuit.path[0], circuit.cells);
        let answer = match command {
            _ if self.flooded.contains(&guard) => return None,
            Command::Ping => Command::Pong,
            Command::Count(asked) => Command::Counted(Counts {
                asked,
                received,
                sent: sent + 1,
            }),
            Command::Attach(_) => Command::Attached,
            Command::Listen if self.withholds(id, false) => return None,
            Command::Listen => Command::Listening(Default::default()),
            Command::Tunnel(ref data) | Command::Data(ref data) => {
                let is = |target: Target| data[..] == [target as u8];
                let hostility = self.hostility(id);
                let is_traced = hostility[0] && (hostility[2] || is(Target::Hostile));
                self.exposure.linked |= is_traced;
                if hostility.contains(&true) {
                    self.exposure.named.get_or_insert(hostility[0]);
                }
                let is_ignored = is(Target::Silent)
                    || (is(Target::Hostile)
                        && !is_traced
                        && self.world.uses(Tactic::silences_targets));
                if !self.withholds(id, is_traced) && !is_ignored {
                    self.after(BEYOND, Arrival::Answered(id, command));
                }
                return Some(());
            }
            _ => return None,
        };
        self.send_back(id, answer)
    }

    fn send_back(&mut self, id: CircuitId, command: Command) -> Option<()> {
        let circuit = self
            .circuits
            .get_mut(&id)
            .filter(|it| it.fate != Fate::Closed)?;
        circuit.cells.1 += 1;
        let wait = circuit.round_trip;
        self.after(wait, Arrival::Heard(id, command));
        Some(())
    }

    /// Whether the answer to a circuit's use is kept from its owner.
    fn withholds(&mut self, id: CircuitId, is_traced: bool) -> bool {
        let circuit = &self.circuits[&id];
        let (wait, guard) = (circuit.round_trip, circuit.path[0]);
        match circuit.fate {
            _ if is_traced => false,
            Fate::ClosedOnUse if self.fate(id, guard) == Fate::ClosedOnUse => {
                self.close(id, wait);
                true
            }
            Fate::Deaf => {
                // A hostile last relay sends nothing, but says that it did, which points at the guard.
                self.circuits.entry(id).and_modify(|it| it.cells.1 += 1);
                true
            }
            _ => false,
        }
    }
}
