//! Why an operation failed.

use orthant_wire::store::{MAX_ATTRIBUTE_BYTES, MAX_ATTRIBUTES, Refusal};

use crate::{MAX_LIFETIME, MAX_VALUE};

/// Why an operation failed. No variant holds a key or a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// Enough holders answered, and none has a matching entry.
    #[error("not found: no holder has such a record")]
    NotFound,
    /// The newest entry's lifetime is over.
    #[error("expired: the record's owner did not refresh it in time")]
    Expired {
        /// That entry's sequence number.
        sequence: u64,
    },
    /// The newest entry is a tombstone.
    #[error("deleted: the record's owner removed it")]
    Deleted {
        /// The tombstone's sequence number.
        sequence: u64,
    },
    /// A holder showed another entry of this owner's that conflicts with the write.
    #[error("conflict: another write got there first, with sequence number {sequence}")]
    Conflict {
        /// That entry's sequence number. A higher one supersedes it.
        sequence: u64,
    },
    /// The value is over [`MAX_VALUE`].
    #[error("too large: a record holds at most {MAX_VALUE} bytes (64 KiB)")]
    TooLarge,
    /// The attributes or criteria are over their caps, or repeat a name.
    #[error(
        "an entry has at most {MAX_ATTRIBUTES} attributes, each with its own name, \
         and {MAX_ATTRIBUTE_BYTES} bytes in all"
    )]
    Attributes,
    /// The lifetime is under a second or over [`MAX_LIFETIME`].
    #[error("a record's lifetime is from one second to {} days", MAX_LIFETIME.as_secs() / 86_400)]
    Lifetime,
    /// The key is not a usable one, or the owner's entry does not decrypt.
    #[error("the address is not a valid key, or its record does not decrypt")]
    Unreadable,
    /// Our clock is further from most holders' than they tolerate.
    #[error(
        "this machine's clock is about {} hours {} the network's; set the clock",
        ahead.unsigned_abs() / 3600,
        if *ahead > 0 { "ahead of" } else { "behind" }
    )]
    Clock {
        /// By how many seconds ours is ahead.
        ahead: i64,
    },
    /// Too many holders refused.
    #[error("the holders refused: {0}")]
    Refused(Refusal),
    /// Too few holders answered.
    #[error("network unreachable: {answered} of the {needed} holders needed answered")]
    Unreachable {
        /// How many did.
        answered: usize,
        /// How many had to.
        needed: usize,
    },
    /// The forced first hop is gone. Start the operation again on another.
    #[error("the circuit broke before the holders had answered")]
    FirstHopLost,
    /// Too many operations are running.
    #[error("too many record operations are running at once; wait for some to finish")]
    Busy,
}
