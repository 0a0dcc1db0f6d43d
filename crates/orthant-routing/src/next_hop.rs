//! Choosing the next hop (Olszak §4.3, §4.7 to §4.9, §4.11).

#[cfg(feature = "thesis")]
mod thesis;

use crate::metric::steinhaus;
use crate::tables::Place;
use crate::{Env, HopRule, Id, LEVELS, Slot, Table, Tables};

/// The most hops that one call ranks.
pub const MAX_RANKED: usize = 32;

/// The part of a message's header that each hop reads and updates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteState {
    /// The Steinhaus point: of the nodes passed, the nearest to the target.
    pub point: Id,
    /// The prefix mismatch heuristic is on: only distance counts from here on.
    pub heuristic: bool,
    /// The Steinhaus metric is in use. Once off, the route finishes on the Euclidean one.
    pub steinhaus: bool,
}

impl RouteState {
    /// The state in which `origin` starts a message.
    pub fn new(origin: Id) -> Self {
        Self {
            point: origin,
            heuristic: false,
            steinhaus: true,
        }
    }

    /// The state in which `origin` starts a message that goes by Euclidean distance alone.
    pub fn euclidean(origin: Id) -> Self {
        Self {
            point: origin,
            heuristic: true,
            steinhaus: false,
        }
    }
}

/// What a message asks of next-hop choice.
#[derive(Clone, Copy, Debug, Default)]
pub struct HopOptions<'a> {
    /// Use only the secure tables and the neighbourhood set.
    pub secure: bool,
    /// Pass over a random number of the best hops.
    pub skip: bool,
    /// Never choose the node whose ID is the target.
    pub ignore_exact: bool,
    /// The target is some node's ID, so a route that has not found it should keep looking.
    pub exact: bool,
    /// Peers not to choose.
    pub avoid: &'a [Id],
}

/// The best few peers offered, by ascending key.
struct Ranking {
    keys: [u64; MAX_RANKED],
    indices: [u16; MAX_RANKED],
    len: usize,
    wanted: usize,
}

impl Ranking {
    fn indices(&self) -> impl DoubleEndedIterator<Item = usize> + use<> {
        self.indices.into_iter().take(self.len).map(usize::from)
    }

    /// Ranks a peer, and returns the bound that the next peer's key must be under to be ranked too.
    fn insert(&mut self, key: u64, index: usize, bound: u64) -> u64 {
        let mut place = self.len.min(self.wanted - 1);
        self.len = place + 1;
        while place > 0 && self.keys[place - 1] > key {
            self.keys[place] = self.keys[place - 1];
            self.indices[place] = self.indices[place - 1];
            place -= 1;
        }
        self.keys[place] = key;
        self.indices[place] = index as u16;
        if self.len == self.wanted {
            self.keys[self.len - 1]
        } else {
            bound
        }
    }
}

/// One decision in progress.
struct Choice<'a, P> {
    tables: &'a Tables<P>,
    target: &'a Id,
    options: &'a HopOptions<'a>,
    /// The bits of the tables in use.
    usable: u8,
    heuristic_factor: f64,
    best: Ranking,
}

/// A distance as a sort key. It is never negative, so its bits sort as its value does.
fn key(distance: f64) -> u64 {
    distance.to_bits()
}

impl<'a, P> Choice<'a, P> {
    fn new(
        tables: &'a Tables<P>,
        target: &'a Id,
        options: &'a HopOptions<'a>,
        wanted: usize,
    ) -> Self {
        let slots = match (options.secure, tables.config.rule) {
            (true, _) => Table::Secure as u8,
            (false, HopRule::Reference) => Table::Regular as u8,
            // The secure tables are used too: their peers are kept alive anyway, and add detours round a failure.
            (false, HopRule::Improved) => Table::Regular as u8 | Table::Secure as u8,
        };
        let best = Ranking {
            keys: [0; MAX_RANKED],
            indices: [0; MAX_RANKED],
            len: 0,
            wanted: wanted.clamp(1, MAX_RANKED),
        };
        Self {
            tables,
            target,
            options,
            usable: slots | Table::Neighbourhood as u8,
            heuristic_factor: tables.config.heuristic_factor,
            best,
        }
    }

    fn allows(&self, place: &Place) -> bool {
        place.is_active()
            && place.flags & self.usable != 0
            && !(self.options.ignore_exact && place.id == *self.target)
            && !self.options.avoid.contains(&place.id)
    }

