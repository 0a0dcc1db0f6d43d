//! The settings of the tables and of next-hop choice.

use crate::{LivenessConfig, NeighbourChoice, Profile, SecureConfig, SkipConfig};

/// Which rule picks the next hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HopRule {
    /// Decision for decision, that of Olszak's own implementation.
    Reference,
    /// Weighs all peers at every step, makes a Steinhaus detour only where greedy routing is stuck,
    /// and finishes on the Euclidean metric from the nearest node seen.
    Improved,
}

/// The settings of [`Tables`](crate::Tables).
#[derive(Clone, Debug)]
pub struct RoutingConfig {
    /// The size of the neighbourhood set.
    pub neighbours: usize,
    /// Which peers make up the neighbourhood set.
    pub neighbour_choice: NeighbourChoice,
    /// Which rule picks the next hop.
    pub rule: HopRule,
    /// λ of equation 4.8: within this many mean neighbour distances of the target, hops ignore ID prefixes.
    pub heuristic_factor: f64,
    /// Whether the Steinhaus metric also ranks hops while prefixes count, under [`HopRule::Reference`].
    pub steinhaus_always: bool,
    /// Whether bits shared in the first differing digit rank above distance (§4.11).
    pub hypercube_aware: bool,
    /// ζ of equation 8.1.
    pub remote_share: f64,
    /// How answers and silence are scored.
    pub liveness: LivenessConfig,
    /// When a candidate takes an occupied slot.
    #[cfg(feature = "thesis")]
    pub selection: crate::Selection,
    /// How many hops are passed over when a message asks for it.
    pub skip: SkipConfig,
    /// How the secure tables score candidates.
    pub secure: SecureConfig,
    /// The most peers from one IP prefix in each [`Table`](crate::Table).
    pub prefix_limit: Option<usize>,
}

impl RoutingConfig {
    /// The settings of `profile`.
    pub fn for_profile(profile: Profile) -> Self {
        let default = Self {
            neighbours: 32,
            neighbour_choice: NeighbourChoice::Voronoi,
            rule: HopRule::Improved,
            heuristic_factor: 1.5,
            steinhaus_always: false,
            hypercube_aware: true,
            remote_share: 0.9375,
            // Three misses remove a peer, since each ping to a dead one costs several handshakes.
            liveness: LivenessConfig {
                remove: 0.25,
                ..LivenessConfig::THESIS
            },
            #[cfg(feature = "thesis")]
            selection: crate::Selection::Liveness,
            skip: SkipConfig::default(),
            secure: SecureConfig::for_profile(profile),
            prefix_limit: Some(2),
        };
        match profile {
            Profile::Default => default,
            #[cfg(feature = "thesis")]
            Profile::Thesis => default.into_thesis(),
        }
    }
}
