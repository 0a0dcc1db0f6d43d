//! CAN (Ratnasamy et al.): zones that tile a torus, in one or more independent realities.

use std::array::from_fn;
use std::collections::BTreeSet;

use rand::RngExt;

use crate::growth::Protocol;
use crate::hosts::{closer, distinct, last_hop};
use crate::{Baseline, Hosts, Node, Random, Route};

/// The torus is this long in every dimension.
const SIDE: u32 = 1 << 30;
/// An expanding ring search grows no further once it has reached this many nodes.
const MAX_SEARCHED: usize = 500;

/// A CAN in `D` dimensions. The table size sets the number of realities.
pub struct Can<'a, const D: usize> {
    hosts: Hosts<'a>,
    realities: Vec<Reality<D>>,
}

struct Reality<const D: usize> {
    zones: Vec<Zone<D>>,
    neighbours: Vec<Vec<Node>>,
}

#[derive(Clone, Copy)]
struct Zone<const D: usize> {
    low: [u32; D],
    length: [u32; D],
}

fn upward(from: u32, to: u32) -> u32 {
    to.wrapping_sub(from) % SIDE
}

impl<const D: usize> Zone<D> {
    const WHOLE: Self = Self {
        low: [0; D],
        length: [SIDE; D],
    };

    fn centre(&self) -> [u32; D] {
        from_fn(|axis| self.low[axis] + self.length[axis] / 2)
    }

    fn spans(&self, axis: usize, coordinate: u32) -> bool {
        upward(self.low[axis], coordinate) < self.length[axis]
    }

    /// The squared distance from the zone's nearest point.
    fn distance(&self, point: &[u32; D]) -> u64 {
        let outside = (0..D).filter(|&axis| !self.spans(axis, point[axis]));
        let gap = |axis: usize| {
            let high = self.low[axis] + self.length[axis] - 1;
            upward(high, point[axis]).min(upward(point[axis], self.low[axis]))
        };
        outside.map(|axis| u64::from(gap(axis)).pow(2)).sum()
    }

    /// Whether the zones touch along one axis and overlap along all the others.
    fn borders(&self, other: &Self) -> bool {
        let overlap = |axis| self.spans(axis, other.low[axis]) || other.spans(axis, self.low[axis]);
        let touch = |axis: usize| {
            upward(self.low[axis], other.low[axis]) == self.length[axis]
                || upward(other.low[axis], self.low[axis]) == other.length[axis]
        };
        let mut apart = (0..D).filter(|&axis| !overlap(axis));
        apart.next().is_some_and(touch) && apart.next().is_none()
    }

    /// Halves the zone, taking the axes in turn, and returns the upper half.
    fn split(&mut self) -> Self {
        let axis = (0..D).max_by_key(|&axis| self.length[axis]).unwrap_or(0);
        self.length[axis] /= 2;
        let mut upper = *self;
        upper.low[axis] += self.length[axis];
        upper
    }

    fn log_volume(&self) -> u32 {
        self.length.iter().map(|length| length.ilog2()).sum()
    }
}

impl<const D: usize> Reality<D> {
    /// Routes to `point` and splits the largest zone there or next door, which is the paper's way
    /// to keep zones even.
    fn join(&mut self, node: Node, bootstrap: Node, point: [u32; D]) {
        let distance = |peer: Node| self.zones[peer].distance(&point);
        let found = last_hop(bootstrap, |at| {
            closer(at, self.neighbours[at].clone(), distance)
        });
        let choices = self.neighbours[found].iter().copied().chain([found]);
        let owner = choices
            .max_by_key(|&peer| self.zones[peer].log_volume())
            .unwrap_or(found);
        self.zones[node] = self.zones[owner].split();
        for peer in std::mem::take(&mut self.neighbours[owner]) {
            self.neighbours[peer].retain(|&known| known != owner);
            self.link_if_bordering(owner, peer);
            self.link_if_bordering(node, peer);
        }
        self.link_if_bordering(owner, node);
    }

    fn link_if_bordering(&mut self, a: Node, b: Node) {
        if self.zones[a].borders(&self.zones[b]) {
            self.neighbours[a].push(b);
            self.neighbours[b].push(a);
        }
    }
}

