//! Choosing where a message goes from here, and what its header then says.

use orthant_routing::{Env, HopOptions, Id, RouteState};
use orthant_wire::routed::{Course, Heading, Trace};
use orthant_wire::{ClientId, Contact, Peer};
use rand::RngExt;

use super::table::{Hop, Upstream};
use crate::membership::Membership;
use crate::overlay::{Relay, Role};
use crate::{DropCause, Overlay, RelayView, RouteConfig, Rung, TtlCover};

/// A next hop, `None` if the message is for us, or why it can go nowhere.
pub(crate) type Step = Result<Option<Hop>, DropCause>;

/// Who handed us a message.
#[derive(Clone, Copy)]
pub(crate) enum Source<'a> {
    Own { via: Option<&'a Peer> },
    Peer(&'a Peer),
}

impl Upstream {
    pub(crate) fn source(&self) -> Source<'_> {
        match self {
            Self::Own { via } => Source::Own { via: via.as_ref() },
            Self::Peer { peer, .. } => Source::Peer(peer),
        }
    }
}

impl Overlay {
    /// Decides the next step, never to a peer in `avoid`.
    pub(crate) fn steer(
        &mut self,
        env: &mut Env,
        source: Source,
        heading: &Heading,
        arrived: Option<Course>,
        avoid: &[Id],
    ) -> Step {
        let bare = |peer: Peer| Ok(Some(Hop { peer, course: None }));
        let via = match source {
            Source::Own { via } => via,
            Source::Peer(_) => None,
        };
        let Relay {
            own,
            membership,
            walk,
            ..
        } = match (&mut self.role, via) {
            (_, Some(via @ (Peer::Tunnel(_) | Peer::Client(_)))) | (Role::Client(_), Some(via)) => {
                return bare(via.clone());
            }
            (Role::Client(client), None) => {
                let entry = client
                    .entries
                    .choose(heading.attempt)
                    .filter(|entry| !avoid.contains(&entry.id()));
                return bare(Peer::Relay(entry.ok_or(DropCause::NoRoute)?.clone()));
            }
            (Role::Relay(relay), _) => relay.as_mut(),
        };
        let via = via
            .and_then(Peer::contact)
            .filter(|via| via.id() != own.id());
        let pilot = Pilot {
            config: &self.config,
            membership,
            own: own.id(),
            heading,
            avoid,
        };
        if let Some(course) = arrived {
            return pilot.follow(env, course);
        }
        if let Some(walk) = walk.as_mut().filter(|_| heading.anonymous) {
            let predecessor = match source {
                Source::Peer(peer) => peer.contact().map(Contact::id),
                Source::Own { .. } => None,
            };
            let successor = via.cloned().or_else(|| {
                walk.step(
                    env,
                    &self.view,
                    &pilot.own,
                    predecessor.as_ref(),
                    heading.attempt,
                )
            });
            if let Some(successor) = successor {
                return bare(Peer::Relay(successor));
            }
            // With no walk, the header would name its sender.
            if matches!(source, Source::Own { .. }) && membership.peers().next().is_some() {
                return Err(DropCause::NoRoute);
            }
        }
        let course = pilot.set_course(env, matches!(source, Source::Own { .. }));
        match via.or_else(|| pilot.shortcut(source, &self.view)) {
            Some(via) => pilot.leave(
                env,
                Course {
                    detour: None,
                    ..course
                },
                via.clone(),
            ),
            None => pilot
                .fork(env, course)
                .unwrap_or_else(|| pilot.follow(env, course)),
        }
    }
}

/// HyCube routing of one message at one relay.
pub(crate) struct Pilot<'a> {
    config: &'a RouteConfig,
    membership: &'a Membership,
    own: Id,
    heading: &'a Heading,
    avoid: &'a [Id],
}

impl Relay {
    pub(crate) fn pilot<'a>(&'a self, config: &'a RouteConfig, heading: &'a Heading) -> Pilot<'a> {
        Pilot {
            config,
            membership: &self.membership,
            own: self.own.id(),
            heading,
            avoid: &[],
        }
    }
}

