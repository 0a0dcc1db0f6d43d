//! Naming the sender of an anonymous message from what hostile relays received.
//!
//! A message names at most two relays: the one that handed it over and its Steinhaus point. A third
//! suspect is a relay whose probe came the same way. All messages have one size, labels and strands
//! are random, and every other field that varies goes into the [`Clues`]. The guesser learns from
//! traffic whose senders it is told how often each suspect is right under each set of clues.

use std::collections::BTreeMap;

use orthant_routing::Id;
use orthant_wire::routed::Forward;

/// All that a message shows beside the relays that it names.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Clues {
    attempt: u8,
    /// How many relays' probes came the same way, up to three.
    probes: u8,
    /// `None` during the opening walk.
    course: Option<CourseClues>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct CourseClues {
    ttl: u8,
    heuristic: bool,
    steinhaus: bool,
    detour: bool,
    point_is_predecessor: bool,
    point_is_nearer: bool,
    /// How many digits the predecessor shares with the key.
    progress: u8,
}

/// A message as the first hostile relay on its path received it.
#[derive(Clone, Copy)]
pub(super) struct Sighting {
    clues: Clues,
    /// The predecessor, the Steinhaus point if that is another relay, and a probed relay.
    suspects: [Option<Id>; 3],
}

impl Sighting {
    /// `probed` are the relays whose probes came the same way.
    pub(super) fn new(predecessor: Id, forward: &Forward, probed: &[Id]) -> Self {
        let key = &forward.heading.key;
        let course = forward.course.map(|course| CourseClues {
            ttl: course.ttl,
            heuristic: course.state.heuristic,
            steinhaus: course.state.steinhaus,
            detour: course.detour.is_some(),
            point_is_predecessor: course.state.point == predecessor,
            point_is_nearer: course.state.point.distance(key) < predecessor.distance(key),
            progress: predecessor.shared_prefix(key),
        });
        let point = forward
            .course
            .map(|course| course.state.point)
            .filter(|&point| point != predecessor);
        Self {
            clues: Clues {
                attempt: forward.heading.attempt,
                probes: probed.len().min(3) as u8,
                course,
            },
            suspects: [Some(predecessor), point, probed.first().copied()],
        }
    }

    /// Whether the message itself names `id`.
    pub(super) fn shows(&self, id: &Id) -> bool {
        self.suspects[..2].contains(&Some(*id))
    }
}

#[derive(Default)]
struct Tally {
    seen: u32,
    /// How often each suspect was the sender.
    right: [u32; 3],
}

#[derive(Default)]
pub(super) struct Guesser {
    tallies: BTreeMap<Clues, Tally>,
}

impl Guesser {
    pub(super) fn learn(&mut self, sighting: &Sighting, sender: &Id) {
        let tally = self.tallies.entry(sighting.clues).or_default();
        tally.seen += 1;
        for (right, suspect) in tally.right.iter_mut().zip(sighting.suspects) {
            *right += u32::from(suspect == Some(*sender));
        }
    }

    /// The likeliest sender of messages that are known to have one sender.
    pub(super) fn guess<'a>(
        &self,
        sightings: impl IntoIterator<Item = &'a Sighting>,
    ) -> Option<Id> {
        let mut votes: BTreeMap<Id, f64> = BTreeMap::new();
        for sighting in sightings {
            let tally = self.tallies.get(&sighting.clues);
            for (index, suspect) in sighting.suspects.into_iter().enumerate() {
                // Clues never met before still give a faint vote, the predecessor's a little stronger.
                let faint = 0.002 / (index + 1) as f64;
                let chance = tally.map_or(0.0, |tally| {
                    f64::from(tally.right[index]) / f64::from(tally.seen + 1)
                });
                if let Some(suspect) = suspect {
                    *votes.entry(suspect).or_default() += chance + faint;
                }
            }
        }
        votes
            .into_iter()
            .max_by(|a, b| a.1.total_cmp(&b.1))
            .map(|(suspect, _)| suspect)
    }
}
