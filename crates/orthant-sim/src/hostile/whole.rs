//! A network of whole nodes, in which the coalition follows a tactic against views.

use std::sync::{Arc, Mutex};

use orthant_node::{Event, Stack, StackConfig};
use orthant_overlay::{MessageClass, Overlay, OverlayEvent};
use orthant_routing::Env;
use orthant_wire::{Codec, Message, Peer};

use super::{Agent, Coalition, Corruptible, Inbox, Tactic, choose, gather_views, join_all};
use crate::{Population, Progress, Reach, Setup, Simulation, marked};

/// Made-up contacts for each real relay.
const FAKES_PER_RELAY: usize = 2;
/// The least keys on each hostile host under `many-keys`: more than a view takes from one IP prefix.
const MIN_KEYS: usize = 10;
/// Few hosts run more each, until they have this many for each relay of the network.
const KEYS_PER_RELAY: usize = 1;

impl Corruptible for Stack {
    fn overlay(&self) -> &Overlay {
        &self.overlay
    }

    fn overlay_mut(&mut self) -> &mut Overlay {
        &mut self.overlay
    }

    fn overlay_event(event: Event) -> Option<OverlayEvent> {
        match event {
            Event::Overlay(event) => Some(event),
            _ => None,
        }
    }

    fn open_circuits(&mut self) -> Inbox {
        let inbox = Arc::new(Mutex::new(Vec::new()));
        let filled = Arc::clone(&inbox);
        self.tap = Some(Box::new(move |from, decrypted| {
            if let (Ok(message), Ok(mut inbox)) = (Message::decode(decrypted), filled.lock()) {
                inbox.push((from.clone(), message));
            }
            true
        }));
        inbox
    }

    fn send_in_circuit(&mut self, env: &mut Env, to: &Peer, message: &Message) {
        self.onion.send_tunnelled(env, to, message.encode());
    }
}

/// A network of which a `share` is hostile, and which of its first hosts those are.
pub(crate) fn whole_nodes(
    setup: Setup,
    share: f64,
    tactic: Tactic,
    progress: &mut Progress,
) -> (Simulation<Agent<Stack>>, Vec<bool>) {
    let population = Population::new(setup.nodes, setup.seed);
    let hostile = choose(&population, share);
    let make = |env: &mut Env, population: &Population, host: usize| {
        let mut config = StackConfig {
            overlay: super::config(setup.profile),
            ..StackConfig::for_profile(setup.profile)
        };
        if hostile.get(host) != Some(&false) {
            // The coalition answers in the node's place, which therefore needs no view.
            config.limits.class_mut(MessageClass::ViewRequest).per_peer = 0;
            config.overlay.view.capacity = 0;
        }
        Stack::new(env, config, population.network(), population.relay(host))
    };
    let coalition = Coalition::new(&population, |_| false);
    let mut network = join_all(population, &hostile, &coalition, progress, make);
    let members = marked(&hostile);
    match tactic {
        Tactic::FakeContacts if !members.is_empty() => {
            for _ in 0..FAKES_PER_RELAY * setup.nodes {
                // A host on which nothing is started.
                let fake = network.add_host();
                let view = &mut coalition.borrow_mut().view;
                view.make_up(network.population(), fake);
            }
        }
        Tactic::MarkContact => {
            let view = &mut coalition.borrow_mut().view;
            view.mark_with(network.population(), &members);
        }
        Tactic::ManyKeys => {
            let extra = (KEYS_PER_RELAY * setup.nodes).max((MIN_KEYS - 1) * members.len());
            for &member in members.iter().cycle().take(extra) {
                let puppet = network.add_key(member);
                network.start(puppet, Reach::Public, |env, population, host| {
                    let node = make(env, population, host);
                    Agent::puppet(node, &coalition, population.contact(host))
                });
            }
        }
        Tactic::FakeContacts | Tactic::HideHonest => {}
    }
    gather_views(&mut network, progress);
    (network, hostile)
}
