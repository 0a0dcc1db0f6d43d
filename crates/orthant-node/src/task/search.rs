//! Finds the living relays nearest to a point, showing no more than the call's route does.
//!
//! HyCube's search asks relays directly, so only the open route runs it. The others take the nearest
//! relays of the view, and greet each along the route to see whether it lives.

use std::task::{Poll, ready};
use std::time::Duration;

use orthant_crypto::PublicKey;
use orthant_onion::Purpose;
use orthant_overlay::membership::{Queries, QueryId, QueryOptions};
use orthant_overlay::{RouteSpec, SESSION_PORT};
use orthant_routing::{Id, Time};
use orthant_wire::{Contact, Peer};

use super::carrier::Carrier;
use super::context::{Context, Limit};
use super::{News, Task, Topic};
use crate::envelope::Call;
use crate::{Answer, Channel, Error, Result, RouteKind};

/// The most open searches at once, which leaves room for the node's own join.
const MAX_QUERIES: usize = Queries::MAX_RUNNING - 1;
/// How many of the view's relays are tried, beside the number that is wanted.
const SPARE_CANDIDATES: usize = 16;
/// A relay is greeted this often, each time by a new route, before it counts as dead.
const GREETINGS: u8 = 3;
/// The first greeting waits at least this long, and the second twice as long as the first.
const GREETING_WAIT: Duration = Duration::from_secs(1);

pub(super) struct Search {
    key: Id,
    options: QueryOptions,
    query: Option<QueryId>,
    carrier: Carrier,
    via: Option<Peer>,
    /// The relays that may be living, nearest first.
    candidates: Option<Vec<Candidate>>,
}

struct Candidate {
    contact: Contact,
    lives: bool,
    greetings: u8,
    /// The greeting on its way, and when it is given up.
    greeting: Option<(Channel, Call, Time)>,
}

impl Task for Search {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Answer>> {
        ready!(cx.poll_ready());
        let nearest = match cx.options().route {
            RouteKind::Open => ready!(self.ask_directly(cx)),
            route => ready!(self.ask_along(cx, route))?,
        };
        Poll::Ready(match nearest.is_empty() && !self.options.ignore_exact {
            true => Err(Error::network_unreachable()),
            false => Ok(Answer::Relays(nearest)),
        })
    }
}

impl Search {
    pub(super) fn new(key: Id, options: QueryOptions) -> Self {
        Self {
            key,
            options,
            query: None,
            carrier: Carrier::new(Purpose::Overlay),
            via: None,
            candidates: None,
        }
    }

    fn ask_directly(&mut self, cx: &mut Context<'_>) -> Poll<Vec<Contact>> {
        match self.query.map(|id| cx.take_news(Topic::Query(id))) {
            Some(Some(News::Nearest(nearest))) => return Poll::Ready(nearest),
            Some(_) => {}
            None if cx.core.queries.len() >= MAX_QUERIES => return cx.wait_turn(Limit::Queries),
            None => {
                let id = cx.core.stack.overlay.query(cx.env, self.key, self.options);
                cx.core.queries.insert(id);
                cx.watch(Topic::Query(*self.query.insert(id)));
            }
        }
        Poll::Pending
    }

    fn ask_along(&mut self, cx: &mut Context<'_>, route: RouteKind) -> Poll<Result<Vec<Contact>>> {
        let (key, count) = (self.key, self.options.count);
        let overlay = &cx.core.stack.overlay;
        let candidates = self.candidates.get_or_insert_with(|| {
            let own = overlay.membership().map(|membership| membership.own().id());
            let nearest = overlay.view().nearest(&key, count + SPARE_CANDIDATES);
            let wanted = |relay: &Contact| !self.options.ignore_exact || relay.id() != key;
            let candidate = |contact: Contact| Candidate {
                lives: Some(contact.id()) == own,
                contact,
                greetings: 0,
                greeting: None,
            };
            nearest.into_iter().filter(wanted).map(candidate).collect()
        });
        // In a network too small for a circuit, the view's word has to do.
        if route != RouteKind::Onion || cx.core.health.condition.obstacle.is_none() {
            let via = ready!(self.carrier.poll(cx, route))?;
            // A greeting that was lost with its circuit says nothing of its relay.
            if std::mem::replace(&mut self.via, via.clone()) != via {
                candidates.iter_mut().for_each(|it| it.greetings = 0);
            }
            let (mut kept, wait) = (0, GREETING_WAIT.max(self.carrier.answer_time(cx, route)));
            candidates.retain_mut(|candidate| {
                let keep = kept == count || candidate.may_live(cx, route, &via, wait);
                kept = count.min(kept + usize::from(keep));
                keep
            });
            if candidates.iter().take(count).any(|it| !it.lives) {
                return Poll::Pending;
            }
        }
        let nearest = candidates.iter().take(count);
        Poll::Ready(Ok(nearest.map(|it| it.contact.clone()).collect()))
    }
}

impl Candidate {
    /// Asks to resume a session that does not exist. Only the relay's own key can say so, and it keeps no state.
    fn may_live(
        &mut self,
        cx: &mut Context<'_>,
        route: RouteKind,
        via: &Option<Peer>,
        wait: Duration,
    ) -> bool {
        if let Some((channel, call, until)) = &mut self.greeting {
            let news = cx.take_news(Topic::Channel(*channel));
            self.lives =
                matches!(&news, Some(News::Datagram(it)) if call.read_welcome(it).is_some());
            if !self.lives && !matches!(news, Some(News::Lost)) && !cx.is_past(*until) {
                return true;
            }
            cx.release(Topic::Channel(*channel));
            self.greeting = None;
        }
        self.lives || (self.greetings < GREETINGS && self.greet(cx, route, via, wait).is_some())
    }

    fn greet(
        &mut self,
        cx: &mut Context<'_>,
        route: RouteKind,
        via: &Option<Peer>,
        wait: Duration,
    ) -> Option<()> {
        let (key, name) = (PublicKey(self.contact.body().key), cx.env.random_bytes());
        let call = Call::to_key(&mut cx.env.rng, &key, name, true).ok()?;
        let spec = RouteSpec {
            target: self.contact.id(),
            exact: true,
            port: SESSION_PORT,
            privacy: route.privacy(),
            attempt: self.greetings,
            via: via.clone(),
        };
        let stack = &mut cx.core.stack;
        let channel = Channel::Route(stack.overlay.open_route(cx.env, spec).ok()?);
        stack.send(cx.env, channel, call.hello.clone());
        self.greetings += 1;
        let until = cx.env.now + wait * self.greetings.into();
        cx.watch(Topic::Channel(channel));
        cx.is_past(until);
        self.greeting = Some((channel, call, until));
        Some(())
    }
}
