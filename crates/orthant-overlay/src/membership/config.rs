//! The settings of membership.

use std::time::Duration;

use orthant_routing::{Profile, RoutingConfig};

use super::QueryOptions;

/// How a relay finds its place (Olszak §6.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinMethod {
    /// It searches for its own ID. No one relay can make this fail.
    Search,
    /// It routes a message toward its own ID, and each hop reports its peers. All relays must agree.
    Route,
}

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
    /// How long an answer is waited for.
    pub answer_timeout: Duration,
    /// Whether any message from a peer stands for a keepalive.
    pub traffic_is_keepalive: bool,
    /// Whether any message from a relay offers it to the tables, and not only a notification.
    pub adopt_callers: bool,
    /// How a relay finds its place.
    pub join: JoinMethod,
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
    pub challengers: usize,
}

impl MembershipConfig {
    /// The longest that a dead peer stays in the tables of a relay that hears others.
    pub fn removal_time(&self) -> Duration {
        let between_misses = if self.traffic_is_keepalive {
            self.answer_timeout
        } else {
            self.keepalive_interval
        };
        self.keepalive_interval + between_misses * self.routing.liveness.misses_to_remove()
    }

    /// The settings of `profile`.
    pub fn for_profile(profile: Profile) -> Self {
        let search = QueryOptions::search(profile, 16);
        let thesis = Self {
            routing: RoutingConfig::for_profile(profile),
            keepalive_interval: Duration::from_secs(5),
            answer_timeout: Duration::from_secs(2),
            traffic_is_keepalive: false,
            adopt_callers: false,
            join: JoinMethod::Search,
            join_search: QueryOptions {
                parallelism: 8,
                per_answer: 16,
                width: 16,
                ignore_exact: true,
                ..search
            },
            recovery_interval: Some(Duration::from_secs(60)),
            recovery_plan: &[Recovery::Neighbourhood],
            recovery_fanout: usize::MAX,
            notified: 16,
            challengers: 4,
        };
        match profile {
            Profile::Thesis => thesis,
            Profile::Default => Self {
                keepalive_interval: Duration::from_secs(15),
                traffic_is_keepalive: true,
                adopt_callers: true,
                join_search: QueryOptions {
                    parallelism: 4,
                    ..thesis.join_search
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
                ..thesis
            },
        }
    }
}
