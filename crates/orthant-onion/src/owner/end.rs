//! An errand's last relay, and when it may be drawn again.
//!
//! A hostile guard gains by spoiling the circuits whose last relay is honest, if each failure buys it a
//! new draw. So a failure changes the middle and keeps the last relay. A redraw takes several failures,
//! moves to the other guard, and counts against the first.

use std::time::Duration;

use orthant_routing::{Id, Time};
use orthant_wire::Contact;

use super::Errand;
use crate::path::Verdict;

/// Failures before a last relay is given up on.
pub(super) const TRIES: u8 = 3;
/// If this many middles cannot reach a last relay, it is dead and the guard is not to blame.
const WITNESSES: usize = 2;
/// Redraws that an errand may make at once; fewer if every guard is suspect.
const REDRAWS: [u8; 2] = [4, 2];
/// It may make this many more because a last relay says that the target is at fault, which may be a lie.
const SECOND_OPINIONS: u8 = 2;
/// An errand earns one more of each in this time.
const EARN_REDRAW: Duration = Duration::from_secs(60);
/// Builds follow failures at once until there have been this many, and then ever more slowly.
const PROMPT_BUILDS: u32 = 16;
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct EndId(pub(super) u64);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// It waits for an errand. Spares are taken in the order drawn, ready or not, or a guard could
    /// choose among them by delaying some.
    Spare,
    Errand(Errand),
    /// It was redrawn. Its circuits run on, since middles may yet report it dead.
    Retired,
}

/// Why a try failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// A close, silence, delay or lost cells, which any relay of the path could have caused.
    Unexplained,
    /// The guard did not reach the middle.
    NoMiddle,
    /// The middle says that it cannot reach the last relay.
    Reported,
    /// The last relay vouches that the circuit works, and the target does not.
    Beyond,
    /// The errand itself gave up on what came through the circuit.
    Useless,
}

/// What is known of one last relay.
#[derive(Default)]
pub(super) struct Record {
    pub(super) last: Option<Contact>,
    /// The guard of the latest circuit to it.
    pub(super) guard: Option<Id>,
    /// Tries that any relay of the circuit could have spoilt.
    pub(super) tries: u8,
    /// The middles of the latest failures.
    pub(super) tried: Vec<Id>,
    /// Tries that failed beyond the circuit.
    beyond: u8,
    witnesses: Vec<Id>,
    verdict: Option<Verdict>,
    /// Whether it has been told an errand's target.
    pub(super) is_told: bool,
}

/// How often an errand's tunnels have been found wanting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Troubles {
    /// Each is worth another tunnel.
    pub all: u32,
    /// Only these are worth another gateway: the circuit worked, and the gateway did not. Any relay of a
    /// circuit can bring the others about, and each further gateway learns of the visit.
    pub at_gateways: u32,
}

pub(super) struct End {
    pub(super) role: Role,
    pub(super) for_service: bool,
    /// Whether the last relay is the target itself, and so is never redrawn and blames no one.
    pub(super) is_fixed: bool,
    pub(super) record: Record,
    /// The last relay that was given up on, and perhaps its guard.
    pub(super) left: Vec<Id>,
    redraws: u8,
    second_opinions: u8,
    /// Since when it has been earning the next. Time as a spare does not count.
    earning_since: Time,
    spare_since: Time,
    /// Circuits that have failed since one lasted.
    pub(super) failures: u32,
    pub(super) build_at: Time,
    pub(super) troubles: Troubles,
    /// How long its target last took to answer.
    pub(super) answer_time: Option<Duration>,
    pub(super) unused_since: Option<Time>,
}

impl End {
    pub(super) fn new(now: Time, role: Role) -> Self {
        Self {
            role,
            for_service: false,
            is_fixed: false,
            record: Record::default(),
            left: Vec::new(),
            redraws: 0,
            second_opinions: 0,
            earning_since: now,
            spare_since: now,
            failures: 0,
            build_at: now,
            troubles: Troubles::default(),
            answer_time: None,
            unused_since: None,
        }
    }

