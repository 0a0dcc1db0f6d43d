//! The same tactics on whole nodes, with links, ciphers and sessions.
//!
//! A hostile relay holds back each circuit message that reaches it. The adversary then hands it on, drops
//! it, or has the relay send a message of its own. It tells data from pings as a real one would: data
//! comes in bursts.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use orthant_link::{Class, Families};
use orthant_onion::{HopUse, HopView, OnionConfig};
use orthant_routing::Id;
use orthant_testkit::nodes::{Handle, Machine, Net, run, sleep, spawn, task};
use orthant_wire::circuit::{CircuitId, CircuitMessage};
use orthant_wire::{Codec, Message, Peer, PeerKey};

use super::super::relays::World;
use super::super::tactic::Fate;
use super::super::{Capacities, Tactic, clients, sample};
use crate::{Population, ratio};

const RELAYS: usize = 30;
/// Every third relay is hostile, so that few clients show much.
const HOSTILE_EVERY: usize = 3;
const REQUESTS: usize = 24;
const V4: Families = Families {
    v4: true,
    v6: false,
};

/// Whether each of a client's two guards is hostile.
type Luck = [bool; 2];
/// For each luck, the requests that were made, linked and left unanswered.
type Tally = BTreeMap<Luck, [usize; 3]>;

struct Adversary {
    relays: Vec<Handle>,
    clients: Vec<Handle>,
    tactics: Vec<Tactic>,
    /// The clients whose present request has been linked.
    linked: BTreeSet<usize>,
}

/// A circuit as its relays hold it.
struct Traced {
    client: usize,
    /// Each relay's number and its hop, as far as the circuit has been named.
    hops: Vec<(usize, Option<HopView>)>,
}

fn is_hostile(relay: usize) -> bool {
    relay % HOSTILE_EVERY == 1
}

impl Adversary {
    fn number(&self, id: Id) -> Option<usize> {
        self.relays.iter().position(|it| it.id() == id)
    }

    fn hop(&self, relay: usize, test: impl Fn(&HopView) -> bool) -> Option<HopView> {
        self.relays[relay].stack(|stack| stack.onion.hops().find(test))
    }

    fn key(&self, relay: usize) -> PeerKey {
        PeerKey::Relay(self.relays[relay].id())
    }

    /// The circuit that reaches `relay` from `previous` under `id`.
    fn trace(&self, mut relay: usize, mut previous: PeerKey, mut id: CircuitId) -> Option<Traced> {
        while let PeerKey::Relay(before) = previous {
            let onward = (self.key(relay), id);
            relay = self.number(before)?;
            let hop = self.hop(
                relay,
                |it| matches!(it.used_as, HopUse::Middle(to, id) if (to, id) == onward),
            )?;
            (previous, id) = (hop.previous, hop.id);
        }
        let address = self.relays[relay]
            .node(|node| node.links.info(previous))?
            .address;
        let client = self
            .clients
            .iter()
            .position(|it| it.machine.addresses().contains(&address))?;
        let mut hops = Vec::new();
        loop {
            let hop = self.hop(relay, |it| (it.previous, it.id) == (previous, id));
            let used_as = hop.as_ref().map(|it| it.used_as.clone());
            hops.push((relay, hop));
            let Some(HopUse::Middle(PeerKey::Relay(next), next_id)) = used_as else {
                return Some(Traced { client, hops });
            };
            (previous, id, relay) = (self.key(relay), next_id, self.number(next)?);
        }
    }

    /// Notes a routed message that came out of a circuit at a hostile last relay.
    fn saw_target(&mut self, relay: usize, from: PeerKey) -> Option<()> {
        let hop = self.hop(
            relay,
            |it| matches!(it.used_as, HopUse::Overlay(key) if key == from),
        )?;
        let traced = self.trace(relay, hop.previous, hop.id)?;
        self.linked
            .extend(is_hostile(traced.hops[0].0).then_some(traced.client));
        Some(())
    }

    /// Whether a hostile relay keeps a message on its way to the last relay from going on.
    fn spoils(&self, relay: usize, from: &Peer, id: CircuitId, is_burst: bool) -> Option<()> {
        let traced = self
            .trace(relay, from.key(), id)
            .filter(|it| it.hops.len() == 3)?;
        let hostility = [0, 1, 2].map(|place| is_hostile(traced.hops[place].0));
        let is_used = is_burst && traced.hops[2].1.is_some();
        match self.tactics[traced.client % self.tactics.len()].fate(hostility, true) {
            Fate::Deaf if is_used => Some(()),
            Fate::ClosedOnUse if is_used => self.close(relay, from, id),
            _ => None,
        }
    }

