//! Colluding hostile relays, as wrappers round the real state machines.
//!
//! Members share what they know at once. They answer pings, so that they stay in tables, and tell
//! each other the truth. To anyone else they name only members. They offer themselves to each
//! honest relay as soon as any of them has heard from it, while its slots are still empty.

pub mod attacks;
mod lies;

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use orthant_overlay::{Overlay, OverlayConfig, ViewConfig};
use orthant_routing::{Env, Id, Profile, Time};
use orthant_wire::membership::MembershipMessage;
use orthant_wire::routed::RoutedMessage;
use orthant_wire::view::ViewMessage;
use orthant_wire::{Contact, Message, Peer};

use crate::{
    Population, Progress, Setup, SimError, SimNode, Simulation, check, check_list, overlay_relay,
};
use lies::Roster;

/// The size of the network unless another is asked for.
pub const DEFAULT_NODES: usize = 2000;
/// Every relay keeps a view of all others, so memory grows with the square of this.
const MAX_NODES: usize = 6000;
/// The network is built in minutes where a real one takes weeks, so views are gathered faster too.
const VIEW_SPEED_UP: u32 = 1000;
const VIEW_PASS: Duration = Duration::from_secs(5);
/// How long views are gathered after the last join: a few passes.
const VIEW_TIME: Duration = Duration::from_secs(40);

/// Refuses a network or a hostile share that the scenarios cannot run.
pub(crate) fn check_arguments(setup: Setup, hostile: &[f64]) -> Result<(), SimError> {
    check("nodes", setup.nodes, 10..=MAX_NODES)?;
    check_list("hostile", hostile, 0.0..=0.8)
}

/// Marks a `share` of the hosts as hostile, but never the founder.
pub(crate) fn choose(population: &Population, share: f64) -> Vec<bool> {
    let mut hostile = population.choose("hostile", share);
    let first_honest = hostile.iter().position(|&hostile| !hostile);
    hostile.swap(0, first_honest.unwrap_or(0));
    hostile
}

/// The other hosts.
pub(crate) fn honest(hostile: &[bool]) -> Vec<bool> {
    hostile.iter().map(|&hostile| !hostile).collect()
}

/// The settings of `profile`, with the view gathered faster.
pub(crate) fn config(profile: Profile) -> OverlayConfig {
    let mut config = OverlayConfig::for_profile(profile);
    config.view.bytes_per_second *= VIEW_SPEED_UP;
    config.view.pass = VIEW_PASS;
    config
}

/// Says which of the messages that reach a member it swallows.
pub(crate) type Kills = fn(&Message) -> bool;

pub(crate) fn all_routed(message: &Message) -> bool {
    matches!(message, Message::Routed(_))
}

/// Changes what all members swallow.
pub(crate) fn set_kills(network: &Simulation<Agent<Overlay>>, kills: Kills) {
    if let Some(member) = network.nodes().find_map(|(_, agent)| agent.member.as_ref()) {
        member.coalition.borrow_mut().kills = kills;
    }
}

struct Coalition {
    members: BTreeSet<Id>,
    roster: Roster,
    /// The honest relays that have been heard from, in that order.
    victims: Vec<Contact>,
    known_victims: BTreeSet<Id>,
    kills: Kills,
}

struct Member {
    coalition: Rc<RefCell<Coalition>>,
    /// How many victims it has offered itself to.
    offered: usize,
    outbox: VecDeque<(Peer, Message)>,
}

/// A real node, which may be in the hands of the coalition.
pub(crate) struct Agent<N> {
    pub(crate) node: N,
    member: Option<Member>,
}

/// Builds a network by joins while the `hostile` hosts are at work, and lets the views fill.
pub(crate) fn build<N: SimNode>(
    population: Population,
    hostile: &[bool],
    kills: Kills,
    progress: &mut Progress,
    mut make: impl FnMut(&mut Env, &Population, usize) -> N,
) -> Simulation<Agent<N>> {
    let coalition = Rc::new(RefCell::new(Coalition {
        members: BTreeSet::new(),
        roster: Roster::default(),
        victims: Vec::new(),
        known_victims: BTreeSet::new(),
        kills,
    }));
    let mut network = Simulation::build(population, progress, |env, population, host| {
        let member = hostile[host].then(|| {
            coalition
                .borrow_mut()
                .members
                .insert(population.ids()[host]);
            coalition.borrow_mut().roster.add(population.contact(host));
            Member {
                coalition: Rc::clone(&coalition),
                offered: 0,
                outbox: VecDeque::new(),
            }
        });
        Agent {
            node: make(env, population, host),
            member,
        }
    });
    let seconds = VIEW_TIME.as_secs() as usize;
    for second in 0..seconds {
        progress.report("gathering views", second, seconds);
        network.run_for(Duration::from_secs(1));
    }
    network.take_events();
    network
}

