//! The parameters of lookups and searches (Olszak §5).

use orthant_routing::Profile;
use orthant_wire::membership::MAX_FOUND;

/// The two procedures of Olszak §5.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueryKind {
    /// Follows one route at a time to the nearest relay, and stops at an exact match.
    Lookup,
    /// Asks several relays at a time for the nearest `count`.
    Search,
}

/// The parameters of a lookup or search. Each number is brought into its range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueryOptions {
    /// Which procedure runs.
    pub kind: QueryKind,
    /// k: how many relays are wanted.
    pub count: usize,
    /// α: how many relays are asked at a time in the first phase.
    pub parallelism: usize,
    /// β: how many relays each one names.
    pub per_answer: usize,
    /// γ: how many of the nearest relays found must have been asked before the end.
    pub width: usize,
    /// Whether the first phase follows virtual routes, by prefix and Steinhaus metric.
    pub steinhaus: bool,
    /// Leave out the relay whose ID is the key.
    pub ignore_exact: bool,
    /// Use only secure tables and neighbourhood sets, here and at every relay asked.
    pub secure: bool,
    /// How many branches run, no two of which ask the same relay.
    pub branches: usize,
}

impl QueryOptions {
    /// The most relays that a search finds, that an answer names, or that are asked at a time.
    pub const MAX_COUNT: usize = MAX_FOUND;
    /// The greatest width.
    pub const MAX_WIDTH: usize = 64;
    /// The most disjoint branches.
    pub const MAX_BRANCHES: usize = 8;

    /// A lookup as `profile` runs it.
    pub fn lookup(profile: Profile) -> Self {
        let per_answer = if profile == Profile::Default { 8 } else { 4 };
        Self {
            kind: QueryKind::Lookup,
            parallelism: 1,
            per_answer,
            width: 4,
            ..Self::search(profile, 1)
        }
    }

    /// A search for `count` relays as `profile` runs it.
    pub fn search(profile: Profile, count: usize) -> Self {
        Self {
            kind: QueryKind::Search,
            count,
            parallelism: 3,
            per_answer: count.saturating_mul(2).max(8),
            width: count.saturating_add(4),
            steinhaus: profile != Profile::Default,
            ignore_exact: false,
            secure: false,
            branches: 1,
        }
    }

    pub(super) fn within_range(self) -> Self {
        let count = self.count.clamp(1, Self::MAX_COUNT);
        let parallelism = self.parallelism.clamp(1, Self::MAX_COUNT);
        Self {
            count,
            parallelism,
            per_answer: self.per_answer.clamp(count, Self::MAX_COUNT),
            width: self.width.clamp(count.max(parallelism), Self::MAX_WIDTH),
            branches: self.branches.clamp(1, Self::MAX_BRANCHES),
            ..self
        }
    }
}
