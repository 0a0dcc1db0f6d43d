//! The relays of the storage scenario: whole stacks, some with a liar in front of the store.

use std::time::Duration;

use orthant_node::{Event, Stack, StackConfig};
use orthant_overlay::{OverlayConfig, OverlayEvent};
use orthant_routing::{Env, Profile, Time};
use orthant_store::{Entry, StoreConfig};
use orthant_wire::{Contact, Message, Peer};

use super::liar::{Hoard, Liar};
use crate::{Population, SimNode, Simulation};

pub(super) struct Maker {
    overlay: OverlayConfig,
    store: StoreConfig,
    /// Hosts that join later repeat the pattern.
    hostile: Vec<bool>,
    hoard: Hoard,
}

impl Maker {
    pub(super) fn new(overlay: OverlayConfig, store: StoreConfig, hostile: Vec<bool>) -> Self {
        let hoard = Hoard::default();
        Self {
            overlay,
            store,
            hostile,
            hoard,
        }
    }

    pub(super) fn relay(&self) -> impl Fn(&mut Env, &Population, usize) -> Relay {
        |env, population, host| {
            let config = StackConfig {
                overlay: self.overlay.clone(),
                store: self.store.clone(),
                ..StackConfig::for_profile(Profile::Default)
            };
            Relay {
                stack: Stack::new(env, config, population.network(), population.relay(host)),
                liar: self.hostile[host % self.hostile.len()].then(|| Liar {
                    link: population.identity(host).link_secret(),
                    hoard: self.hoard.clone(),
                }),
            }
        }
    }

    pub(super) fn removal_time(&self) -> Duration {
        self.overlay.membership.removal_time()
    }
}

pub(super) struct Relay {
    stack: Stack,
    liar: Option<Liar>,
}

impl Relay {
    pub(super) fn is_honest(&self) -> bool {
        self.liar.is_none()
    }

    pub(super) fn holds(&self, now: Time, entry: &Entry) -> bool {
        let mut held = self.stack.store.held(now, &entry.header().location);
        held.any(|header| header == entry.header())
    }
}

/// Calls into the layers of the relay on `host`.
pub(super) fn act<T>(
    network: &mut Simulation<Relay>,
    host: usize,
    call: impl FnOnce(&mut Stack, &mut Env) -> T,
) -> Option<T> {
    network.with(host, |relay, env| {
        let result = call(&mut relay.stack, env);
        relay.stack.settle(env);
        result
    })
}

impl SimNode for Relay {
    type Event = Event;

    fn join(&mut self, env: &mut Env, bootstrap: Vec<Contact>) {
        self.stack.join(env, bootstrap);
    }

    fn is_ready(&self) -> bool {
        self.stack.is_ready()
    }

    fn handle_message(&mut self, env: &mut Env, from: &Peer, message: Message) {
        match (&self.liar, message) {
            (None, message) => self.stack.handle_message(env, from, message),
            (Some(_), Message::Store(_)) => {}
            (Some(liar), message) => {
                self.stack.handle_message(env, from, message);
                while let Some(event) = self.stack.overlay.poll_event() {
                    if let OverlayEvent::Delivered(delivery) = event {
                        liar.handle_delivery(env, &mut self.stack.overlay, &delivery);
                    }
                }
            }
        }
        self.stack.settle(env);
    }

    fn peer_unresponsive(&mut self, env: &mut Env, peer: &Peer) {
        SimNode::peer_unresponsive(&mut self.stack, env, peer);
    }

    fn handle_timeout(&mut self, env: &mut Env) {
        self.stack.settle(env);
    }

    fn poll_timeout(&self) -> Option<Time> {
        self.stack.poll_timeout()
    }

    fn poll_message(&mut self) -> Option<(Peer, Message)> {
        SimNode::poll_message(&mut self.stack)
    }

    fn poll_event(&mut self) -> Option<Event> {
        SimNode::poll_event(&mut self.stack)
    }
}
