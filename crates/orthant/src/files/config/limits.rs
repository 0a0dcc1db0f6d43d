//! The limits on incoming messages.

use orthant_overlay::{ClassLimit, LimitsConfig, MessageClass};

/// A kind of incoming message that has limits of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Traffic {
    /// All kinds together, except keepalives, which must pass a busy node.
    All,
    /// Pings and their answers.
    Keepalive,
    /// Joins, recoveries, lookups and searches.
    Membership,
    /// Requests for the list of relays, each of which may take many messages to answer.
    View,
    /// Storage messages between neighbours.
    Store,
    /// Applications' one-way messages.
    OneWay,
    /// Requests and streams on the anonymous and open routes.
    Routed,
    /// The cells of onion circuits.
    Circuit,
}

impl Traffic {
    /// Each kind, in the order of the enum, with its key in the config file.
    pub(super) const KEYS: [(Self, &'static str); 8] = [
        (Self::All, "all"),
        (Self::Keepalive, "keepalive"),
        (Self::Membership, "membership"),
        (Self::View, "view"),
        (Self::Store, "store"),
        (Self::OneWay, "one_way"),
        (Self::Routed, "routed"),
        (Self::Circuit, "circuit"),
    ];

    fn limit_in(self, config: &mut LimitsConfig) -> &mut ClassLimit {
        let class = match self {
            Self::All => return &mut config.overall,
            Self::Keepalive => MessageClass::Keepalive,
            Self::Membership => MessageClass::Membership,
            Self::View => MessageClass::ViewRequest,
            Self::Store => MessageClass::Store,
            Self::OneWay => MessageClass::OneWay,
            Self::Routed => MessageClass::Routed,
            Self::Circuit => MessageClass::Circuit,
        };
        config.class_mut(class)
    }
}

/// A limit for each [`Traffic`], which indexes it.
pub(super) type Table = [ClassLimit; Traffic::KEYS.len()];

pub(super) fn defaults() -> Table {
    Traffic::KEYS.map(|(traffic, _)| *traffic.limit_in(&mut LimitsConfig::default()))
}

pub(super) fn for_overlay(table: &Table) -> LimitsConfig {
    let mut config = LimitsConfig::default();
    for (traffic, _) in Traffic::KEYS {
        *traffic.limit_in(&mut config) = table[traffic as usize];
    }
    config
}