impl<const D: usize> Can<'_, D> {
    fn known(&self, node: Node) -> impl Iterator<Item = Node> {
        self.realities
            .iter()
            .flat_map(move |reality| &reality.neighbours[node])
            .copied()
    }

    /// Floods ever wider rings around `at` until one holds a node that is closer. The cost is
    /// added to `route`.
    fn search(
        &self,
        at: Node,
        distance: impl Fn(Node) -> u64 + Copy,
        alive: &[bool],
        route: &mut Route,
    ) -> Option<Node> {
        let mut seen = BTreeSet::from([at]);
        let mut ring = vec![(at, 0.0)];
        while !ring.is_empty() && seen.len() < MAX_SEARCHED {
            // A query to every node inside, and the wait for the slowest answer.
            route.messages += 2 * (seen.len() as u32 - 1);
            route.latency_ms += 2.0 * ring.iter().map(|&(_, ms)| ms).fold(0.0, f64::max);
            let mut wider = Vec::new();
            for (inner, ms) in ring {
                let unseen = self
                    .known(inner)
                    .filter(|&peer| alive[peer] && seen.insert(peer));
                wider.extend(unseen.map(|peer| (peer, ms + self.hosts.ping(inner, peer))));
            }
            if let Some(next) = closer(at, wider.iter().map(|&(peer, _)| peer), distance) {
                return Some(next);
            }
            ring = wider;
        }
        None
    }
}

impl<const D: usize> Protocol for Can<'_, D> {
    fn join(&mut self, node: Node, bootstrap: Node, _: &mut Random) {
        let mut hash = self.hosts.hash(node);
        for reality in &mut self.realities {
            reality.join(node, bootstrap, from_fn(|_| hash.random_range(0..SIDE)));
        }
    }
}

impl<'a, const D: usize> Baseline<'a> for Can<'a, D> {
    fn build(hosts: Hosts<'a>, peers: Option<usize>, seed: u64) -> Self {
        // Uneven zones give a node about one neighbour more than it has faces.
        let count = peers.map_or(1, |peers| (peers + D) / (2 * D + 1)).max(1);
        let reality = |_| Reality {
            zones: vec![Zone::WHOLE; hosts.len()],
            neighbours: vec![Vec::new(); hosts.len()],
        };
        Self {
            hosts,
            realities: (0..count).map(reality).collect(),
        }
        .grow(hosts.len(), seed)
    }

    fn peers(&self, node: Node) -> Vec<Node> {
        distinct(node, self.known(node))
    }

    /// A node's address is the centre of its zone in each reality.
    fn route(&self, from: Node, to: Node, alive: &[bool]) -> Option<Route> {
        let address: Vec<_> = self
            .realities
            .iter()
            .map(|each| each.zones[to].centre())
            .collect();
        let distance = |peer: Node| {
            let in_each = self.realities.iter().zip(&address);
            in_each
                .map(|(each, point)| each.zones[peer].distance(point))
                .fold(u64::MAX, u64::min)
        };
        let mut route = Route::default();
        let mut at = from;
        while at != to {
            let next = closer(at, self.known(at).filter(|&peer| alive[peer]), distance)
                .or_else(|| self.search(at, distance, alive, &mut route))?;
            route.add_hop(self.hosts.ping(at, next));
            at = next;
        }
        Some(route)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Plane, assert_near};

    fn check_against_formula<const D: usize>() {
        let plane = Plane::new(4096);
        let measured = plane.measure(&Can::<D>::build(plane.hosts(), None, 1), 0.0);
        let d = D as f64;
        let hops = d / 4.0 * 4096f64.powf(1.0 / d);
        assert_eq!(measured.lost, 0.0);
        // The formula is for equal zones. Uneven ones let a route cut some corners.
        assert_near(measured.hops, hops, 0.15 * hops);
        assert_near(measured.peers, 2.0 * d, 0.3 * d);
    }

    #[test]
    fn takes_a_quarter_of_d_times_the_dth_root_of_n_hops() {
        check_against_formula::<2>();
        check_against_formula::<3>();
        check_against_formula::<4>();
    }

    #[test]
    fn ring_search_gets_past_dead_ends() {
        let plane = Plane::new(1024);
        assert!(
            plane
                .measure(&Can::<4>::build(plane.hosts(), None, 1), 0.3)
                .lost
                < 0.02
        );
    }
}
