//! One node's circuits, as it draws them and as hostile relays treat them.
//!
//! Paths, guards and path bias are the nodes' own code, on views gathered in the simulated network.
//! No cell is sent: hostile relays are granted that they always know a circuit that two of them share.

use std::collections::BTreeSet;
use std::time::Duration;

use orthant_node::ViewAsRelays;
use orthant_onion::{OnionConfig, Paths, Wish};
use orthant_overlay::RelayView;
use orthant_routing::{Env, Id, Time};
use orthant_wire::Contact;

use crate::Population;

/// How long a node is followed, in hours.
pub(super) const MONTH: usize = 30 * 24;
const HOUR: Duration = Duration::from_secs(3600);
/// Circuits that even an idle node builds in an hour, to read the view and to keep spares.
const UPKEEP: usize = 4;
/// A node gives up on one use after this many circuits.
const MAX_TRIES: usize = 100;

/// A network whose views have been gathered.
pub(super) struct World<'a> {
    pub(super) population: &'a Population,
    pub(super) hostile: BTreeSet<Id>,
    /// Each honest host, with its view.
    pub(super) honest: Vec<(usize, &'a RelayView)>,
}

/// What hostile relays do to a circuit of which they do not hold both ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tactic {
    /// They carry it.
    Watch,
    /// They kill it.
    Greedy,
    /// The same, except that a guard stops just short of losing its owner's trust.
    Patient,
}

/// Which of a circuit's three relays are hostile, the guard first.
pub(super) type Hostility = [bool; 3];

/// An honest node that builds circuits.
pub(super) struct Owner<'a> {
    hostile: &'a BTreeSet<Id>,
    view: ViewAsRelays<'a>,
    paths: Paths,
    tracks_path_bias: bool,
    env: Env,
}

impl World<'_> {
    /// Every honest node, with no guard yet. Each draws the same first guard under any `config`.
    pub(super) fn owners(&self, config: OnionConfig) -> impl Iterator<Item = Owner<'_>> {
        self.honest.iter().map(move |&(host, view)| {
            let own = self.population.contact(host).clone();
            Owner {
                hostile: &self.hostile,
                view: ViewAsRelays(view),
                tracks_path_bias: config.track_path_bias,
                paths: Paths::new(Time::ZERO, config, self.population.network(), Some(own)),
                env: Env {
                    rng: self.population.rng("circuits", host),
                    ..Env::seeded(0)
                },
            }
        })
    }
}

impl Owner<'_> {
    pub(super) fn wait_an_hour(&mut self, tactic: Tactic) {
        // These matter only by what their deaths do to the guard.
        if tactic != Tactic::Watch && self.tracks_path_bias {
            for _ in 0..UPKEEP {
                self.get_through(tactic, false, drop);
            }
        }
        self.env.advance_to(self.env.now + HOUR);
        self.paths.note_uptime(self.env.now);
    }

    /// Builds circuits until one is let through, and gives that one. `seen` is shown them all.
    pub(super) fn get_through(
        &mut self,
        tactic: Tactic,
        for_service: bool,
        mut seen: impl FnMut(Hostility),
    ) -> Option<Hostility> {
        let wish = Wish {
            for_service,
            ..Wish::default()
        };
        for _ in 0..MAX_TRIES {
            let path = self.paths.choose(&mut self.env, &self.view, wish).ok()?;
            let hostility = [0, 1, 2].map(|place| self.hostile.contains(&path[place].id()));
            seen(hostility);
            if self.survives(&path, hostility, tactic, for_service) {
                return Some(hostility);
            }
        }
        None
    }

    /// Tells the owner what it would see of the circuit.
    fn survives(
        &mut self,
        path: &[Contact],
        hostility: Hostility,
        tactic: Tactic,
        for_service: bool,
    ) -> bool {
        let guard = path[0].id();
        let survives = match hostility {
            _ if tactic == Tactic::Watch => true,
            [false, false, false] | [true, _, true] => true,
            // To spare its own guard, a middle relay says that the last is unreachable.
            [true, true, false] => {
                if self.paths.build_failed(self.env.now, path, 2, true) {
                    self.paths.judge_guard(guard, for_service, false);
                }
                return false;
            }
            [true, false, false] => {
                tactic == Tactic::Patient && (for_service || self.paths.kills_tolerated(guard) == 0)
            }
            // An honest guard takes the blame, and the next may be hostile.
            [false, ..] => false,
        };
        path.iter().for_each(|relay| self.paths.reached(relay.id()));
        self.paths.judge_guard(guard, for_service, survives);
        survives
    }
}
