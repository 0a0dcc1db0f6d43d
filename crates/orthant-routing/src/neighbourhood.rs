//! Which nearby peers a node keeps, so that every direction is covered (Olszak §4.10).

use crate::{DIMENSIONS, Id};

/// The rule that picks the neighbourhood set.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NeighbourChoice {
    /// The nearest peers, whatever their direction.
    Nearest,
    /// As many in each orthant, and the nearest within each.
    Orthants,
    /// Near peers, with the least gap between two directions kept wide (equation 4.13).
    MinDistance(Uniformity),
    /// Near peers, with the mean gap between two directions kept wide (equation 4.14).
    AverageDistance(Uniformity),
    /// Voronoi neighbours by the midpoint test of DGVH (Rosen, "Towards a Framework for DHT
    /// Distributed Computing"), filled up with the nearest.
    Voronoi,
}

/// The constants of equations 4.13 and 4.14.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Uniformity {
    /// The weight of the members' distances, which is negative.
    pub distance_weight: f64,
    /// The exponent of each distance.
    pub distance_exponent: f64,
    /// The exponent of the mean of those.
    pub distance_term_exponent: f64,
    /// The weight of the gaps between directions.
    pub gap_weight: f64,
    /// The exponent of each gap, in equation 4.14.
    pub gap_exponent: f64,
    /// The exponent of the least or the mean gap.
    pub gap_term_exponent: f64,
}

impl Default for Uniformity {
    fn default() -> Self {
        Self {
            distance_weight: -1.0,
            distance_exponent: 2.0,
            distance_term_exponent: 0.5,
            gap_weight: 0.5,
            gap_exponent: 0.5,
            gap_term_exponent: 2.0,
        }
    }
}

/// What the set would do with a candidate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Refuse,
    Add,
    Replace(Id),
}

#[derive(Clone, Copy, Debug)]
struct Member {
    id: Id,
    offset: [f32; DIMENSIONS],
    distance: f64,
    orthant: u8,
    /// Whether it is a Voronoi neighbour: no nearer one [`hides`](Self::hides) it.
    voronoi: bool,
}

impl Member {
    fn new(own: &Id, id: Id) -> Self {
        let offset = own.offset_to(&id).map(|axis| axis as f32);
        Self {
            id,
            offset,
            distance: own.distance(&id),
            orthant: own.orthant_of(&id),
            voronoi: false,
        }
    }

    fn dot(&self, other: &Member) -> f32 {
        let (a, b) = (self.offset, other.offset);
        (a[0] * b[0] + a[2] * b[2]) + (a[1] * b[1] + a[3] * b[3])
    }

    /// Whether this member is nearer than the owner to the point half way to `other`.
    fn hides(&self, other: &Member) -> bool {
        self.dot(self) < self.dot(other)
    }

    /// The distance between the two directions on the unit sphere.
    fn gap(&self, other: &Member) -> f64 {
        let cosine = f64::from(self.dot(other)) / (self.distance * other.distance);
        (2.0 - 2.0 * cosine).max(0.0).sqrt()
    }
}

/// The neighbourhood set as geometry alone.
#[derive(Clone, Debug)]
pub(crate) struct Neighbourhood {
    own: Id,
    choice: NeighbourChoice,
    capacity: usize,
    /// Nearest first.
    members: Vec<Member>,
    mean_distance: f64,
}

impl Neighbourhood {
    pub(crate) fn new(own: Id, choice: NeighbourChoice, capacity: usize) -> Self {
        Self {
            own,
            choice,
            capacity,
            members: Vec::with_capacity(capacity),
            mean_distance: 0.0,
        }
    }

    pub(crate) fn ids(&self) -> impl ExactSizeIterator<Item = &Id> {
        self.members.iter().map(|member| &member.id)
    }

    /// Zero for an empty set.
    pub(crate) fn mean_distance(&self) -> f64 {
        self.mean_distance
    }

    /// `id` is neither the owner nor a member.
    pub(crate) fn verdict(&self, id: &Id) -> Verdict {
        if self.members.len() < self.capacity {
            return Verdict::Add;
        }
        let candidate = Member::new(&self.own, *id);
        let loser = match self.choice {
            NeighbourChoice::Nearest => self
                .members
                .last()
                .filter(|last| candidate.distance < last.distance)
                .map(|last| last.id),
            NeighbourChoice::Orthants => self.loser_by_orthant(&candidate),
            NeighbourChoice::MinDistance(weights) => {
                self.loser_by_uniformity(&candidate, &weights, true)
            }
            NeighbourChoice::AverageDistance(weights) => {
                self.loser_by_uniformity(&candidate, &weights, false)
            }
            NeighbourChoice::Voronoi => self.loser_by_voronoi(&candidate),
        };
        loser
            .filter(|loser| loser != id)
            .map_or(Verdict::Refuse, Verdict::Replace)
    }

    /// Carries out a verdict on `id`.
    pub(crate) fn apply(&mut self, id: Id, verdict: Verdict) {
        let gap = match verdict {
            Verdict::Refuse => return,
            Verdict::Add => self.members.len(),
            Verdict::Replace(loser) => self.take_out(&loser),
        };
        let place = insert_by_distance(&mut self.members, Member::new(&self.own, id));
        self.refresh(place.min(gap));
    }

    pub(crate) fn remove(&mut self, id: &Id) {
        let gap = self.take_out(id);
        self.refresh(gap);
    }

    /// Returns where the member stood.
    fn take_out(&mut self, id: &Id) -> usize {
        let place = self.members.iter().position(|member| member.id == *id);
        place
            .inspect(|&place| _ = self.members.remove(place))
            .unwrap_or(self.members.len())
    }

