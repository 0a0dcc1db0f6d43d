//! Counts of dropped messages, by cause.

use std::collections::BTreeMap;

/// Why a message was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DropCause {
    /// Its sender was over its own limit.
    PeerLimit,
    /// Its type was over the limit of all peers together.
    TypeLimit,
    /// The node was over its overall limit.
    OverallLimit,
    /// A switch forbids it.
    Refused,
    /// Its TTL ran out.
    Expired,
    /// It is for a relay to which no hop leads.
    NoRoute,
    /// It answers nothing that was asked, or is not for a node of this kind.
    Unexpected,
    /// It was delivered before.
    Duplicate,
    /// It is an acknowledgement that the target did not sign.
    Forged,
    /// The application did not answer its `forward` upcall in time.
    Unanswered,
}

impl DropCause {
    /// A name for reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::PeerLimit => "peer_limit",
            Self::TypeLimit => "type_limit",
            Self::OverallLimit => "overall_limit",
            Self::Refused => "refused",
            Self::Expired => "ttl_expired",
            Self::NoRoute => "no_route",
            Self::Unexpected => "unexpected",
            Self::Duplicate => "duplicate",
            Self::Forged => "forged_ack",
            Self::Unanswered => "upcall_unanswered",
        }
    }
}

/// How many messages were dropped for each cause.
#[derive(Clone, Debug, Default)]
pub struct Drops(BTreeMap<DropCause, u64>);

impl Drops {
    pub(crate) fn count(&mut self, cause: DropCause) {
        *self.0.entry(cause).or_default() += 1;
    }

    /// The count for one cause.
    pub fn get(&self, cause: DropCause) -> u64 {
        self.0.get(&cause).copied().unwrap_or(0)
    }

    /// The causes that have occurred, with their counts.
    pub fn iter(&self) -> impl Iterator<Item = (DropCause, u64)> {
        self.0.iter().map(|(&cause, &count)| (cause, count))
    }
}