    /// The same for the last relay's offer or answer, at the first hostile relay that can tell the path.
    fn spoils_build(&self, relay: usize, previous: PeerKey, id: CircuitId) -> Option<()> {
        let traced = self
            .trace(relay, previous, id)
            .filter(|it| it.hops.len() == 3)?;
        let hostility = [0, 1, 2].map(|place| is_hostile(traced.hops[place].0));
        let previous = match previous {
            PeerKey::Relay(id) => Peer::Relay(self.relays[self.number(id)?].contact()),
            PeerKey::Client(client) => Peer::Client(client),
            _ => return None,
        };
        match self.tactics[traced.client % self.tactics.len()].fate(hostility, true) {
            Fate::Stalled => Some(()),
            Fate::Closed => self.close(relay, &previous, id),
            _ => None,
        }
    }

    fn close(&self, relay: usize, to: &Peer, id: CircuitId) -> Option<()> {
        let closed = Message::Circuit(CircuitMessage::Closed(id)).encode();
        self.relays[relay].with(|node, env| node.links.send(env, to, &closed, Class::Lane(0)));
        Some(())
    }

    fn act(&mut self, held: Vec<(usize, Peer, Message)>) {
        let forward = |(relay, from, message): &(usize, Peer, Message)| match message {
            Message::Circuit(CircuitMessage::Forward(id, _)) => Some((*relay, from.key(), *id)),
            _ => None,
        };
        let forwards: Vec<_> = held.iter().filter_map(forward).collect();
        for (relay, from, message) in held {
            let spoilt = match &message {
                Message::Circuit(CircuitMessage::Forward(id, _)) => {
                    let alike = forwards
                        .iter()
                        .filter(|it| **it == (relay, from.key(), *id));
                    self.spoils(relay, &from, *id, alike.count() > 1)
                }
                Message::Circuit(CircuitMessage::Offer(id, ..)) => {
                    self.spoils_build(relay, from.key(), *id)
                }
                Message::Circuit(
                    CircuitMessage::Answer(id, _) | CircuitMessage::Backward(id, _),
                ) => {
                    let onward = (from.key(), *id);
                    let hop = self.hop(
                        relay,
                        |it| matches!(it.used_as, HopUse::Middle(to, id) if (to, id) == onward),
                    );
                    hop.and_then(|hop| self.spoils_build(relay, hop.previous, hop.id))
                }
                Message::Circuit(_) => None,
                _ => {
                    self.saw_target(relay, from.key());
                    continue;
                }
            };
            if spoilt.is_none() {
                self.relays[relay]
                    .with(|node, env| node.stack_mut().handle_message(env, &from, message));
            }
        }
    }
}

async fn start_relays() -> Net {
    let mut net = Net::unfounded(false);
    for _ in 0..RELAYS {
        let machine = Machine::new(V4);
        let listener = net.add(machine, machine.relay_config(&net)).await.listen();
        spawn(async move {
            while let Some(stream) = listener.accept().await {
                spawn(async move { _ = stream.read_to_end().await.and_then(|_| stream.finish()) });
            }
        });
    }
    sleep(Duration::from_secs(60)).await;
    net
}

