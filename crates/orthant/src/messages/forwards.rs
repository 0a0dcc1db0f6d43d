//! Messages on their way through: the Common API's `forward`.

use std::collections::hash_map::Entry;
use std::fmt;

use orthant_overlay::{Onward, RouteError, Ticket};
use orthant_wire::MAX_PAYLOAD;
use tokio::sync::mpsc;

use super::{Port, key_of, too_large};
use crate::driver::ports::{Held, QUEUE};
use crate::{Error, ErrorKind, Message, Node, PublicKey, Result, Target};

/// The routed messages that are about to leave this relay on a port, from [`Port::intercept`].
/// Once it is dropped, they pass untouched again.
///
/// ```no_run
/// # async fn example(relay: orthant::Node) -> orthant::Result<()> {
/// let mut forwards = relay.port(7).intercept()?;
/// while let Some(mut passing) = forwards.recv().await {
///     passing.message_mut().payload_mut().push(b'+');
///     passing.pass()?;
/// }
/// # Ok(()) }
/// ```
pub struct Forwards {
    node: Node,
    port: u16,
    held: mpsc::Receiver<Held>,
}

/// A message that waits at this relay. [`pass`](Self::pass) sends it on; dropping this drops it.
#[must_use = "the message is dropped unless it is passed on"]
pub struct Forwarding {
    node: Node,
    /// `None` once it has been passed on.
    ticket: Option<Ticket>,
    message: Message,
    next_hop: PublicKey,
}

impl Port {
    /// Starts holding the messages from [`route`](Self::route) that this relay is about to send to
    /// a next hop, its own included. Only a relay can, and only once at a time.
    ///
    /// They are shown as they travel: no processor runs on them. Up to 256 wait, each for up to
    /// 5 s, and the rest are dropped. A message is not shown inside a circuit or on an opening walk.
    pub fn intercept(&self) -> Result<Forwards> {
        self.need_relay()?;
        let (queue, held) = mpsc::channel(QUEUE);
        self.node
            .driver()
            .with(|state| match state.ports.forwards.entry(self.number) {
                Entry::Vacant(entry) => {
                    entry.insert(queue);
                    state.node.stack_mut().overlay.intercept(self.number, true);
                    Ok(())
                }
                Entry::Occupied(_) => Err(self.in_use()),
            })??;
        Ok(Forwards {
            node: self.node.clone(),
            port: self.number,
            held,
        })
    }
}

impl Forwards {
    /// The next message, or `None` once the node has stopped.
    pub async fn recv(&mut self) -> Option<Forwarding> {
        let Held {
            ticket,
            message,
            next_hop,
        } = self.held.recv().await?;
        Some(Forwarding {
            node: self.node.clone(),
            ticket: Some(ticket),
            message,
            next_hop,
        })
    }
}

impl Drop for Forwards {
    fn drop(&mut self) {
        let _ = self.node.driver().with(|state| {
            state.ports.forwards.remove(&self.port);
            state.node.stack_mut().overlay.intercept(self.port, false);
        });
    }
}

impl Forwarding {
    /// The message.
    pub fn message(&self) -> &Message {
        &self.message
    }

    /// The message, to change its payload.
    pub fn message_mut(&mut self) -> &mut Message {
        &mut self.message
    }

    /// The relay that gets it next, unless the target is changed.
    pub fn next_hop(&self) -> PublicKey {
        self.next_hop
    }

    /// Hands it to another relay next, which goes on routing it.
    pub fn set_next_hop(&mut self, relay: PublicKey) {
        self.next_hop = relay;
    }

    /// Sends it to the relay nearest another `key:` or `node:` target instead.
    pub fn set_target(&mut self, target: &Target) -> Result<()> {
        self.message.key = key_of(&self.node, target)?.0;
        Ok(())
    }

    /// Sends it on. If this fails, the message is dropped.
    pub fn pass(mut self) -> Result<()> {
        let payload = std::mem::take(&mut self.message.payload);
        let len = payload.len();
        let onward = Onward {
            key: self.message.key,
            payload,
            next_hop: self.node.id_of(&self.next_hop.0),
        };
        self.resume(Some(onward))?.map_err(|error| match error {
            RouteError::TooLarge => too_large(len, MAX_PAYLOAD),
            RouteError::Closed => Error::new(
                ErrorKind::Timeout,
                "the message was held for too long, and has been dropped",
            ),
            _ => Error::new(
                ErrorKind::NotFound,
                "the message's next hop is no relay that this one knows",
            ),
        })
    }

    fn resume(&mut self, onward: Option<Onward>) -> Result<Result<(), RouteError>> {
        let Some(ticket) = self.ticket.take() else {
            return Ok(Ok(()));
        };
        self.node.driver().with(|state| {
            state
                .node
                .stack_mut()
                .overlay
                .resume(&mut state.env, ticket, onward)
        })
    }
}

impl Drop for Forwarding {
    fn drop(&mut self) {
        let _ = self.resume(None);
    }
}

impl fmt::Debug for Forwards {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Forwards")
            .field("port", &self.port)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for Forwarding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Forwarding")
            .field("message", &self.message)
            .finish_non_exhaustive()
    }
}
