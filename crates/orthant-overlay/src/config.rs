//! The settings of the overlay.

use std::time::Duration;

use orthant_routing::Profile;

use crate::ViewConfig;
use crate::membership::MembershipConfig;

/// The settings of an [`Overlay`](crate::Overlay).
#[derive(Clone, Debug)]
pub struct OverlayConfig {
    /// Tables, joins and upkeep.
    pub membership: MembershipConfig,
    /// The relay view.
    pub view: ViewConfig,
    /// Routed messages.
    pub routes: RouteConfig,
    /// A client refreshes its view only when it is in use.
    pub low_power: bool,
}

impl OverlayConfig {
    /// The settings of `profile`.
    pub fn for_profile(profile: Profile) -> Self {
        Self {
            membership: MembershipConfig::for_profile(profile),
            view: ViewConfig::default(),
            routes: RouteConfig::for_profile(profile),
            low_power: false,
        }
    }
}

/// How each hop of an anonymous route blurs the TTL (Olszak §8.4.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TtlCover {
    /// It lowers the TTL only every other time.
    Hesitate,
    /// It lowers the TTL, then adds a random number with a mean of one half and no bound.
    Noise,
}

/// What one attempt asks of every hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rung {
    /// The best hop of all tables.
    Plain,
    /// The best hop of the secure tables.
    Secure,
    /// Secure tables, passing over a random number of the best hops.
    Skip,
    /// Secure tables, by way of a random key.
    Detour,
}

/// The random walk that opens an anonymous route.
#[derive(Clone, Copy, Debug)]
pub struct WalkConfig {
    /// The chance that a relay passes a walk on.
    pub go_on: f64,
    /// How long a relay keeps its successors and its choices.
    pub epoch: Duration,
    /// Whether the way on from a walk shuns droppers: by the secure tables at first, and then straight to the target.
    pub shuns_droppers: bool,
}

/// The settings of routed messages.
#[derive(Clone, Debug)]
pub struct RouteConfig {
    /// The hops that a message may take once its course is set.
    pub ttl: u8,
    /// How anonymous routes hide that count.
    pub ttl_cover: TtlCover,
    /// Without a walk, an anonymous route is as the thesis has it.
    pub walk: Option<WalkConfig>,
    /// The rungs of the first attempts. Later attempts alternate between the last two.
    pub ladder: &'static [Rung],
    /// Whether each retry sets out by a first hop that no earlier attempt took.
    pub fork_retries: bool,
    /// Use only the secure tables for the messages that start here.
    pub force_secure: bool,
    /// Keep no route state for others.
    pub refuse_registered: bool,
    /// Carry no anonymous messages for others.
    pub refuse_anonymous: bool,
    /// Take no anonymous message addressed to our very ID, since an answer would show who gave it.
    pub ignore_exact: bool,
}

impl RouteConfig {
    /// The settings of `profile`.
    pub fn for_profile(profile: Profile) -> Self {
        let default = Self {
            ttl: 32,
            ttl_cover: TtlCover::Noise,
            walk: Some(WalkConfig {
                go_on: 0.75,
                epoch: Duration::from_secs(3600),
                shuns_droppers: true,
            }),
            ladder: &[Rung::Plain, Rung::Secure, Rung::Skip, Rung::Detour],
            fork_retries: true,
            force_secure: false,
            refuse_registered: false,
            refuse_anonymous: false,
            ignore_exact: false,
        };
        match profile {
            Profile::Default => default,
            #[cfg(feature = "thesis")]
            Profile::Thesis => default.into_thesis(),
        }
    }

    pub(crate) fn rung(&self, attempt: u8) -> Rung {
        let last_two = &self.ladder[self.ladder.len().saturating_sub(2)..];
        let mut rungs = self.ladder.iter().chain(last_two.iter().cycle());
        rungs.nth(attempt.into()).copied().unwrap_or(Rung::Plain)
    }
}
