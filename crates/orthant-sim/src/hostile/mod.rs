//! Colluding hostile relays, as wrappers round the real state machines.
//!
//! Members share what they know at once. They answer pings, so that they stay in tables, and tell
//! each other the truth. To anyone else they name only members. They offer themselves to each
//! honest relay as soon as any of them has heard from it, while its slots are still empty.

mod agent;
pub mod attacks;
mod lies;
mod views;
mod whole;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use orthant_overlay::{Overlay, OverlayConfig, ViewConfig};
use orthant_routing::{Env, Id, Profile};
use orthant_wire::{Contact, Message};

use crate::{
    Population, Progress, Setup, SimError, SimNode, Simulation, check, check_list, overlay_relay,
};
use agent::Inbox;
pub(crate) use agent::{Agent, Corruptible};
use lies::Roster;
pub use views::Tactic;
pub(crate) use views::{FalseView, Manner};
pub(crate) use whole::whole_nodes;

/// The size of the network unless another is asked for.
pub const DEFAULT_NODES: usize = 2000;
/// Every relay keeps a view of all others, so memory grows with the square of this.
const MAX_NODES: usize = 6000;
/// The network is built in minutes where a real one takes weeks, so views are gathered faster too.
const VIEW_SPEED_UP: u32 = 1000;
const VIEW_ROUND: Duration = Duration::from_secs(3);
/// How long views are gathered after the last join: a few rounds.
const VIEW_TIME: Duration = Duration::from_secs(20);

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

/// Whether `id` is an honest relay's. Every other key is the coalition's, whether or not it answers.
pub(crate) fn is_honest<N: SimNode>(network: &Simulation<N>, hostile: &[bool], id: &Id) -> bool {
    network.host_of(id).and_then(|host| hostile.get(host)) == Some(&false)
}

/// The settings of `profile`, with the view gathered faster.
pub(crate) fn config(profile: Profile) -> OverlayConfig {
    let mut config = OverlayConfig::for_profile(profile);
    config.view.bytes_per_second *= VIEW_SPEED_UP;
    config.view.greetings_per_second *= VIEW_SPEED_UP;
    config.view.round = VIEW_ROUND;
    config
}

/// Says which of the messages that reach a member it swallows.
pub(crate) type Kills = fn(&Message) -> bool;

pub(crate) fn all_routed(message: &Message) -> bool {
    matches!(message, Message::Routed(_))
}

/// Lets a scenario tell the coalition what it could find out by timing, or by asking honest relays.
pub(crate) fn brief<N: Corruptible>(
    network: &Simulation<Agent<N>>,
    change: impl FnOnce(&mut FalseView),
) {
    if let Some(member) = network.nodes().find_map(|(_, agent)| agent.member.as_ref()) {
        change(&mut member.coalition.borrow_mut().view);
    }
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
    view: FalseView,
    /// The honest relays that have been heard from, in that order.
    victims: Vec<Contact>,
    known_victims: BTreeSet<Id>,
    kills: Kills,
}

impl Coalition {
    fn new(population: &Population, kills: Kills) -> Rc<RefCell<Self>> {
        Rc::new(RefCell::new(Self {
            members: BTreeSet::new(),
            roster: Roster::default(),
            view: FalseView::new(population),
            victims: Vec::new(),
            known_victims: BTreeSet::new(),
            kills,
        }))
    }
}

/// Builds a network by joins while the `hostile` hosts are at work.
fn join_all<N: Corruptible>(
    population: Population,
    hostile: &[bool],
    coalition: &Rc<RefCell<Coalition>>,
    progress: &mut Progress,
    mut make: impl FnMut(&mut Env, &Population, usize) -> N,
) -> Simulation<Agent<N>> {
    Simulation::build(population, progress, |env, population, host| {
        let node = make(env, population, host);
        if hostile[host] {
            Agent::member(node, coalition, population.contact(host))
        } else {
            Agent::honest(node)
        }
    })
}

/// Lets the views fill. They are gathered at the real pace from then on.
fn gather_views<N: Corruptible>(network: &mut Simulation<Agent<N>>, progress: &mut Progress) {
    let seconds = VIEW_TIME.as_secs() as usize;
    for second in 0..seconds {
        progress.report("gathering views", second, seconds);
        network.run_for(Duration::from_secs(1));
    }
    for host in 0..network.population().len() {
        network.with(host, |agent, _| {
            let overlay = agent.node.overlay_mut();
            overlay.set_view_pace(&ViewConfig::default());
        });
    }
    network.take_events();
}

/// A network of overlays of which a `share` is hostile, and which ones those are.
pub(crate) fn overlays(
    setup: Setup,
    config: &OverlayConfig,
    share: f64,
    kills: Kills,
    progress: &mut Progress,
) -> (Simulation<Agent<Overlay>>, Vec<bool>) {
    let population = Population::new(setup.nodes, setup.seed);
    let hostile = choose(&population, share);
    let coalition = Coalition::new(&population, kills);
    let make = overlay_relay(config);
    let mut network = join_all(population, &hostile, &coalition, progress, make);
    gather_views(&mut network, progress);
    (network, hostile)
}