impl Pilot<'_> {
    /// The header of a message that enters HyCube routing here.
    pub(crate) fn set_course(&self, env: &mut Env, is_sender: bool) -> Course {
        let detour = (self.config.rung(self.heading.attempt) == Rung::Detour)
            .then(|| Id::random(&mut env.rng));
        let trace = Trace {
            hops: 0,
            sender: is_sender.then_some(self.own),
        };
        Course {
            state: self.first_state(&detour.unwrap_or(self.heading.key)),
            ttl: self.config.ttl,
            detour,
            trace: (!self.heading.anonymous).then_some(trace),
        }
    }

    /// The state in which a message sets out from here for `goal`.
    pub(crate) fn first_state(&self, goal: &Id) -> RouteState {
        let mut state = RouteState::new(self.own);
        if self.heading.anonymous {
            self.membership.conceal_origin(goal, &mut state);
        }
        state
    }

    pub(crate) fn follow(&self, env: &mut Env, mut course: Course) -> Step {
        let Heading {
            key,
            exact,
            anonymous,
            secure,
            attempt,
            ..
        } = *self.heading;
        let ignore_exact = anonymous && self.config.ignore_exact;
        if key == self.own {
            return if ignore_exact {
                Err(DropCause::Refused)
            } else {
                Ok(None)
            };
        }
        let rung = self.config.rung(attempt);
        let options = HopOptions {
            secure: secure || rung != Rung::Plain,
            skip: rung == Rung::Skip,
            ignore_exact,
            exact,
            avoid: self.avoid,
        };
        if let Some(detour) = course.detour {
            let options = HopOptions {
                exact: false,
                ..options
            };
            if let Some(next) = self
                .membership
                .next_hop(env, &detour, &mut course.state, &options)
            {
                return self.leave(env, course, next);
            }
            course = Course {
                state: self.first_state(&key),
                ttl: self.config.ttl,
                detour: None,
                ..course
            };
        }
        match self
            .membership
            .next_hop(env, &key, &mut course.state, &options)
        {
            Some(next) => self.leave(env, course, next),
            None if exact => Err(DropCause::NoRoute),
            None => Ok(None),
        }
    }

    /// A circuit's last relay goes straight to the end, or each relay between would see the target
    /// too. Two attempts in three are routed, in case that is what fails.
    fn shortcut<'v>(&self, source: Source, view: &'v RelayView) -> Option<&'v Contact> {
        let Heading {
            key,
            exact,
            anonymous,
            attempt,
            ..
        } = *self.heading;
        let ends_circuit = matches!(source, Source::Peer(Peer::Client(client)) if client.0 >= ClientId::FIRST_CIRCUIT);
        if !ends_circuit || anonymous || attempt % 3 != 0 {
            return None;
        }
        view.nearest_one(&key).filter(|nearest| {
            let id = nearest.id();
            id != self.own && (!exact || id == key) && !self.avoid.contains(&id)
        })
    }

    /// The first hop of a retry: the best of the secure tables that no earlier attempt took. Without
    /// this, most retries would meet the same dropper again.
    fn fork(&self, env: &mut Env, mut course: Course) -> Option<Step> {
        let Heading {
            key,
            exact,
            attempt,
            ..
        } = *self.heading;
        let forks = |attempt| matches!(self.config.rung(attempt), Rung::Secure | Rung::Skip);
        // Each attempt's walk ends at another relay anyway.
        if !self.config.fork_retries || !forks(attempt) || self.heading.anonymous {
            return None;
        }
        let options = HopOptions {
            exact,
            avoid: self.avoid,
            ..HopOptions::default()
        };
        let plain = self
            .membership
            .next_hop(env, &key, &mut course.state.clone(), &options)?;
        if plain.id() == key && !self.heading.secure {
            return Some(self.leave(env, course, plain));
        }
        let taken = (0..attempt).filter(|&earlier| forks(earlier)).count();
        let secure = HopOptions {
            secure: true,
            ..options
        };
        let hops = self
            .membership
            .best_hops(&key, &mut course.state, &secure, taken + 2);
        let next = hops.into_iter().filter(|hop| *hop != plain).nth(taken)?;
        Some(self.leave(env, course, next))
    }

    /// Charges the course for the hop to `next`.
    fn leave(&self, env: &mut Env, mut course: Course, next: Contact) -> Step {
        course.ttl = course.ttl.checked_sub(1).ok_or(DropCause::Expired)?;
        match &mut course.trace {
            Some(trace) => trace.hops = trace.hops.saturating_add(1),
            None => course.ttl = course.ttl.saturating_add(self.config.ttl_cover.draw(env)),
        }
        Ok(Some(Hop {
            peer: Peer::Relay(next),
            course: Some(course),
        }))
    }
}

impl TtlCover {
    /// What a hop gives back of the TTL.
    fn draw(self, env: &mut Env) -> u8 {
        match self {
            Self::Hesitate => env.rng.random::<bool>().into(),
            Self::Noise => (0..u8::MAX)
                .take_while(|_| env.rng.random_ratio(1, 3))
                .count() as u8,
        }
    }
}
