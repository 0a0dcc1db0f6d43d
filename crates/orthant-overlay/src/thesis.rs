//! The settings that follow Olszak's thesis, where they differ from what nodes run.

use std::time::Duration;

use crate::membership::{MembershipConfig, QueryOptions, Recovery};
use crate::{RouteConfig, Rung, TtlCover};

impl MembershipConfig {
    pub(crate) fn into_thesis(self) -> Self {
        Self {
            keepalive_interval: Duration::from_secs(5),
            traffic_is_keepalive: false,
            adopt_callers: false,
            join_search: QueryOptions {
                parallelism: 8,
                ..self.join_search
            },
            recovery_interval: Some(Duration::from_secs(60)),
            recovery_plan: &[Recovery::Neighbourhood],
            recovery_fanout: usize::MAX,
            notified: 16,
            ..self
        }
    }

    /// The longest that a dead peer stays in the tables of a relay that hears others.
    pub fn removal_time(&self) -> Duration {
        let between_misses = if self.traffic_is_keepalive {
            self.answer_timeout
        } else {
            self.keepalive_interval
        };
        self.keepalive_interval + between_misses * self.routing.liveness.misses_to_remove()
    }
}

impl RouteConfig {
    pub(crate) fn into_thesis(self) -> Self {
        Self {
            ttl_cover: TtlCover::Hesitate,
            walk: None,
            ladder: &[Rung::Plain, Rung::Skip, Rung::Skip],
            fork_retries: false,
            ..self
        }
    }
}
