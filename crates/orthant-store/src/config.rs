//! Settings, and the hooks by which an application steers a holder.

use std::time::Duration;

use orthant_routing::{Id, Profile};
use orthant_wire::store::{Header, Location};

use crate::Reach;

/// How many of the relays nearest a key are written to and read from: the thesis's k_store.
pub const HOLDERS: usize = 8;
/// The most entries under one shared key.
pub const MAX_KEY_ENTRIES: usize = 64;
/// The greatest spread factor that a relay honours.
pub const MAX_SPREAD: u8 = 4;
/// The most bytes of descriptors that a relay holds, beside its quota for records.
const POOL_QUOTA: usize = 32 << 20;
/// Reads a minute at one holder that make a key popular.
const POPULAR_READS: u32 = 300;

/// How a [`Store`](crate::Store) behaves.
#[derive(Clone, Debug)]
pub struct StoreConfig {
    /// Whom an operation asks, unless it says otherwise.
    pub reach: Reach,
    /// How a relay decides whether it is among the nearest to a key.
    pub acceptance: Acceptance,
    /// How many relays replication brings an entry to: the thesis's k_rep.
    pub copies: usize,
    /// The time between two idle offers. With `None`, only the thesis's rounds make any.
    pub offer_interval: Option<Duration>,
    /// Whether offers and the fetches that follow hide who holds what (Olszak §8.4.2).
    pub anonymous_replication: bool,
    /// The most bytes that a relay holds, in memory and on disk alike.
    pub quota: usize,
    /// The bytes beyond that which a full relay sells for work. Only what lies there is ever displaced.
    pub overflow: usize,
    /// Whether a put is acknowledged only after [`written`](crate::Store::written).
    pub durable: bool,
}

impl StoreConfig {
    /// The settings of `profile`, in memory only.
    pub fn for_profile(profile: Profile) -> Self {
        let default = Self {
            reach: Reach::Quorum,
            acceptance: Acceptance::View,
            copies: 19,
            offer_interval: Some(Duration::from_secs(10)),
            anonymous_replication: false,
            quota: 64 << 20,
            overflow: 32 << 20,
            durable: false,
        };
        match profile {
            Profile::Default => default,
            #[cfg(feature = "thesis")]
            Profile::Thesis => default.into_thesis(),
        }
    }

    /// The settings of a relay's pool of descriptors. Their hosts keep them alive, so no one copies them.
    pub(crate) fn of_pool() -> Self {
        Self {
            offer_interval: None,
            quota: POOL_QUOTA / 2,
            overflow: POOL_QUOTA / 2,
            ..Self::for_profile(Profile::Default)
        }
    }
}

/// The acceptance test.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Acceptance {
    /// Counts the nearer relays in the relay view.
    View,
    /// Estimates them from the density of the neighbourhood (Olszak §7.1).
    Density {
        /// φ: the share of the neighbours, nearest first, that the estimate uses.
        quantile: f64,
        /// ξ: what the estimated radius is multiplied by.
        slack: f64,
    },
}

/// What is about to be done with an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// A new value is stored, from its writer or from another holder.
    Put,
    /// The stored value gets a new lifetime.
    Refresh,
    /// A tombstone is stored.
    Delete,
    /// The entry is shown to a reader or to another holder.
    Get,
}

/// One question to [`Policy::allows`].
#[derive(Clone, Copy, Debug)]
pub struct Access<'a> {
    /// What is asked.
    pub action: Action,
    /// The entry, with its signature checked.
    pub header: &'a Header,
    /// Who asks, on the word of the route. Only open routes say.
    pub sender: Option<Id>,
}

/// An application's say in what its relay holds and serves.
pub trait Policy: Send {
    /// The access-control hook (Olszak §7.5). It can only narrow what signatures allow.
    fn allows(&mut self, _access: &Access<'_>) -> bool {
        true
    }

    /// The spread factor ψ (Olszak §7.7) of a location that is read about `reads` times a minute.
    fn spread(&mut self, _location: &Location, reads: u32) -> u8 {
        1 + (reads / POPULAR_READS + 1).ilog2() as u8
    }
}

/// Allows everything, and spreads popular keys.
pub(crate) struct DefaultPolicy;

impl Policy for DefaultPolicy {}
