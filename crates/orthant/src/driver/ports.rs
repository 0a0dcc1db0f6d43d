//! Hands the one-way messages that reach this node to those who have bound their ports.

use std::collections::HashMap;

use orthant_overlay::{Overlay, OverlayEvent, Receipt, Ticket};
use orthant_routing::{Env, Id};
use tokio::sync::mpsc;

use crate::{Message, PublicKey};

/// The most messages that wait at each stage of one port.
pub(crate) const QUEUE: usize = 256;

/// A message that is held for the `forward` upcall.
pub(crate) struct Held {
    pub ticket: Ticket,
    pub message: Message,
    pub next_hop: PublicKey,
}

#[derive(Default)]
pub(crate) struct Ports {
    pub(crate) inboxes: HashMap<u16, mpsc::Sender<(Message, Receipt)>>,
    pub(crate) forwards: HashMap<u16, mpsc::Sender<Held>>,
    /// Messages for a port that is not bound, or whose queue is full.
    unheard: u64,
    /// Messages that a receive chain dropped, or failed on.
    pub(crate) filtered: u64,
}

fn key_of(overlay: &Overlay, id: &Id) -> Option<PublicKey> {
    let in_tables = overlay
        .membership()
        .and_then(|membership| membership.peer(id));
    let contact = in_tables.or_else(|| overlay.view().get(id))?;
    Some(PublicKey(orthant_crypto::PublicKey(contact.body().key)))
}

impl Ports {
    pub(crate) fn handle(&mut self, env: &mut Env, overlay: &mut Overlay, event: OverlayEvent) {
        match event {
            OverlayEvent::Received(received) => {
                let message = Message {
                    claimed_sender: received.sender.and_then(|sender| key_of(overlay, &sender)),
                    hops: received.hops,
                    ..Message::new(received.port, received.key, received.payload)
                };
                if self
                    .inboxes
                    .get(&received.port)
                    .is_none_or(|inbox| inbox.try_send((message, received.receipt)).is_err())
                {
                    self.unheard += 1;
                    overlay.settle(env, received.receipt, false);
                }
            }
            OverlayEvent::Forwarding {
                ticket,
                port,
                sender,
                onward,
            } => {
                let message = Message {
                    claimed_sender: sender.and_then(|sender| key_of(overlay, &sender)),
                    ..Message::new(port, onward.key, onward.payload)
                };
                let taker = self
                    .forwards
                    .get(&port)
                    .zip(key_of(overlay, &onward.next_hop));
                if taker.is_none_or(|(queue, next_hop)| {
                    queue
                        .try_send(Held {
                            ticket,
                            message,
                            next_hop,
                        })
                        .is_err()
                }) {
                    self.unheard += 1;
                    let _ = overlay.resume(env, ticket, None);
                }
            }
            _ => {}
        }
    }

    /// Dropped messages, by cause.
    pub(crate) fn drops(&self) -> [(&'static str, u64); 2] {
        [("port_unheard", self.unheard), ("processor", self.filtered)]
    }
}
