//! What hostile relays do to the circuits that cross them.
//!
//! They are granted that they know a circuit that two of them share, that they can tell a ping from data,
//! and that they can count how much more its owner will put up with.

use crate::names::named_enum;

named_enum! {
    /// A way to attack paths.
    Tactic {
        /// Close each circuit whose ends they do not both hold, as it is built.
        Kill = "kill",
        /// Close it only once it is used, and only while its owner still trusts the guard.
        SaveKills = "save-kills",
        /// Hold its last answer back, so that another circuit wins the race.
        Stall = "stall",
        /// Answer its pings, and drop the answers to its data.
        DropData = "drop-data",
        /// Let the link to its owner seem lost.
        FakeLoss = "fake-loss",
        /// Say that each honest next hop is unreachable. A last relay plays dead.
        BlameNext = "blame-next",
        /// Only state the highest capacity. The other tactics state it too.
        ClaimCapacity = "claim-capacity",
        /// Flood each guard of a target that they find, so that it is silent but stays in the view.
        FloodGuard = "flood-guard",
        /// Be the service, and fail each visit so that the client builds more circuits.
        HostileService = "hostile-service",
        /// Choose keys that make them a descriptor's holders.
        GrindHolders = "grind-holders",
        /// Whichever of those serves best for each circuit.
        Mix = "mix",
        /// The mix, and also flood each second hop of a target that a hostile last relay sees.
        FloodMiddles = "flood-middles",
        /// The mix, with floods so heavy that each guard leaves the view.
        FloodOut = "flood-out",
    }
}

/// Tactics as the command line lists them.
pub type Tactics = crate::Selection<Tactic>;

/// Which of a circuit's three relays are hostile, the guard first.
pub(super) type Hostility = [bool; 3];

/// What becomes of a circuit once its last relay has the offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Carried,
    Closed,
    /// Its first data goes through, in case the target is hostile, and then it is closed.
    ClosedOnUse,
    /// The last relay's answer never comes.
    Stalled,
    /// Data goes out, and what answers it is dropped.
    Deaf,
    /// The guard stops answering its owner for a moment.
    LinkLost,
    /// The middle relay says that the last is unreachable.
    Unreachable,
}

impl Tactic {
    /// Whether it takes more flooding than the design allows for. It is measured only when asked for.
    pub(super) fn is_beyond_design(self) -> bool {
        matches!(self, Self::FloodMiddles | Self::FloodOut)
    }

    fn on_circuits(self) -> Self {
        if self.is_beyond_design() {
            Self::Mix
        } else {
            self
        }
    }

    /// A guard gains when a circuit with an honest last relay fails, since the next may have a hostile one.
    /// The others gain when an honest guard's circuits fail, since the next guard may be hostile.
    pub(super) fn fate(self, hostility: Hostility, guard_has_credit: bool) -> Fate {
        let [guard, middle, _] = hostility;
        match (self.on_circuits(), hostility) {
            (_, [false, false, false] | [true, _, true]) => Fate::Carried,
            (Self::ClaimCapacity | Self::FloodGuard | Self::GrindHolders, _) => Fate::Carried,
            (Self::Kill | Self::HostileService, _) => Fate::Closed,
            (Self::SaveKills | Self::Mix, _) if guard && !guard_has_credit => Fate::Carried,
            (Self::SaveKills, _) => Fate::ClosedOnUse,
            (Self::Stall, _) => Fate::Stalled,
            (Self::DropData, _) => Fate::Deaf,
            (Self::FakeLoss, _) if guard => Fate::LinkLost,
            (Self::FakeLoss, _) => Fate::Closed,
            (Self::BlameNext, _) if guard && !middle => Fate::Closed,
            (Self::BlameNext, _) => Fate::Unreachable,
            (Self::Mix, [true, true, _]) => Fate::Unreachable,
            _ => Fate::ClosedOnUse,
        }
    }

    /// Whether a hostile guard says that an honest middle relay is unreachable.
    pub(super) fn steers_middles(self) -> bool {
        self == Self::BlameNext
    }

    pub(super) fn censors(self) -> bool {
        self == Self::GrindHolders
    }

    pub(super) fn floods_guards(self) -> bool {
        matches!(self.on_circuits(), Self::FloodGuard | Self::Mix)
    }

    /// Whether hostile holders, gateways and services leave unanswered what they cannot trace.
    pub(super) fn silences_targets(self) -> bool {
        matches!(
            self.on_circuits(),
            Self::HostileService | Self::GrindHolders | Self::Mix
        )
    }
}
