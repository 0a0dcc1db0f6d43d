//! What a driver can read of a node, and the lower layers that it may reach into.

use orthant_routing::Env;
use orthant_wire::Contact;

use crate::session::SessionKey;
use crate::{Channel, Node, Options, Saved, Stack, Target};

/// How many peers [`Node::contacts`] names beside the node and its bootstrap relays.
const NAMED_PEERS: usize = 8;

impl Node {
    /// The layers between links and sessions.
    pub fn stack(&self) -> &Stack {
        &self.core.stack
    }

    /// The same, for stored records and one-way messages that arrive.
    pub fn stack_mut(&mut self) -> &mut Stack {
        &mut self.core.stack
    }

    /// Whether it has joined and, if it is a relay, others reach it.
    pub fn is_ready(&self) -> bool {
        self.core.health.condition.ready
    }

    /// For a relay, whether others reach it, once that is known.
    pub fn is_reachable(&self) -> Option<bool> {
        self.core.health.condition.reachable
    }

    /// What it waits for or lacks, in one line for people.
    pub fn waiting_for(&self) -> Option<String> {
        self.core.health.waiting_for(self.stack())
    }

    /// A relay's peers in its tables, or a client's links.
    pub fn peers(&self) -> usize {
        let membership = self.stack().overlay.membership();
        membership.map_or_else(|| self.links.stats().links, |it| it.peers().count())
    }

    /// The sessions that it calls or answers on.
    pub fn sessions(&self) -> usize {
        self.core.sessions.len()
    }

    /// The calls that run or wait to be collected, and the work behind sessions and services.
    pub fn tasks(&self) -> usize {
        self.tasks.len()
    }

    /// Whether the other ends have acknowledged every stream that we ended.
    pub fn all_delivered(&self) -> bool {
        self.core.sessions.all_delivered()
    }

    /// The current channel of the session that such a call to `target` would share.
    pub fn channel_to(&self, target: Target, options: &Options) -> Option<Channel> {
        (self.core.sessions).channel_for(&SessionKey::new(target, options))
    }

    /// What it dropped, counted by cause. A cause may come more than once.
    pub fn drops(&self) -> Vec<(&'static str, u64)> {
        let links = self.links.stats().drops;
        let own = [("session", self.core.sessions.dropped)];
        (links.iter().chain(self.stack().drops()).chain(own)).collect()
    }

    /// Relays for others to join through: this one unless it cannot be reached, a few living peers,
    /// then its own bootstrap relays.
    pub fn contacts(&self) -> Vec<Contact> {
        let membership = self.stack().overlay.membership();
        let own = membership.map(|it| it.own());
        let hidden = own.filter(|_| self.is_reachable() == Some(false));
        let peers = membership.into_iter().flat_map(|it| it.peers());
        let known = own.into_iter().chain(peers.take(NAMED_PEERS));
        (known.chain(&self.core.bootstrap))
            .filter(|contact| hidden.is_none_or(|hidden| hidden.id() != contact.id()))
            .cloned()
            .collect()
    }

    /// What to keep for the next run.
    pub fn saved(&self) -> Saved {
        Saved::of(self.stack())
    }

    /// Reports on the records that [`NodeEvent::WriteRecords`](crate::NodeEvent::WriteRecords) asked for.
    pub fn records_written(&mut self, env: &mut Env, succeeded: bool) {
        let stack = &mut self.core.stack;
        stack.store.written(env, &mut stack.overlay, succeeded);
        if let Some(disk) = &mut self.disk {
            disk.written(env.now, succeeded);
        }
    }
}
