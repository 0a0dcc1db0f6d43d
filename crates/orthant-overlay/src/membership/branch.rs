//! One branch of a lookup or search: the set Γ, and whom to ask next (Olszak §5.1, §5.2).

use orthant_routing::{Id, RouteState};
use orthant_wire::Contact;

use super::{QueryKind, QueryOptions};

/// The most relays that one branch keeps in mind.
const MAX_CANDIDATES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
    Fresh,
    Asked,
    /// It has answered under a virtual route's state.
    Routed,
    /// It has answered by Euclidean distance, and has no more to tell.
    Done,
    /// It is silent, or another branch has asked it.
    Out,
}

pub(super) struct Candidate {
    pub(super) contact: Contact,
    pub(super) id: Id,
    pub(super) distance: f64,
    /// The state of the virtual route that led here.
    state: Option<RouteState>,
    pub(super) status: Status,
    pub(super) has_answered: bool,
}

#[derive(Default)]
pub(super) struct Branch {
    /// Nearest first. Γ is the first `width` that are not out.
    pub(super) candidates: Vec<Candidate>,
    /// The hop that the last answer to a lookup put first.
    pub(super) lead: Option<Id>,
    is_second_phase: bool,
}

impl Branch {
    pub(super) fn get_mut(&mut self, id: &Id) -> Option<&mut Candidate> {
        self.candidates
            .iter_mut()
            .find(|candidate| candidate.id == *id)
    }

    /// Whether `contact` is news, and near enough that it may be asked.
    pub(super) fn wants(&self, contact: &Contact, distance: f64, width: usize) -> bool {
        let id = contact.id();
        match self.candidates.iter().find(|candidate| candidate.id == id) {
            Some(known) => {
                !known.has_answered
                    && known.status != Status::Asked
                    && contact.body().sequence > known.contact.body().sequence
            }
            // Up to twice Γ's width is kept, so that there are stand-ins for relays that fail.
            None => {
                self.candidates.len() < MAX_CANDIDATES
                    && self
                        .live()
                        .nth(2 * width)
                        .is_none_or(|(_, last)| distance < last.distance)
            }
        }
    }

    pub(super) fn insert(&mut self, contact: Contact, distance: f64, state: Option<RouteState>) {
        let id = contact.id();
        self.candidates.retain(|candidate| candidate.id != id);
        let place = self
            .candidates
            .partition_point(|candidate| candidate.distance < distance);
        self.candidates.insert(
            place,
            Candidate {
                contact,
                id,
                distance,
                state,
                status: Status::Fresh,
                has_answered: false,
            },
        );
    }

    fn live(&self) -> impl Iterator<Item = (usize, &Candidate)> {
        self.candidates
            .iter()
            .enumerate()
            .filter(|(_, candidate)| candidate.status != Status::Out)
    }

    fn first_of(&self, count: usize, wanted: &[Status]) -> Option<usize> {
        self.live()
            .take(count)
            .find(|(_, candidate)| wanted.contains(&candidate.status))
            .map(|(index, _)| index)
    }

    /// Marks the next relay to ask now, and returns it with the state to ask it in.
    pub(super) fn next_request(
        &mut self,
        options: &QueryOptions,
    ) -> Option<(Contact, Option<RouteState>)> {
        let index = if self.is_second_phase {
            None
        } else {
            self.next_of_first_phase(options)
        };
        let index = match index {
            None if self.is_second_phase => {
                self.first_of(options.width, &[Status::Fresh, Status::Routed])?
            }
            index => index?,
        };
        let candidate = &mut self.candidates[index];
        candidate.status = Status::Asked;
        Some((
            candidate.contact.clone(),
            candidate.state.filter(|_| !self.is_second_phase),
        ))
    }

    fn next_of_first_phase(&mut self, options: &QueryOptions) -> Option<usize> {
        let is_lookup = options.kind == QueryKind::Lookup;
        let reach = if is_lookup {
            options.width
        } else {
            options.parallelism
        };
        let asked = self
            .live()
            .filter(|(_, candidate)| candidate.status == Status::Asked)
            .count();
        if is_lookup && asked >= options.parallelism {
            return None;
        }
        let lead = self.lead.take();
        let lead = self
            .live()
            .find(|(_, candidate)| Some(candidate.id) == lead && candidate.status == Status::Fresh);
        let next = lead
            .map(|(index, _)| index)
            .or_else(|| self.first_of(reach, &[Status::Fresh]));
        let is_waiting = if is_lookup {
            asked > 0
        } else {
            self.first_of(reach, &[Status::Asked]).is_some()
        };
        self.is_second_phase = next.is_none() && !is_waiting;
        next
    }

    pub(super) fn is_finished(&self, options: &QueryOptions) -> bool {
        self.is_second_phase
            && self
                .live()
                .take(options.width)
                .all(|(_, candidate)| candidate.status == Status::Done)
    }
}