    /// `changed` is the place of the nearest member that came or went.
    fn refresh(&mut self, changed: usize) {
        let total: f64 = self.members.iter().map(|member| member.distance).sum();
        self.mean_distance = total / self.members.len().max(1) as f64;
        if self.choice == NeighbourChoice::Voronoi {
            mark_voronoi(&mut self.members, changed);
        }
    }

    fn loser_by_orthant(&self, candidate: &Member) -> Option<Id> {
        let mut counts = [0_usize; 1 << DIMENSIONS];
        for member in &self.members {
            counts[usize::from(member.orthant)] += 1;
        }
        let count = |member: &Member| counts[usize::from(member.orthant)];
        let most = counts.into_iter().max()?;
        let crowded = self.members.iter().rfind(|member| count(member) == most);
        let alike = self
            .members
            .iter()
            .rfind(|member| member.orthant == candidate.orthant);
        let is_farther = |member: &&Member| member.distance > candidate.distance;
        let loser = match most - count(candidate) {
            0 => alike.filter(is_farther),
            1 => crowded.filter(is_farther).or(alike.filter(is_farther)),
            _ => crowded,
        };
        loser.map(|member| member.id)
    }

    fn loser_by_voronoi(&self, candidate: &Member) -> Option<Id> {
        // The usual case needs no search: a candidate that is hidden, and no nearer than any non-Voronoi member, loses.
        let last_filler = self.members.iter().rfind(|member| !member.voronoi);
        if last_filler.is_none_or(|filler| filler.distance <= candidate.distance)
            && self
                .members
                .iter()
                .any(|member| member.voronoi && member.hides(candidate))
        {
            return None;
        }
        let mut trial = Vec::with_capacity(self.members.len() + 1);
        trial.extend_from_slice(&self.members);
        let place = insert_by_distance(&mut trial, *candidate);
        mark_voronoi(&mut trial, place);
        trial
            .iter()
            .rfind(|member| !member.voronoi)
            .or(trial.last())
            .map(|member| member.id)
    }

    /// The one of the members and the candidate without which the set scores highest.
    fn loser_by_uniformity(
        &self,
        candidate: &Member,
        weights: &Uniformity,
        least_gap: bool,
    ) -> Option<Id> {
        let all: Vec<&Member> = self.members.iter().chain([candidate]).collect();
        // Equation 4.13 has no exponent on single gaps, so the product of both applies, to keep the unit of 4.14.
        let radius_exponent = weights.gap_exponent * weights.gap_term_exponent;
        let (gaps, gap_exponent) = if least_gap {
            (least_gaps(&all), radius_exponent)
        } else {
            (
                mean_gaps(&all, weights.gap_exponent),
                weights.gap_term_exponent,
            )
        };
        let (radii, powers) = (
            mean_distances(&all, 1.0),
            mean_distances(&all, weights.distance_exponent),
        );
        // The gaps lie on a sphere whose radius is the members' mean distance.
        let score = |loser: usize| {
            let spread = radii[loser].powf(radius_exponent) * gaps[loser].powf(gap_exponent);
            weights.distance_weight * powers[loser].powf(weights.distance_term_exponent)
                + weights.gap_weight * spread
        };
        let scores = (0..all.len()).map(|loser| (score(loser), all[loser].id));
        scores
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .map(|(_, loser)| loser)
    }
}

fn insert_by_distance(members: &mut Vec<Member>, member: Member) -> usize {
    let place = members.partition_point(|other| other.distance <= member.distance);
    members.insert(place, member);
    place
}

/// Marks the Voronoi neighbours from `first` on. Earlier marks stay, since only nearer members can hide one.
fn mark_voronoi(members: &mut [Member], first: usize) {
    for index in first..members.len() {
        let member = members[index];
        members[index].voronoi = !members[..index]
            .iter()
            .any(|nearer| nearer.voronoi && nearer.hides(&member));
    }
}

/// For each member, the mean power of the other members' distances.
fn mean_distances(members: &[&Member], exponent: f64) -> Vec<f64> {
    let powers: Vec<f64> = members
        .iter()
        .map(|member| member.distance.powf(exponent))
        .collect();
    let (total, others) = (powers.iter().sum::<f64>(), members.len() as f64 - 1.0);
    powers
        .iter()
        .map(|power| (total - power) / others)
        .collect()
}

/// Every two members, with the gap between their directions.
fn gaps(members: &[&Member]) -> impl Iterator<Item = ([usize; 2], f64)> {
    (0..members.len()).flat_map(move |a| (0..a).map(move |b| ([a, b], members[a].gap(members[b]))))
}

/// For each member, the least gap between two of the others.
fn least_gaps(members: &[&Member]) -> Vec<f64> {
    let least_without = |left_out: Option<usize>| {
        gaps(members)
            .filter(|(pair, _)| left_out.is_none_or(|member| !pair.contains(&member)))
            .min_by(|a, b| a.1.total_cmp(&b.1))
    };
    let Some((closest, least)) = least_without(None) else {
        return vec![0.0; members.len()];
    };
    let mut gaps = vec![least; members.len()];
    for member in closest {
        gaps[member] = least_without(Some(member)).map_or(0.0, |(_, gap)| gap);
    }
    gaps
}

/// For each member, the mean power of the gaps between the others.
fn mean_gaps(members: &[&Member], exponent: f64) -> Vec<f64> {
    let (mut total, mut shares) = (0.0, vec![0.0; members.len()]);
    for (pair, gap) in gaps(members) {
        let power = gap.powf(exponent);
        total += power;
        pair.into_iter().for_each(|member| shares[member] += power);
    }
    let others = members.len() as f64 - 1.0;
    let pairs = (others * (others - 1.0) / 2.0).max(1.0);
    shares
        .iter()
        .map(|share| (total - share).max(0.0) / pairs)
        .collect()
}