    /// Gives a spare its errand.
    pub(super) fn take_up(&mut self, now: Time, errand: Errand) {
        self.earning_since += now.since(self.spare_since.max(self.earning_since));
        (self.role, self.build_at, self.failures) = (Role::Errand(errand), now, 0);
    }

    /// Makes it the next errand's, since this one has told it nothing.
    pub(super) fn put_back(&mut self, now: Time) {
        (self.role, self.spare_since) = (Role::Spare, now);
    }

    /// Notes a failed circuit, and puts off the next build if there have been many.
    pub(super) fn note_failure(&mut self, now: Time, is_online: bool) {
        self.failures = self.failures.saturating_add(1);
        let pause = match is_online {
            true => Duration::from_millis(500) * self.failures.saturating_sub(PROMPT_BUILDS),
            false => Duration::from_millis(100) * self.failures.saturating_sub(3).min(70),
        };
        self.build_at = now + pause.min(LONGEST_PAUSE);
    }

    /// Uses up a redraw, if one is due and one is left. One that several middles call for is free.
    pub(super) fn take_redraw(&mut self, now: Time, suspects_all_guards: bool) -> bool {
        while self.role != Role::Spare && now.since(self.earning_since) >= EARN_REDRAW {
            self.redraws = self.redraws.saturating_sub(1);
            self.second_opinions = self.second_opinions.saturating_sub(1);
            self.earning_since += EARN_REDRAW;
        }
        if self.redraws + self.second_opinions == 0 {
            self.earning_since = now;
        }
        let (used, most) = match &self.record {
            record if record.is_dead() => {
                // It slows later builds as one failure would, and not as three.
                self.failures = self.failures.saturating_sub(u32::from(TRIES) - 1);
                return true;
            }
            record if record.tries >= TRIES => {
                (&mut self.redraws, REDRAWS[usize::from(suspects_all_guards)])
            }
            record if record.beyond >= TRIES => (&mut self.second_opinions, SECOND_OPINIONS),
            _ => return false,
        };
        let may = *used < most;
        *used += u8::from(may);
        may
    }
}

impl Record {
    /// Counts `tries` failures of a circuit through `middle`.
    pub(super) fn failed(&mut self, middle: Option<Id>, cause: Cause, tries: u8) {
        let count = if cause == Cause::Beyond {
            &mut self.beyond
        } else {
            &mut self.tries
        };
        *count = count.saturating_add(tries);
        match cause {
            Cause::Unexplained | Cause::Reported => self.verdict = Some(Verdict::Undelivered),
            Cause::NoMiddle if self.verdict != Some(Verdict::Undelivered) => {
                self.verdict = Some(Verdict::NoMiddle)
            }
            // The guard did its part. Without the credit, a service that never answers could wear it out.
            Cause::Beyond => self.verdict = Some(Verdict::Delivered),
            Cause::NoMiddle | Cause::Useless => {}
        }
        let Some(middle) = middle.filter(|_| cause != Cause::Beyond) else {
            return;
        };
        if cause == Cause::Reported && !self.is_dead() && !self.witnesses.contains(&middle) {
            self.witnesses.push(middle);
        }
        self.tried.retain(|it| *it != middle);
        self.tried.insert(0, middle);
        self.tried.truncate(usize::from(TRIES) - 1);
    }

    /// Notes that the target answered.
    pub(super) fn delivered(&mut self) {
        self.beyond = 0;
        self.verdict = Some(Verdict::Delivered);
        self.witnesses.clear();
    }

    /// Notes that a circuit has lasted, so that a later failure is no part of the earlier ones.
    pub(super) fn lasted(&mut self) {
        (self.tries, self.beyond) = (0, 0);
        self.tried.clear();
        self.witnesses.clear();
    }

    /// Whether a relay of the circuit could have caused any of the failures.
    pub(super) fn doubts_circuit(&self) -> bool {
        self.tries > 0
    }

    pub(super) fn is_dead(&self) -> bool {
        self.witnesses.len() >= WITNESSES
    }

    /// What all this says of the guard.
    pub(super) fn verdict(&self) -> Option<(Id, Verdict)> {
        self.guard.zip(self.verdict.filter(|_| !self.is_dead()))
    }
}
