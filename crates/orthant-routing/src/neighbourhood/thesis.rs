//! The thesis's rules for the neighbourhood set (Olszak §4.10).

use super::{Member, NeighbourChoice, Neighbourhood};
use crate::{DIMENSIONS, Id};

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

impl Member {
    /// The distance between the two directions on the unit sphere.
    fn gap(&self, other: &Member) -> f64 {
        let cosine = f64::from(self.dot(other)) / (self.distance * other.distance);
        (2.0 - 2.0 * cosine).max(0.0).sqrt()
    }
}

impl Neighbourhood {
    pub(super) fn loser_by_choice(&self, candidate: &Member) -> Option<Id> {
        match self.choice {
            NeighbourChoice::Nearest => self
                .members
                .last()
                .filter(|last| candidate.distance < last.distance)
                .map(|last| last.id),
            NeighbourChoice::Orthants => self.loser_by_orthant(candidate),
            NeighbourChoice::MinDistance(weights) => {
                self.loser_by_uniformity(candidate, &weights, true)
            }
            NeighbourChoice::AverageDistance(weights) => {
                self.loser_by_uniformity(candidate, &weights, false)
            }
            NeighbourChoice::Voronoi => self.loser_by_voronoi(candidate),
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
