//! Waiting for a node to join, and stopping it in good order.

use std::task::{Poll, ready};
use std::time::Duration;

use orthant_routing::Time;

use super::context::Context;
use super::{Task, Topic};
use crate::health::UNREACHABLE;
use crate::{Answer, Error, ErrorKind, Result};

/// The other end of an open stream is told of our stop this often, until it answers or for this long.
const FAREWELL_EVERY: Duration = Duration::from_millis(100);
const FAREWELL_FOR: Duration = Duration::from_secs(1);

/// Waits until the node is ready and knows this many relays.
pub(super) struct Join(pub(super) usize);

impl Task for Join {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Answer>> {
        let condition = cx.core.health.condition;
        if condition.ready && condition.relays_known >= self.0 {
            return Poll::Ready(Ok(Answer::Done));
        } else if condition.reachable == Some(false) {
            return Poll::Ready(Err(Error::new(ErrorKind::NetworkUnreachable, UNREACHABLE)));
        }
        let lacks = cx.core.health.waiting_for(&cx.core.stack);
        let message = format!(
            "timed out after {:?} while joining the network, waiting for {}",
            cx.options().timeout,
            lacks.as_deref().unwrap_or("more relays")
        );
        cx.blame(match cx.is_silent_since(cx.since()) {
            true => cx.core.health.silence(),
            false => Error::new(ErrorKind::Timeout, message),
        });
        cx.check_network(cx.since(), false)?;
        Poll::Pending
    }
}

pub(super) struct Ready;

impl Task for Ready {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Answer>> {
        cx.ignore_timeout();
        cx.poll_ready().map(|()| Ok(Answer::Done))
    }
}

#[derive(Default)]
pub(super) struct Drain {
    /// How many streams had been cut before it began.
    cut_before: Option<usize>,
    /// Once the time for delivery is over: when to say farewell next, and until when.
    farewell: Option<(Time, Time)>,
}

impl Drain {
    fn say_farewell(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let now = cx.env.now;
        let (next, end) = self.farewell.get_or_insert((now, now + FAREWELL_FOR));
        if cx.core.sessions.farewells_are_heard() || cx.is_past(*end) {
            return Poll::Ready(());
        }
        while cx.is_past(*next) {
            *next = now + FAREWELL_EVERY;
            let (sessions, mut io) = cx.sessions();
            sessions.say_farewells(&mut io);
        }
        Poll::Pending
    }
}

impl Task for Drain {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Answer>> {
        cx.ignore_timeout();
        cx.watch(Topic::Delivery);
        let cut_before = *self.cut_before.get_or_insert(cx.core.sessions.streams_cut);
        if self.farewell.is_none() && !cx.core.sessions.all_delivered() && !cx.timeout_is_over() {
            return Poll::Pending;
        }
        ready!(self.say_farewell(cx));
        let (sessions, mut io) = cx.sessions();
        sessions.close_all(&mut io);
        Poll::Ready(match sessions.streams_cut - cut_before {
            0 => Ok(Answer::Done),
            cut => Err(Error::lost(&format!(
                "the node stopped before all that was written had been delivered; streams cut short: {cut}"
            ))),
        })
    }
}
