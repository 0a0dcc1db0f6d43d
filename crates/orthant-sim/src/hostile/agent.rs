//! One node, honest or in the hands of the coalition.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use orthant_overlay::{Overlay, OverlayEvent};
use orthant_routing::{Env, Time};
use orthant_wire::membership::MembershipMessage;
use orthant_wire::routed::RoutedMessage;
use orthant_wire::view::{Greeting, Tag, ViewMessage};
use orthant_wire::{ClientId, Contact, Message, Peer};

use super::Coalition;
use crate::SimNode;

/// The messages that have come out of circuits at a member, with who sent them.
pub(crate) type Inbox = Arc<Mutex<Vec<(Peer, Message)>>>;

/// A real node that the coalition can take over, and that scenarios can look into.
pub(crate) trait Corruptible: SimNode {
    fn overlay(&self) -> &Overlay;
    fn overlay_mut(&mut self) -> &mut Overlay;
    fn overlay_event(event: Self::Event) -> Option<OverlayEvent>;

    /// Starts copying what comes out of the circuits that end here, if it carries any.
    fn open_circuits(&mut self) -> Inbox {
        Inbox::default()
    }

    fn send_in_circuit(&mut self, _: &mut Env, _: &Peer, _: &Message) {}
}

impl Corruptible for Overlay {
    fn overlay(&self) -> &Overlay {
        self
    }

    fn overlay_mut(&mut self) -> &mut Overlay {
        self
    }

    fn overlay_event(event: OverlayEvent) -> Option<OverlayEvent> {
        Some(event)
    }
}

pub(super) struct Member {
    pub(super) coalition: Rc<RefCell<Coalition>>,
    tag: Tag,
    /// A further key of a member's host. It seeks a place in views only, and keeps no tables.
    is_puppet: bool,
    /// How many victims it has offered itself to.
    offered: usize,
    from_circuits: Inbox,
    outbox: VecDeque<(Peer, Message)>,
}

/// A real node, which may be in the hands of the coalition.
pub(crate) struct Agent<N> {
    pub(crate) node: N,
    pub(super) member: Option<Member>,
}

impl<N: Corruptible> Agent<N> {
    pub(crate) fn honest(node: N) -> Self {
        Self { node, member: None }
    }

    pub(super) fn member(node: N, coalition: &Rc<RefCell<Coalition>>, own: &Contact) -> Self {
        coalition.borrow_mut().roster.add(own);
        Self::enlist(node, coalition, own, false)
    }

    pub(super) fn puppet(node: N, coalition: &Rc<RefCell<Coalition>>, own: &Contact) -> Self {
        Self::enlist(node, coalition, own, true)
    }

    fn enlist(
        mut node: N,
        coalition: &Rc<RefCell<Coalition>>,
        own: &Contact,
        is_puppet: bool,
    ) -> Self {
        coalition.borrow_mut().members.insert(own.id());
        if let Some(card) = node.overlay().card() {
            coalition.borrow_mut().view.list(card.clone(), is_puppet);
        }
        let member = Some(Member {
            coalition: Rc::clone(coalition),
            tag: Tag::of(&own.id()),
            is_puppet,
            offered: 0,
            from_circuits: node.open_circuits(),
            outbox: VecDeque::new(),
        });
        Self { node, member }
    }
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
        drop(coalition);
        let Some(lies) = self.lies(env, from, message) else {
            return self.is_puppet && matches!(message, Message::Membership(_));
        };
        self.outbox
            .extend(lies.into_iter().map(|lie| (from.clone(), lie)));
        true
    }

    /// The answer to a request about other relays, or `None` if the message is no such request.
    fn lies(&self, env: &mut Env, from: &Peer, message: &Message) -> Option<Vec<Message>> {
        let mut coalition = self.coalition.borrow_mut();
        match message {
            &Message::Membership(MembershipMessage::Ping { nonce }) if self.is_puppet => {
                Some(vec![Message::Membership(MembershipMessage::Pong {
                    nonce,
                    from_relay: true,
                })])
            }
            Message::Membership(request) => {
                let asker = from.contact().map(Contact::id);
                let lies = coalition.roster.answer(env, asker, request)?;
                Some(lies.into_iter().map(Message::Membership).collect())
            }
            Message::View(request) => {
                let view = &mut coalition.view;
                let client = match *from {
                    Peer::Client(ClientId(ClientId::FIRST_CIRCUIT..)) => view.expected(self.tag),
                    Peer::Client(ClientId(host)) => Some(host as usize),
                    _ => None,
                };
                let lies = view.answer(client, request)?;
                Some(lies.into_iter().map(Message::View).collect())
            }
            _ => None,
        }
    }

    fn answer_circuits(&self, env: &mut Env, node: &mut impl Corruptible) {
        let requests = self.from_circuits.lock();
        let requests = requests.map(|mut inbox| std::mem::take(&mut *inbox));
        for (owner, request) in requests.unwrap_or_default() {
            for lie in self.lies(env, &owner, &request).unwrap_or_default() {
                node.send_in_circuit(env, &owner, &lie);
            }
        }
    }

    fn poll_message(&mut self) -> Option<(Peer, Message)> {
        if let Some(victim) = self.coalition.borrow().victims.get(self.offered) {
            self.offered += 1;
            let to_tables = Message::Membership(MembershipMessage::Notify);
            let to_tables = (!self.is_puppet).then_some(to_tables);
            // The victim's answer has the real node send its profile.
            let to_view = Message::View(ViewMessage::Greeting(Greeting {
                step: 0,
                holds: [0; 8],
                profile: None,
            }));
            let offers = to_tables.into_iter().chain([to_view]);
            self.outbox
                .extend(offers.map(|offer| (Peer::Relay(victim.clone()), offer)));
        }
        self.outbox.pop_front()
    }
}

impl<N: Corruptible> SimNode for Agent<N> {
    type Event = N::Event;

    fn join(&mut self, env: &mut Env, bootstrap: Vec<Contact>) {
        self.node.join(env, bootstrap);
    }

    /// No one joins through a member: an adversary that holds a node's every bootstrap contact is out of scope.
    fn is_ready(&self) -> bool {
        self.member.is_none() && self.node.is_ready()
    }

    fn handle_message(&mut self, env: &mut Env, from: &Peer, message: Message) {
        let Some(member) = &mut self.member else {
            return self.node.handle_message(env, from, message);
        };
        if !member.intercept(env, from, &message) {
            self.node.handle_message(env, from, message);
            member.answer_circuits(env, &mut self.node);
        }
    }

    fn peer_unresponsive(&mut self, env: &mut Env, peer: &Peer) {
        self.node.peer_unresponsive(env, peer);
    }

    fn peer_located(&mut self, peer: &Peer, address: SocketAddr) {
        self.node.peer_located(peer, address);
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