    /// Ranks the peers whose key is below `bound`. Returns whether there are any.
    fn rank(&mut self, bound: u64, key_of: impl Fn(&Place) -> u64) -> bool {
        let mut bar = bound;
        for (index, place) in self.tables.places.iter().enumerate() {
            let key = key_of(place);
            if key < bar && self.allows(place) {
                bar = self.best.insert(key, index, bound);
            }
        }
        self.best.len > 0
    }

    /// Takes the first peer that passes `test` as the only hop.
    fn pick(&mut self, test: impl Fn(&Place) -> bool) -> bool {
        let found = self
            .tables
            .places
            .iter()
            .position(|place| test(place) && self.allows(place));
        found.map(|index| self.best.insert(0, index, 0)).is_some()
    }

    /// Ranks peers by their distance to `goal`, if nearer than `rival`.
    fn rank_euclidean(&mut self, goal: &Id, rival: &Id) -> bool {
        self.rank(key(rival.distance_squared(goal)), |place| {
            key(place.id.distance_squared(goal))
        })
    }

    fn steinhaus_about(&self, point: Id) -> impl Fn(&Id) -> f64 + use<P> {
        let (target, base) = (*self.target, point.distance(self.target));
        move |id| steinhaus(id.distance(&target), id.distance(&point), base)
    }

    fn rank_steinhaus(&mut self, point: Id) -> bool {
        let distance = self.steinhaus_about(point);
        self.rank(key(distance(&self.tables.own)), |place| {
            key(distance(&place.id))
        })
    }

    /// Orders nodes by shared prefix, then by the bits of the digit where ours first differs, then by `distance`.
    fn prefix_key<D: Fn(&Id) -> f64>(&self, distance: D) -> impl Fn(&Id) -> u64 + use<P, D> {
        let target = *self.target;
        let level = (LEVELS - 1).saturating_sub(self.tables.own.shared_prefix(&target));
        let mask = u32::from(self.tables.config.hypercube_aware) << level;
        move |id| {
            let (a, b) = (id.coordinates(), target.coordinates());
            let bits: u64 = (0..a.len())
                .map(|axis| u64::from((a[axis] ^ b[axis]) & mask != 0))
                .sum();
            let rank = u64::from(LEVELS - id.shared_prefix(&target)) * 5 + bits;
            rank << 56 | key(distance(id)) >> 7
        }
    }

    fn rank_prefix(&mut self, distance: impl Fn(&Id) -> f64) -> bool {
        let key_of = self.prefix_key(distance);
        self.rank(key_of(&self.tables.own), |place| key_of(&place.id))
    }

    /// Turns the heuristic on near the target (equation 4.8), and moves the point here if that is nearer.
    fn arrive(&self, state: &mut RouteState, move_point: bool) {
        let (tables, left) = (self.tables, self.tables.own.distance(self.target));
        state.heuristic |= left < self.heuristic_factor * tables.neighbourhood.mean_distance();
        if move_point && left <= state.point.distance(self.target) {
            state.point = tables.own;
        }
    }

    fn decide(mut self, state: &mut RouteState) -> Ranking {
        if *self.target != self.tables.own {
            match self.tables.config.rule {
                HopRule::Reference => self.decide_as_reference(state),
                HopRule::Improved => self.decide_improved(state),
            }
        }
        self.best
    }

    fn decide_as_reference(&mut self, state: &mut RouteState) {
        let (own, target) = (self.tables.own, *self.target);
        let only_one = self.best.wanted == 1;
        self.arrive(state, state.steinhaus);
        if only_one && self.pick(|place| place.id == target && place.is_in(Table::Neighbourhood)) {
            return;
        }
        if !state.heuristic {
            let slot = Slot::primary(&own, &target);
            let table = if self.options.secure {
                Table::Secure
            } else {
                Table::Regular
            };
            if only_one && self.pick(|place| Some(place.slot) == slot && place.is_in(table)) {
                return;
            }
            let found = if state.steinhaus && self.tables.config.steinhaus_always {
                self.rank_prefix(self.steinhaus_about(state.point))
            } else {
                self.rank_prefix(|id| id.distance_squared(&target))
            };
            if found {
                return;
            }
            state.heuristic = true;
        }
        state.steinhaus = state.steinhaus && self.rank_steinhaus(state.point);
        if !state.steinhaus {
            self.rank_euclidean(&target, &own);
        }
    }

