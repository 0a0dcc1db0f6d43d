//! How a node is doing: a snapshot, and a stream of changes.

use std::collections::BTreeMap;

use orthant_node::Machine;
use orthant_overlay::OverlayEvent;
use orthant_overlay::membership::{Membership, MembershipEvent};
use tokio::sync::broadcast::{self, error::RecvError};

use crate::Node;
use crate::shared::State;

/// A subscriber that falls this far behind misses the oldest events.
const EVENT_BACKLOG: usize = 64;

/// A snapshot of a node, from [`Node::status`]. It names no peer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// Whether the node has joined and is running. A relay must also be reachable.
    pub ready: bool,
    /// What it waits for or lacks, in one line for people.
    pub waiting_for: Option<String>,
    /// For a relay, whether others reach it at the address that it advertises, once that is known.
    pub reachable: Option<bool>,
    /// A relay's peers in its tables, or a client's links.
    pub peers: usize,
    /// The relays that it knows of, and draws circuits from.
    pub relays_known: usize,
    /// The circuits that it owns or carries.
    pub circuits: usize,
    /// The sessions that it calls or answers on.
    pub sessions: usize,
    /// UDP payload bytes received.
    pub bytes_in: u64,
    /// UDP payload bytes sent.
    pub bytes_out: u64,
    /// What it dropped, counted by cause. Later versions may add causes.
    pub dropped: BTreeMap<String, u64>,
}

/// A change in how a node is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// It has joined, for the first time or again, or others can reach it at last.
    Ready,
    /// None of a relay's peers answers. It keeps trying.
    Isolated,
    /// Others cannot reach this relay at the address that it advertises.
    Unreachable,
}

/// A subscription, from [`Node::events`].
#[derive(Debug)]
pub struct Events(Option<broadcast::Receiver<Event>>);

impl Events {
    /// The next event, or `None` once the node has stopped.
    pub async fn next(&mut self) -> Option<Event> {
        loop {
            match self.0.as_mut()?.recv().await {
                Err(RecvError::Lagged(_)) => {}
                received => return received.ok(),
            }
        }
    }
}

/// Turns the node's state into events and log lines.
pub(crate) struct Announcer {
    events: broadcast::Sender<Event>,
    ready: bool,
    isolated: bool,
    reachable: Option<bool>,
}

impl Default for Announcer {
    fn default() -> Self {
        Self {
            events: broadcast::Sender::new(EVENT_BACKLOG),
            ready: false,
            isolated: false,
            reachable: None,
        }
    }
}

impl Announcer {
    pub(crate) fn handle(&mut self, event: &OverlayEvent) {
        match event {
            OverlayEvent::Membership(MembershipEvent::Isolated) => {
                self.isolated = true;
                self.announce(Event::Isolated);
            }
            OverlayEvent::Membership(MembershipEvent::Joined)
                if std::mem::take(&mut self.isolated) =>
            {
                self.announce(Event::Ready)
            }
            _ => {}
        }
    }

    /// True if the node has just become ready, or unreachable.
    pub(crate) fn observe(&mut self, machine: &Machine) -> bool {
        let overlay = &machine.stack.overlay;
        let reachable = overlay.membership().and_then(Membership::is_reachable);
        let shut_out = std::mem::replace(&mut self.reachable, reachable) != reachable
            && reachable == Some(false);
        if shut_out {
            self.ready = false;
            self.announce(Event::Unreachable);
        }
        // A relay that has peers waits for their word on whether they reach it.
        let has_no_witness = || {
            overlay
                .membership()
                .is_none_or(|membership| membership.peers().next().is_none())
        };
        let joined = !self.ready && overlay.is_ready() && reachable.unwrap_or_else(has_no_witness);
        if joined {
            self.ready = true;
            self.announce(Event::Ready);
        }
        joined || shut_out
    }

    fn announce(&self, event: Event) {
        match event {
            Event::Ready => tracing::info!("joined the network"),
            Event::Isolated => tracing::warn!(
                "no peer answers; trying the network file's relays and remembered peers"
            ),
            Event::Unreachable => tracing::warn!("{UNREACHABLE}"),
        }
        let _ = self.events.send(event);
    }
}

pub(crate) const UNREACHABLE: &str = "others cannot reach this relay at its advertised address; open or forward its UDP port, or set relay.advertise";

impl Node {
    /// How the node is doing now. A stopped node is not ready, and counts nothing.
    pub fn status(&self) -> Status {
        self.shared().look(State::status).unwrap_or_default()
    }

    /// Subscribes to the changes from now on.
    pub fn events(&self) -> Events {
        Events(
            self.shared()
                .look(|state| state.announcer.events.subscribe())
                .ok(),
        )
    }
}

impl State {
    pub(crate) fn is_ready(&self) -> bool {
        self.announcer.ready && self.machine.stack.overlay.is_ready()
    }

    pub(crate) fn is_unreachable(&self) -> bool {
        self.announcer.reachable == Some(false)
    }

    fn status(&self) -> Status {
        let (stack, links) = (&self.machine.stack, self.machine.links.stats());
        let mut dropped = BTreeMap::new();
        let own = [
            ("session", self.sessions.dropped),
            ("send_failed", self.socket.send_failures()),
        ];
        for (cause, count) in links
            .drops
            .iter()
            .chain(stack.drops())
            .chain(own)
            .chain(self.ports.drops())
            .filter(|&(_, count)| count > 0)
        {
            *dropped.entry(cause.to_owned()).or_default() += count;
        }
        Status {
            ready: self.is_ready(),
            waiting_for: self.waiting_for(),
            reachable: self.announcer.reachable,
            peers: stack
                .overlay
                .membership()
                .map_or(links.links, |membership| membership.peers().count()),
            relays_known: stack.overlay.view().len(),
            circuits: stack.onion.circuits(),
            sessions: self.sessions.len(),
            bytes_in: links.bytes_in,
            bytes_out: links.bytes_out,
            dropped,
        }
    }

    fn waiting_for(&self) -> Option<String> {
        let stack = &self.machine.stack;
        let reason = if self.is_unreachable() {
            return Some(format!("a way in: {UNREACHABLE}"));
        } else if self.announcer.isolated
            || (!stack.overlay.is_ready() && self.machine.last_heard.is_none())
        {
            "an answer from any relay of the network file, or any remembered peer"
        } else if stack
            .overlay
            .membership()
            .is_some_and(|membership| !membership.is_ready())
        {
            "its place among the relays"
        } else if !stack.overlay.is_ready() {
            "the list of relays"
        } else if !self.is_ready() {
            "a peer's word that it reaches this relay"
        } else {
            return stack
                .onion
                .obstacle()
                .map(|obstacle| format!("more relays: {obstacle}"));
        };
        Some(reason.to_owned())
    }
}
