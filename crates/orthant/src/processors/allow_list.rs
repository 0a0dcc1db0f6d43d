//! Access control by the signer's key.

use std::collections::BTreeSet;

use super::{Processor, Verdict};
use crate::{Message, PublicKey};

/// Drops incoming messages that none of the listed keys has signed.
///
/// Add it before [`Signatures`](crate::Signatures), so that it sees messages after that has checked
/// them. On its own it drops them all: a sender that a route merely claims counts for nothing.
///
/// ```no_run
/// # fn example(relay: orthant::Node, friend: orthant::PublicKey) -> orthant::Result<()> {
/// use orthant::{AllowList, Signatures};
///
/// let port = relay.port(7).with_processor(AllowList::new([friend])).with_processor(Signatures::verify_only());
/// let inbox = port.bind()?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct AllowList(BTreeSet<PublicKey>);

impl AllowList {
    /// Admits these signers.
    pub fn new(signers: impl IntoIterator<Item = PublicKey>) -> Self {
        Self(signers.into_iter().collect())
    }
}

impl Processor for AllowList {
    fn receive(&self, message: &mut Message) -> Verdict {
        if message
            .signer
            .is_some_and(|signer| self.0.contains(&signer))
        {
            Verdict::Pass
        } else {
            Verdict::Drop
        }
    }
}
