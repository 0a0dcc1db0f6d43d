//! Changes to a profile, to measure the alternatives that Olszak's thesis describes.

use orthant_overlay::membership::{JoinMethod, MembershipConfig};
use orthant_routing::{MixedSelection, NeighbourChoice, Uniformity};

use crate::names::named_enum;

named_enum! {
    /// How a node finds its place (§6.2).
    Join {
        /// By a search for its own ID.
        Search = "search",
        /// By a message routed toward its own ID.
        Route = "route",
    }
}

named_enum! {
    /// Which peers make up the neighbourhood set (§4.10).
    Neighbourhood {
        /// Voronoi neighbours, filled up with the nearest.
        Voronoi = "voronoi",
        /// As many in each orthant.
        Orthants = "orthants",
        /// The nearest, whatever their direction.
        Nearest = "nearest",
        /// By equation 4.13.
        MinDistance = "min-distance",
        /// By equation 4.14.
        AverageDistance = "average-distance",
    }
}

named_enum! {
    /// When a candidate takes an occupied slot (§4.5).
    Selection {
        /// When the sitting peer has stopped answering.
        Liveness = "liveness",
        /// Also when the candidate answers faster.
        Mixed = "mixed",
    }
}

/// What is left out stays as the profile has it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Variant {
    /// How a node finds its place.
    pub join: Option<Join>,
    /// Which peers make up the neighbourhood set.
    pub neighbourhood: Option<Neighbourhood>,
    /// When a candidate takes an occupied slot.
    pub selection: Option<Selection>,
}

impl Variant {
    pub(crate) fn apply(self, config: &mut MembershipConfig) {
        config.join = match self.join {
            None => config.join,
            Some(Join::Search) => JoinMethod::Search,
            Some(Join::Route) => JoinMethod::Route,
        };
        let (routing, weights) = (&mut config.routing, Uniformity::default());
        routing.neighbour_choice = match self.neighbourhood {
            None => routing.neighbour_choice,
            Some(Neighbourhood::Voronoi) => NeighbourChoice::Voronoi,
            Some(Neighbourhood::Orthants) => NeighbourChoice::Orthants,
            Some(Neighbourhood::Nearest) => NeighbourChoice::Nearest,
            Some(Neighbourhood::MinDistance) => NeighbourChoice::MinDistance(weights),
            Some(Neighbourhood::AverageDistance) => NeighbourChoice::AverageDistance(weights),
        };
        routing.selection = match self.selection {
            None => routing.selection,
            Some(Selection::Liveness) => orthant_routing::Selection::Liveness,
            Some(Selection::Mixed) => orthant_routing::Selection::Mixed(MixedSelection::default()),
        };
    }
}
