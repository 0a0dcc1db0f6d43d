//! One node of the network: most are a stack alone, and some have sessions and calls on top.

use std::ops::{Deref, DerefMut};

use orthant_node::{Node, Outgoing, Stack};
use orthant_routing::{Env, Time};
use orthant_wire::Peer;

pub enum Member {
    Stack(Box<Stack>),
    /// Its links are bypassed.
    Whole(Box<Node>),
}

impl Member {
    pub fn whole(&mut self) -> &mut Node {
        match self {
            Self::Stack(_) => panic!("the target did not start this node whole"),
            Self::Whole(node) => node,
        }
    }

    /// Whether an acknowledgement may release any amount that waited to be sent.
    pub(super) fn has_sessions(&self) -> bool {
        matches!(self, Self::Whole(node) if node.sessions() > 0)
    }

    /// Takes a message as a link hands it over. Returns where the changed bytes go next.
    pub(super) fn receive(&mut self, env: &mut Env, from: &Peer, bytes: &mut [u8]) -> Option<Peer> {
        let onward = match self {
            Self::Stack(stack) => stack.handle_in_place(env, from, bytes),
            Self::Whole(node) => node.handle_bypassed(env, from, bytes),
        };
        onward.map(|(next, _)| next)
    }

    /// Settles it, and returns what it has to send and when it is next due.
    pub(super) fn settle(&mut self, env: &mut Env) -> (Vec<Outgoing>, Option<Time>) {
        match self {
            Self::Stack(stack) => {
                stack.settle(env);
                let outgoing = std::iter::from_fn(|| stack.poll_message()).collect();
                (outgoing, stack.poll_timeout())
            }
            Self::Whole(node) => {
                node.settle(env);
                (node.bypass_links(), node.poll_timeout())
            }
        }
    }
}

impl Deref for Member {
    type Target = Stack;

    fn deref(&self) -> &Stack {
        match self {
            Self::Stack(stack) => stack,
            Self::Whole(node) => node.stack(),
        }
    }
}

impl DerefMut for Member {
    fn deref_mut(&mut self) -> &mut Stack {
        match self {
            Self::Stack(stack) => stack,
            Self::Whole(node) => node.stack_mut(),
        }
    }
}
