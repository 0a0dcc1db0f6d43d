//! The settings of membership.

use std::time::Duration;

use orthant_routing::{Profile, RoutingConfig};

use super::QueryOptions;

/// Whom a recovery asks for their peers (Olszak §6.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// The neighbourhood set.
    Neighbourhood,
    /// All tables.
    Full,
}

/// The settings of [`Membership`](super::Membership).
#[derive(Clone, Debug)]
pub struct MembershipConfig {
    /// Tables and next-hop choice.
    pub routing: RoutingConfig,
    /// The longest that a peer goes unchecked.
    pub keepalive_interval: Duration,
    /// The least time that an answer is waited for.
    pub answer_timeout: Duration,
    /// Whether any message from a peer stands for a keepalive.
    pub traffic_is_keepalive: bool,
    /// Whether any message from a relay offers it to the tables, and not only a notification.
    pub adopt_callers: bool,
    /// How a relay finds its place.
    #[cfg(feature = "thesis")]
    pub join: super::JoinMethod,
    /// The search of a search-join.
    pub join_search: QueryOptions,
    /// The time between recoveries. With `None`, only those that are asked for run.
    pub recovery_interval: Option<Duration>,
    /// The kinds of the periodic recoveries, taken in turn.
    pub recovery_plan: &'static [Recovery],
    /// The most peers that a periodic recovery asks while the neighbourhood is whole.
    pub recovery_fanout: usize,
    /// How many table peers a recovery notifies, beside those that it asks.
    pub notified: usize,
    /// Under mixed selection, how many rivals of sitting peers a recovery measures.
    #[cfg(feature = "thesis")]
    pub challengers: usize,
}

impl MembershipConfig {
    /// The settings of `profile`.
    pub fn for_profile(profile: Profile) -> Self {
        let search = QueryOptions::search(profile, 16);
        let default = Self {
            routing: RoutingConfig::for_profile(profile),
            keepalive_interval: Duration::from_secs(15),
            answer_timeout: Duration::from_secs(2),
            traffic_is_keepalive: true,
            adopt_callers: true,
            #[cfg(feature = "thesis")]
            join: super::JoinMethod::Search,
            join_search: QueryOptions {
                parallelism: 4,
                per_answer: 16,
                width: 16,
                ignore_exact: true,
                ..search
            },
            recovery_interval: Some(Duration::from_secs(30)),
            recovery_plan: &[
                Recovery::Neighbourhood,
                Recovery::Neighbourhood,
                Recovery::Full,
            ],
            recovery_fanout: 6,
            // No peer is notified, since keepalives already offer us to every one.
            notified: 0,
            #[cfg(feature = "thesis")]
            challengers: 4,
        };
        match profile {
            Profile::Default => default,
            #[cfg(feature = "thesis")]
            Profile::Thesis => default.into_thesis(),
        }
    }
}