    /// Applies [`HopRule::Improved`]. A route cannot loop: each hop moves the Steinhaus point nearer to the target,
    /// or else lowers the prefix rank, then the Steinhaus distance, then the distance to that point.
    fn decide_improved(&mut self, state: &mut RouteState) {
        let (own, target) = (self.tables.own, *self.target);
        self.arrive(state, true);
        // In a network this small every peer is a neighbour, and prefixes could only lead astray.
        state.heuristic |= self.tables.places.len() < self.tables.config.neighbours;
        if !state.heuristic && self.rank_prefix(|id| id.distance_squared(&target)) {
            return;
        }
        state.heuristic = true;
        if self.rank_euclidean(&target, &state.point) {
            state.steinhaus = true;
            return;
        }
        // A detour pays only if a nearer node may exist: the target is a node's ID, or we have lost neighbours.
        let worth_detour = state.steinhaus && (self.options.exact || self.tables.is_damaged());
        state.steinhaus = worth_detour && self.rank_steinhaus(state.point);
        if !state.steinhaus {
            self.rank_euclidean(&state.point, &own);
        }
    }
}

impl<P> Tables<P> {
    /// The peer to which a message for `target` goes next, or `None` if it ends here.
    pub fn next_hop(
        &self,
        env: &mut Env,
        target: &Id,
        state: &mut RouteState,
        options: &HopOptions,
    ) -> Option<&P> {
        let skip = &self.config.skip;
        let skipped = if options.skip {
            skip.draw(&mut env.rng)
        } else {
            0
        };
        let best = Choice::new(self, target, options, skipped + 1).decide(state);
        let exact = best
            .indices()
            .next()
            .filter(|&first| !skip.include_exact && self.places[first].id == *target);
        exact
            .or(best.indices().next_back())
            .map(|index| self.peer_at(index))
    }

    /// Up to `count` peers that would each do as the next hop, best first (§5.1).
    pub fn best_hops(
        &self,
        target: &Id,
        state: &mut RouteState,
        options: &HopOptions,
        count: usize,
    ) -> Vec<&P> {
        self.peers_of(
            &Choice::new(self, target, options, count).decide(state),
            count,
        )
    }

    /// The `count` best peers by the metric that `state` names, even if they are no nearer than we are (§5.2).
    pub fn search_hops(
        &self,
        target: &Id,
        state: &mut RouteState,
        options: &HopOptions,
        count: usize,
    ) -> Vec<&P> {
        let mut choice = Choice::new(self, target, options, count);
        choice.arrive(state, state.steinhaus);
        // If the Steinhaus point is the target, every node's Steinhaus distance is 1, which ranks nothing.
        state.steinhaus &= state.point != *target;
        if !state.heuristic {
            let key_of = choice.prefix_key(|id| id.distance_squared(target));
            choice.rank(u64::MAX, |place| key_of(&place.id));
        } else if state.steinhaus {
            let distance = choice.steinhaus_about(state.point);
            choice.rank(u64::MAX, |place| key(distance(&place.id)));
        } else {
            choice.rank(u64::MAX, |place| key(place.id.distance_squared(target)));
        }
        self.peers_of(&choice.best, count)
    }

    /// If this node may be the farthest of all from `target`, so that a Steinhaus point of its own would
    /// mark it as the sender, names the second-best hop instead (equation 8.1).
    pub fn conceal_origin(&self, target: &Id, state: &mut RouteState) {
        let left = self.own.distance_squared(target);
        let nearer = self
            .neighbourhood
            .ids()
            .filter(|id| id.distance_squared(target) <= left)
            .count();
        if (nearer as f64) < self.neighbourhood.ids().len() as f64 * self.config.remote_share {
            return;
        }
        let options = HopOptions {
            ignore_exact: true,
            ..HopOptions::default()
        };
        let best = Choice::new(self, target, &options, 2).decide(&mut state.clone());
        let Some(second) = best.indices().nth(1) else {
            return;
        };
        state.point = self.places[second].id;
        state.heuristic |= !self.config.steinhaus_always;
    }

    fn peers_of(&self, ranking: &Ranking, count: usize) -> Vec<&P> {
        ranking
            .indices()
            .take(count)
            .map(|index| self.peer_at(index))
            .collect()
    }
}
