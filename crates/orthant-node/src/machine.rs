//! The stack on top of its links.

use std::net::SocketAddr;

use orthant_link::{Class, LinkConfig, LinkEvent, Links, Transmit};
use orthant_routing::{Env, Time};
use orthant_wire::{MAX_MESSAGE, Writer};

use crate::{Outgoing, Stack, StackConfig};

/// A whole node, from datagrams to events.
///
/// After any number of inputs, call [`settle`](Self::settle), then drain the stack's events and
/// [`poll_transmit`](Self::poll_transmit).
pub struct Machine {
    /// The layers above the links.
    pub stack: Stack,
    /// The links.
    pub links: Links,
    /// When a message last arrived from anyone.
    pub last_heard: Option<Time>,
    reassembled: Box<[u8; MAX_MESSAGE]>,
    encoded: Writer,
}

impl Machine {
    /// A relay if `links` names one, else a client.
    pub fn new(env: &mut Env, stack: StackConfig, links: LinkConfig) -> Self {
        Self {
            stack: Stack::new(env, stack, &links.network, links.relay.clone()),
            links: Links::new(env, links),
            last_heard: None,
            reassembled: Box::new([0; MAX_MESSAGE]),
            encoded: Writer::default(),
        }
    }

    /// Takes a datagram, which it decrypts in place.
    pub fn handle_datagram(&mut self, env: &mut Env, from: SocketAddr, datagram: &mut [u8]) {
        if let Some((peer, message)) =
            self.links
                .receive(env, from, datagram, &mut self.reassembled)
        {
            self.last_heard = Some(env.now);
            if let Some((to, queue)) = self.stack.handle_in_place(env, &peer, message) {
                self.links.send(env, &to, message, Class::Lane(queue));
            }
        }
    }

    /// Runs the timers that are due, and hands the stack's messages to the links.
    pub fn settle(&mut self, env: &mut Env) {
        if self.links.poll_timeout().is_some_and(|due| due <= env.now) {
            self.links.handle_timeout(env);
        }
        let mut event = self.links.poll_event();
        loop {
            while let Some(news) = event {
                match news {
                    LinkEvent::Unresponsive(peer) => self.stack.peer_unresponsive(env, &peer),
                    LinkEvent::Closed(peer) => self.stack.peer_closed(env, &peer),
                }
                event = self.links.poll_event();
            }
            self.stack.settle(env);
            while let Some(Outgoing { to, message, queue }) = self.stack.poll_message() {
                let class = if message.is_control() {
                    Class::Control
                } else {
                    Class::Lane(queue)
                };
                self.links.send(
                    env,
                    &to,
                    self.encoded.clear().value(&message).as_bytes(),
                    class,
                );
            }
            event = self.links.poll_event();
            if event.is_none() {
                return;
            }
        }
    }

    /// The next batch of datagrams to send.
    pub fn poll_transmit(&mut self, env: &mut Env) -> Option<Transmit<'_>> {
        self.links.poll_transmit(env)
    }

    /// When [`settle`](Self::settle) is next due.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.stack
            .poll_timeout()
            .into_iter()
            .chain(self.links.poll_timeout())
            .min()
    }

    /// Says goodbye to every neighbour. Drain [`poll_transmit`](Self::poll_transmit) once more.
    pub fn shut_down(&mut self, env: &mut Env) {
        self.stack.overlay.leave(env);
        self.settle(env);
        self.links.shutdown(env);
    }
}
