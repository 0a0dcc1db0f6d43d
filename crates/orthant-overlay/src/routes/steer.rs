//! Choosing where a message goes from here, and what its header then says.

use orthant_routing::{Env, HopOptions, Id, RouteState};
use orthant_wire::routed::{Course, Heading, Kind, Strand, Trace};
use orthant_wire::{ClientId, Contact, Peer};
use rand::RngExt;

use super::table::{Hop, Upstream};
use super::walk::WALKS_PER_SENDER;
use crate::membership::Membership;
use crate::overlay::{Relay, Role};
use crate::{DropCause, Overlay, RelayView, RouteConfig, Rung, TtlCover};

/// A next hop, `None` if the message is for us, or why it can go nowhere.
pub(crate) type Step = Result<Option<Hop>, DropCause>;

/// Who handed us a message.
#[derive(Clone, Copy)]
pub(crate) enum Source<'a> {
    Own { via: Option<&'a Peer> },
    Peer(&'a Peer, Option<Strand>),
}

impl Upstream {
    pub(crate) fn source(&self) -> Source<'_> {
        match self {
            Self::Own { via } => Source::Own { via: via.as_ref() },
            Self::Peer { peer, strand, .. } => Source::Peer(peer, *strand),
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
        let bare = |peer: Peer| {
            Ok(Some(Hop {
                peer,
                course: None,
                strand: None,
            }))
        };
        let via = match source {
            Source::Own { via } => via,
            Source::Peer(..) => None,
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
                let hop = client
                    .first_hops
                    .choose(heading.attempt)
                    .filter(|hop| !avoid.contains(&hop.id()));
                return bare(Peer::Relay(hop.ok_or(DropCause::NoRoute)?.clone()));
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
            let step = walk.step(env, &self.view, &pilot.own, source, heading.attempt);
            if let Some((successor, strand)) = step {
                return Ok(Some(Hop {
                    peer: Peer::Relay(via.cloned().unwrap_or(successor)),
                    course: None,
                    strand: Some(strand),
                }));
            }
            // Our own anonymous message fails if no walk can start, since routing it from here would reveal us.
            if matches!(source, Source::Own { .. }) && membership.peers().next().is_some() {
                return Err(DropCause::NoRoute);
            }
        }
        let course = pilot.set_course(env, matches!(source, Source::Own { .. }));
        match via.or_else(|| pilot.shortcut(source, own, &self.view)) {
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
            secure: secure || rung != Rung::Plain || self.shuns_droppers(),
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

    fn shuns_droppers(&self) -> bool {
        self.heading.anonymous && self.config.walk.is_some_and(|walk| walk.shuns_droppers)
    }

    /// The destination, if the message should go straight to it. A circuit's last relay does so with a first try,
    /// so that no relay between sees the target. A walk's does with one retry of each walk, since every relay between
    /// may be a dropper. Other tries go by the tables, as the shortcut may be what failed.
    fn shortcut<'v>(
        &self,
        source: Source,
        own: &Contact,
        view: &'v RelayView,
    ) -> Option<&'v Contact> {
        let Heading {
            key,
            exact,
            anonymous,
            attempt,
            kind,
            ..
        } = *self.heading;
        let is_due = match source {
            Source::Peer(Peer::Client(client), _) => {
                client.0 >= ClientId::FIRST_CIRCUIT && !anonymous && attempt == 0
            }
            Source::Peer(..) => self.shuns_droppers() && (1..=WALKS_PER_SENDER).contains(&attempt),
            Source::Own { .. } => false,
        };
        // A steerable message is for the relays between.
        if !is_due || matches!(kind, Kind::Steerable(_)) {
            return None;
        }
        let nearest = view.nearest_one(&key)?;
        let id = nearest.id();
        let is_usable = id != self.own && !self.avoid.contains(&id) && share_a_family(own, nearest);
        let is_allowed = match id == key {
            true => !(anonymous && self.config.ignore_exact),
            false => !exact,
        };
        (is_usable && is_allowed).then_some(nearest)
    }

    /// The first hop of a retry: the best of the secure tables that no earlier attempt took. Without
    /// this, most retries would meet the same dropper again.
    fn fork(&self, env: &mut Env, course: Course) -> Option<Step> {
        let Heading {
            key,
            exact,
            attempt,
            ..
        } = *self.heading;
        let forks = |attempt| matches!(self.config.rung(attempt), Rung::Secure | Rung::Skip);
        // Anonymous retries need no fork, since each attempt's walk ends at another relay anyway.
        if !self.config.fork_retries || !forks(attempt) || self.heading.anonymous {
            return None;
        }
        let mut best = |secure, avoid: &[Id]| {
            let options = HopOptions {
                secure,
                exact,
                avoid,
                ..HopOptions::default()
            };
            let mut state = course.state;
            let next = self.membership.next_hop(env, &key, &mut state, &options)?;
            Some((next, state))
        };
        let mut taken = self.avoid.to_vec();
        let (mut next, mut state) = best(self.heading.secure, &taken)?;
        if next.id() != key {
            for _ in (0..=attempt).filter(|&attempt| forks(attempt)) {
                taken.push(next.id());
                (next, state) = best(true, &taken)?;
            }
        }
        Some(self.leave(env, Course { state, ..course }, next))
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
            strand: None,
        }))
    }
}

/// Whether both relays have an IPv4 address, or both an IPv6 one.
fn share_a_family(one: &Contact, other: &Contact) -> bool {
    let is_shared = |ipv4| {
        other
            .addresses()
            .iter()
            .any(|address| address.is_ipv4() == ipv4)
    };
    one.addresses()
        .iter()
        .any(|address| is_shared(address.is_ipv4()))
}

impl TtlCover {
    /// How much a hop adds back to the TTL after lowering it, to blur the hop count.
    fn draw(self, env: &mut Env) -> u8 {
        match self {
            Self::Hesitate => env.rng.random::<bool>().into(),
            Self::Noise => (0..u8::MAX)
                .take_while(|_| env.rng.random_ratio(1, 3))
                .count() as u8,
        }
    }
}