/// A network of overlays of which a `share` is hostile, and which ones those are. Its views are
/// gathered at the real pace from here on.
pub(crate) fn overlays(
    setup: Setup,
    config: &OverlayConfig,
    share: f64,
    kills: Kills,
    progress: &mut Progress,
) -> (Simulation<Agent<Overlay>>, Vec<bool>) {
    let population = Population::new(setup.nodes, setup.seed);
    let hostile = choose(&population, share);
    let mut network = build(population, &hostile, kills, progress, overlay_relay(config));
    for host in 0..setup.nodes {
        network.with(host, |agent, _| {
            agent.node.set_view_pace(&ViewConfig::default())
        });
    }
    (network, hostile)
}

impl Member {
    /// Returns whether it has dealt with the message, so that the real node never sees it.
    fn intercept(&mut self, env: &mut Env, from: &Peer, message: &Message) -> bool {
        let mut coalition = self.coalition.borrow_mut();
        if (coalition.kills)(message) {
            // A forged acknowledgement, in case the sender takes it and stops trying.
            if let Message::Routed(RoutedMessage::Forward(forward)) = message {
                let forged = forward.label.map(|label| {
                    Message::Routed(RoutedMessage::Back {
                        label,
                        payload: Vec::new(),
                    })
                });
                self.outbox
                    .extend(forged.map(|forged| (from.clone(), forged)));
            }
            return true;
        }
        if let Some(contact) = from.contact() {
            if coalition.members.contains(&contact.id()) {
                return false;
            }
            if coalition.known_victims.insert(contact.id()) {
                coalition.victims.push(contact.clone());
            }
        }
        let Some(lies) = coalition
            .roster
            .answer(env, from.contact().map(Contact::id), message)
        else {
            return false;
        };
        self.outbox
            .extend(lies.into_iter().map(|lie| (from.clone(), lie)));
        true
    }

    fn poll_message(&mut self) -> Option<(Peer, Message)> {
        if let Some(victim) = self.coalition.borrow().victims.get(self.offered) {
            self.offered += 1;
            let offers = [
                Message::Membership(MembershipMessage::Notify),
                Message::View(ViewMessage::Hello),
            ];
            self.outbox
                .extend(offers.map(|offer| (Peer::Relay(victim.clone()), offer)));
        }
        self.outbox.pop_front()
    }
}

impl<N: SimNode> SimNode for Agent<N> {
    type Event = N::Event;

    fn join(&mut self, env: &mut Env, bootstrap: Vec<Contact>) {
        self.node.join(env, bootstrap);
    }

    /// No one joins through a member: an adversary that holds a node's every bootstrap contact is out of scope.
    fn is_ready(&self) -> bool {
        self.member.is_none() && self.node.is_ready()
    }

    fn handle_message(&mut self, env: &mut Env, from: &Peer, message: Message) {
        if !self
            .member
            .as_mut()
            .is_some_and(|member| member.intercept(env, from, &message))
        {
            self.node.handle_message(env, from, message);
        }
    }

    fn peer_unresponsive(&mut self, env: &mut Env, peer: &Peer) {
        self.node.peer_unresponsive(env, peer);
    }

    fn handle_timeout(&mut self, env: &mut Env) {
        self.node.handle_timeout(env);
    }

    fn poll_timeout(&self) -> Option<Time> {
        self.node.poll_timeout()
    }

    fn poll_message(&mut self) -> Option<(Peer, Message)> {
        self.member
            .as_mut()
            .and_then(Member::poll_message)
            .or_else(|| self.node.poll_message())
    }

    fn poll_event(&mut self) -> Option<N::Event> {
        self.node.poll_event()
    }
}
