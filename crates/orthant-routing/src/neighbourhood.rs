//! Which nearby peers a node keeps, so that every direction is covered (Olszak §4.10).

#[cfg(feature = "thesis")]
mod thesis;

#[cfg(feature = "thesis")]
pub use thesis::Uniformity;

use crate::{DIMENSIONS, Id};

/// The rule that picks the neighbourhood set.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NeighbourChoice {
    /// The nearest peers, whatever their direction.
    #[cfg(feature = "thesis")]
    Nearest,
    /// As many in each orthant, and the nearest within each.
    #[cfg(feature = "thesis")]
    Orthants,
    /// Near peers, with the least gap between two directions kept wide (equation 4.13).
    #[cfg(feature = "thesis")]
    MinDistance(Uniformity),
    /// Near peers, with the mean gap between two directions kept wide (equation 4.14).
    #[cfg(feature = "thesis")]
    AverageDistance(Uniformity),
    /// Voronoi neighbours by the midpoint test of DGVH (Rosen, "Towards a Framework for DHT
    /// Distributed Computing"), filled up with the nearest.
    Voronoi,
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
    #[cfg(feature = "thesis")]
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
            #[cfg(feature = "thesis")]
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
            NeighbourChoice::Voronoi => self.loser_by_voronoi(&candidate),
            #[cfg(feature = "thesis")]
            _ => self.loser_by_choice(&candidate),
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
