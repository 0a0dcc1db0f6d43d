//! Tapestry (Zhao et al.): prefix routing in base 16 with backup links and surrogate routing.

use crate::growth::Protocol;
use crate::hosts::{distinct, last_hop};
use crate::pastry::{BASE, digit, expected_entries, shared_digits};
use crate::{Baseline, Hosts, Node, Random, Route};

/// A primary link and two backups.
const LINKS_PER_SLOT: usize = 3;
/// The nearest nodes that a newcomer asks at each level while it builds its table.
const ASKED_PER_LEVEL: usize = 6;

/// The links for one prefix, by rising latency.
type Slot = Vec<(f64, Node)>;

/// A Tapestry mesh. The table size sets the number of links in a slot.
pub struct Tapestry<'a> {
    hosts: Hosts<'a>,
    links_per_slot: usize,
    tables: Vec<Vec<[Slot; BASE]>>,
    /// For each node and level, the nodes that link to it.
    backpointers: Vec<Vec<Vec<Node>>>,
}

impl Tapestry<'_> {
    fn slot(&self, node: Node, level: usize, digit: usize) -> impl Iterator<Item = Node> {
        let row = self.tables[node].get(level);
        row.into_iter()
            .flat_map(move |row| &row[digit])
            .map(|&(_, peer)| peer)
    }

    fn level(&self, node: Node, level: usize) -> impl Iterator<Item = Node> {
        (0..BASE).flat_map(move |digit| self.slot(node, level, digit))
    }

    fn consider(&mut self, node: Node, peer: Node) {
        let id = self.hosts.ids[peer];
        let level = shared_digits(self.hosts.ids[node], id);
        let table = &mut self.tables[node];
        table.resize_with(table.len().max(level + 1), Default::default);
        let slot = &mut table[level][digit(id, level)];
        let link = (self.hosts.ping(node, peer), peer);
        let rank = slot.partition_point(|sitting| *sitting < link);
        if rank >= self.links_per_slot || slot.get(rank) == Some(&link) {
            return;
        }
        slot.insert(rank, link);
        if slot.len() > self.links_per_slot
            && let Some((_, dropped)) = slot.pop()
        {
            self.backpointers[dropped][level].retain(|&source| source != node);
        }
        let sources = &mut self.backpointers[peer];
        sources.resize_with(sources.len().max(level + 1), Vec::new);
        sources[level].push(node);
    }

    /// Surrogate routing: resolves the digit at `level`, or else the next one up that some live
    /// node has.
    fn surrogate_hop(
        &self,
        at: Node,
        key: u64,
        level: &mut usize,
        alive: impl Fn(&Node) -> bool + Copy,
    ) -> Option<Node> {
        while *level < self.tables[at].len() {
            let own = digit(self.hosts.ids[at], *level);
            let wanted = digit(key, *level);
            let next = (0..BASE)
                .map(|step| (wanted + step) % BASE)
                .take_while(|&digit| digit != own)
                .find_map(|digit| self.slot(at, *level, digit).find(alive));
            *level += 1;
            if next.is_some() {
                return next;
            }
        }
        None
    }

    /// Acknowledged multicast: reaches every node that shares `level` digits with `at`.
    fn multicast(&self, at: Node, level: usize, reached: &mut Vec<Node>) {
        reached.push(at);
        for level in level..self.tables[at].len() {
            for peer in (0..BASE).filter_map(|digit| self.slot(at, level, digit).next()) {
                self.multicast(peer, level + 1, reached);
            }
        }
    }
}

impl Protocol for Tapestry<'_> {
    /// Tells every node that has a hole for the newcomer, then works outward level by level
    /// through the links and backpointers of the nearest nodes found so far.
    fn join(&mut self, node: Node, bootstrap: Node, _: &mut Random) {
        let id = self.hosts.ids[node];
        let mut level = 0;
        let surrogate = last_hop(bootstrap, |at| {
            self.surrogate_hop(at, id, &mut level, |_| true)
        });
        let shared = shared_digits(id, self.hosts.ids[surrogate]);
        let mut found = Vec::new();
        self.multicast(surrogate, shared, &mut found);
        for level in (0..=shared).rev() {
            if level < shared {
                found.sort_by_cached_key(|&peer| self.hosts.ping(node, peer).to_bits());
                found.truncate(ASKED_PER_LEVEL);
                let linked = found.iter().flat_map(|&asked| {
                    let sources = self.backpointers[asked].get(level).into_iter().flatten();
                    self.level(asked, level)
                        .chain(sources.copied())
                        .chain([asked])
                });
                found = distinct(node, linked);
            }
            for &peer in &found {
                self.consider(node, peer);
                self.consider(peer, node);
            }
        }
    }
}

impl<'a> Baseline<'a> for Tapestry<'a> {
    fn build(hosts: Hosts<'a>, peers: Option<usize>, seed: u64) -> Self {
        let links_per_slot = peers.map_or(LINKS_PER_SLOT, |peers| {
            let miss = |links| (expected_entries(hosts.len(), links) as usize).abs_diff(peers);
            (1..=peers).min_by_key(|&links| miss(links)).unwrap_or(1)
        });
        let tables = vec![Vec::new(); hosts.len()];
        let backpointers = vec![Vec::new(); hosts.len()];
        Self {
            hosts,
            links_per_slot,
            tables,
            backpointers,
        }
        .grow(hosts.len(), seed)
    }

    fn peers(&self, node: Node) -> Vec<Node> {
        distinct(
            node,
            (0..self.tables[node].len()).flat_map(|level| self.level(node, level)),
        )
    }

    /// A message that a dead slot has sent to a surrogate returns to its true path at the first
    /// node that has a live link there.
    fn route(&self, from: Node, to: Node, alive: &[bool]) -> Option<Route> {
        let is_alive = |&peer: &Node| alive[peer];
        let key = self.hosts.ids[to];
        let mut level = 0;
        self.hosts.forward(from, to, |at| {
            let shared = shared_digits(self.hosts.ids[at], key);
            let links = || self.slot(at, shared, digit(key, shared));
            match links()
                .find(|&peer| peer == to)
                .or_else(|| links().find(is_alive))
            {
                Some(next) => {
                    level = shared + 1;
                    Some(next)
                }
                None => self.surrogate_hop(at, key, &mut level, is_alive),
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{MEAN_LATENCY_MS, Plane, assert_near};

    #[test]
    fn takes_log16_n_hops_with_little_stretch() {
        let plane = Plane::new(2048);
        let measured = plane.measure(&Tapestry::build(plane.hosts(), None, 1), 0.0);
        assert_eq!(measured.lost, 0.0);
        assert_near(measured.hops, 2048f64.log(16.0), 0.3);
        assert!(measured.latency_ms < 1.5 * MEAN_LATENCY_MS, "{measured:?}");
    }

    #[test]
    fn backup_links_route_around_failures() {
        let plane = Plane::new(1024);
        let lost = |peers| {
            plane
                .measure(&Tapestry::build(plane.hosts(), peers, 1), 0.3)
                .lost
        };
        assert!(lost(None) < 0.01);
        assert!(lost(Some(30)) > 0.03);
    }
}