/// Each client faces one of `tactics`, and sends a request every `gap`.
async fn on_whole_nodes(count: usize, tactics: Vec<Tactic>, gap: Duration) -> Tally {
    let (net, held) = (start_relays().await, Arc::new(Mutex::new(Vec::new())));
    for (number, relay) in net
        .relays
        .iter()
        .enumerate()
        .filter(|(it, _)| is_hostile(*it))
    {
        let held = held.clone();
        let tap = move |from: &Peer, bytes: &[u8]| {
            let message = Message::decode(bytes).expect("honest nodes send no garbage");
            let is_held = matches!(message, Message::Circuit(_));
            if is_held || matches!((from, &message), (Peer::Client(_), Message::Routed(_))) {
                held.lock().unwrap().push((number, from.clone(), message));
            }
            !is_held
        };
        relay.with(|node, _| node.stack_mut().tap = Some(Box::new(tap)));
    }
    let machines = (0..count).map(|_| Machine::new(V4));
    let clients: Vec<Handle> = machines
        .map(|it| it.spawn(it.client_config(&net)))
        .collect();
    let adversary = Rc::new(RefCell::new(Adversary {
        relays: net.relays.clone(),
        clients: clients.clone(),
        tactics,
        linked: BTreeSet::new(),
    }));
    let acting = adversary.clone();
    spawn(async move {
        loop {
            sleep(Duration::from_millis(5)).await;
            let held = std::mem::take(&mut *held.lock().unwrap());
            acting.borrow_mut().act(held);
        }
    });
    let mut tally = Tally::new();
    for round in 0..REQUESTS {
        let pause = task(sleep(gap));
        let request = |client: &Handle| {
            let (client, target) = (
                client.with_isolation([round as u8]),
                net.relays[0].address(),
            );
            task(async move { client.request(&target, &[1; 2000]).await.is_ok() })
        };
        let requests: Vec<_> = clients.iter().map(request).collect();
        for (number, request) in requests.into_iter().enumerate() {
            let answered = request.await;
            let guards = clients[number].stack(|stack| stack.onion.all_guards());
            let adversary = adversary.borrow();
            let luck = [0, 1].map(|at| adversary.number(guards[at].id()).is_some_and(is_hostile));
            add(
                &mut tally,
                luck,
                adversary.linked.contains(&number),
                answered,
            );
        }
        pause.await;
        adversary.borrow_mut().linked.clear();
    }
    tally
}

fn add(tally: &mut Tally, luck: Luck, linked: bool, answered: bool) {
    let [requests, links, failures] = tally.entry(luck).or_default();
    *requests += 1;
    *links += usize::from(linked);
    *failures += usize::from(!answered);
}

fn on_quick_engine(tactics: &[Tactic]) -> Tally {
    let (population, mut tally) = (Population::new(RELAYS, 1), Tally::new());
    for &tactic in tactics {
        let world = World::new(
            &population,
            1.0 / HOSTILE_EVERY as f64,
            Some(tactic),
            Capacities::Even,
        );
        let day = |number| {
            let mut client = clients::client(&world, OnionConfig::default(), number);
            let requests = clients::hours_of_requests(&mut client, REQUESTS);
            let guards: Vec<_> = client.owner.paths.all_guards().collect();
            ([0, 1].map(|at| world.is_hostile(guards[at])), requests)
        };
        for (luck, requests) in sample(200, day) {
            for (answered, exposure) in requests {
                add(&mut tally, luck, exposure.linked, answered);
            }
        }
    }
    tally
}

/// Which guards a client draws is plain chance, and would swamp so few clients. So the figures are
/// compared for each luck, and summed by its odds.
fn compare(count: usize, tactics: &[Tactic], gap: Duration) {
    let whole = run(
        1,
        Duration::from_millis(20),
        on_whole_nodes(count, tactics.to_vec(), gap),
    );
    let [whole, quick] = [whole, on_quick_engine(tactics)].map(|tally| {
        println!("{tactics:?}: {tally:?}");
        assert_eq!(tally.len(), 4, "some luck has no client");
        let odds = |hostile| if hostile { 1.0 } else { HOSTILE_EVERY as f64 - 1.0 } / HOSTILE_EVERY as f64;
        [1, 2].map(|figure| {
            let part = |(luck, counts): (&Luck, &[usize; 3])| {
                odds(luck[0]) * odds(luck[1]) * ratio(counts[figure], counts[0])
            };
            tally.iter().map(part).sum::<f64>()
        })
    });
    println!("linked and failed: {whole:.3?} on whole nodes, {quick:.3?} on the quick engine");
    // Watching alone would link 0.11, and killing with no defence 0.33.
    assert!((whole[0] - quick[0]).abs() < 0.04 && (whole[1] - quick[1]).abs() < 0.04);
}

const TACTICS: [Tactic; 4] = [
    Tactic::Kill,
    Tactic::SaveKills,
    Tactic::Stall,
    Tactic::DropData,
];

#[test]
fn a_days_requests_on_whole_nodes_give_the_figures_of_the_quick_engine() {
    compare(32, &TACTICS, Duration::from_secs(100));
}

#[test]
#[ignore = "takes minutes"]
fn so_they_do_with_an_hour_between_them() {
    compare(48, &TACTICS, Duration::from_secs(3600));
}
