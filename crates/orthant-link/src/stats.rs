//! Counters for status reports.

use orthant_routing::Time;

/// Why a datagram or a message was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DropCause {
    /// It could not be parsed or authenticated, or belongs to no key set.
    Invalid,
    /// It was seen before, or is older than the replay window.
    Replayed,
    /// An initiation was over the handshake budget.
    HandshakeLimit,
    /// A handshake ended with no room for its link.
    LinkLimit,
    /// A message's peer could not be reached.
    Unreachable,
    /// A queue was full.
    QueueFull,
    /// It was over the bandwidth cap.
    Bandwidth,
    /// A message was longer than a cell.
    TooLong,
    /// A handshake was of a protocol below the network's floor.
    BelowFloor,
}

const CAUSES: [(DropCause, &str); 9] = [
    (DropCause::Invalid, "invalid"),
    (DropCause::Replayed, "replayed"),
    (DropCause::HandshakeLimit, "handshake_limit"),
    (DropCause::LinkLimit, "link_limit"),
    (DropCause::Unreachable, "unreachable"),
    (DropCause::QueueFull, "queue_full"),
    (DropCause::Bandwidth, "bandwidth"),
    (DropCause::TooLong, "too_long"),
    (DropCause::BelowFloor, "below_floor"),
];

/// Drops, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Drops([u64; CAUSES.len()]);

impl Drops {
    /// The count for one cause.
    pub fn get(&self, cause: DropCause) -> u64 {
        self.0[cause as usize]
    }

    /// The sum over all causes.
    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }

    /// Each cause's name, in snake case, and its count.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> {
        CAUSES.iter().map(|&(cause, name)| (name, self.get(cause)))
    }

    pub(crate) fn count(&mut self, cause: DropCause) {
        self.0[cause as usize] += 1;
    }
}

/// A snapshot of the link layer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkStats {
    /// Links, those being dialled included.
    pub links: usize,
    /// UDP payload bytes received.
    pub bytes_in: u64,
    /// UDP payload bytes sent.
    pub bytes_out: u64,
    /// What was dropped.
    pub drops: Drops,
    /// When a relay that we dialled last answered in a protocol below the floor.
    pub outdated_relay_at: Option<Time>,
}
