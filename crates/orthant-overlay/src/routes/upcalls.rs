//! The Common API's `forward` upcall: a steerable message waits while the application looks at it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use orthant_routing::{Env, Time};
use orthant_wire::Peer;
use orthant_wire::routed::{Course, Forward, Heading, Kind};

use super::table::Hop;
use super::{check_size, sender_of};
use crate::overlay::Role;
use crate::{DropCause, Onward, Overlay, OverlayEvent, RouteError, Ticket};

/// The most messages that are held on one port.
const MAX_HELD: usize = 256;
/// How long a message is held before it is dropped.
const HOLD: Duration = Duration::from_secs(5);

struct Held {
    deadline: Time,
    heading: Heading,
    course: Course,
    next: Peer,
}

#[derive(Default)]
pub(crate) struct Upcalls {
    ports: BTreeSet<u16>,
    /// Tickets rise with time, so the first is the next to expire.
    held: BTreeMap<Ticket, Held>,
    issued: u64,
}

impl Upcalls {
    /// Whether a message is to be held. One on its opening walk is not, as it has no course yet to change.
    pub(super) fn wants(&self, heading: &Heading, hop: &Hop) -> bool {
        matches!(heading.kind, Kind::Steerable(_))
            && hop.course.is_some()
            && self.ports.contains(&heading.port)
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.held.values().next().map(|held| held.deadline)
    }
}

impl Overlay {
    /// Starts or stops [`OverlayEvent::Forwarding`] for a port.
    pub fn intercept(&mut self, port: u16, on: bool) {
        if on {
            self.upcalls.ports.insert(port);
        } else {
            self.upcalls.ports.remove(&port);
        }
    }

    /// Sends a held message on as `onward` says, or with `None` drops it.
    pub fn resume(
        &mut self,
        env: &mut Env,
        ticket: Ticket,
        onward: Option<Onward>,
    ) -> Result<(), RouteError> {
        let Held {
            mut heading,
            mut course,
            mut next,
            ..
        } = self
            .upcalls
            .held
            .remove(&ticket)
            .ok_or(RouteError::Closed)?;
        let (
            Some(Onward {
                key,
                payload,
                next_hop,
            }),
            Role::Relay(relay),
        ) = (onward, &self.role)
        else {
            return Ok(());
        };
        check_size(&payload)?;
        let is_rekeyed = key != heading.key;
        let is_redirected = next
            .contact()
            .is_none_or(|contact| contact.id() != next_hop);
        if is_rekeyed {
            heading = Heading {
                key,
                exact: false,
                ..heading
            };
        }
        let pilot = relay.pilot(&self.config, &heading);
        if is_rekeyed || is_redirected {
            course = Course {
                state: pilot.first_state(&key),
                detour: None,
                ..course
            };
        }
        if is_redirected {
            let contact = relay
                .membership
                .peer(&next_hop)
                .or_else(|| self.view.get(&next_hop));
            next = Peer::Relay(
                contact
                    .filter(|_| next_hop != relay.own.id())
                    .ok_or(RouteError::Unreachable)?
                    .clone(),
            );
        }
        let hop = if is_rekeyed && !is_redirected {
            // The hop toward the old key was counted already, but will not be taken.
            if let Some(trace) = &mut course.trace {
                trace.hops = trace.hops.saturating_sub(1);
            }
            pilot
                .follow(env, course)
                .map_err(|_| RouteError::Unreachable)?
        } else {
            Some(Hop {
                peer: next,
                course: Some(course),
                strand: None,
            })
        };
        match hop {
            Some(hop) => self.outbox.push_back(hop.message(None, heading, payload)),
            None => self.receive(
                env,
                Forward {
                    label: None,
                    heading,
                    course: Some(course),
                    strand: None,
                    payload,
                },
            ),
        }
        Ok(())
    }

    pub(super) fn hold(&mut self, env: &mut Env, forward: Forward, hop: Hop) {
        let Forward {
            heading, payload, ..
        } = forward;
        let waiting = self
            .upcalls
            .held
            .values()
            .filter(|held| held.heading.port == heading.port)
            .count();
        let (Some(course), Some(next), true) = (hop.course, hop.peer.contact(), waiting < MAX_HELD)
        else {
            return self.drops.count(DropCause::Unanswered);
        };
        self.upcalls.issued += 1;
        let ticket = Ticket(self.upcalls.issued);
        let onward = Onward {
            key: heading.key,
            payload,
            next_hop: next.id(),
        };
        self.events.push_back(OverlayEvent::Forwarding {
            ticket,
            port: heading.port,
            sender: sender_of(hop.course),
            onward,
        });
        self.upcalls.held.insert(
            ticket,
            Held {
                deadline: env.now + HOLD,
                heading,
                course,
                next: hop.peer,
            },
        );
    }

    pub(crate) fn drop_overdue_upcalls(&mut self, now: Time) {
        while self
            .upcalls
            .poll_timeout()
            .is_some_and(|deadline| deadline <= now)
        {
            self.upcalls.held.pop_first();
            self.drops.count(DropCause::Unanswered);
        }
    }
}
