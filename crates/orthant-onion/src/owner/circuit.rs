//! One circuit of our own: building it hop by hop, resending, and noticing its death.

use std::time::Duration;

use orthant_routing::{Env, Time};
use orthant_wire::circuit::{CircuitId, Command};
use orthant_wire::{Contact, TunnelId};
use rand::RngExt;

use super::Order;
use crate::Lag;
use crate::output::Output;

const MIN_RESEND: Duration = Duration::from_millis(250);
const MAX_RESEND: Duration = Duration::from_secs(4);
/// A question is asked this many times more before the circuit counts as dead.
const RESENDS: u32 = 6;
/// An idle circuit is pinged this often, which also keeps its links and NAT mappings.
const KEEPALIVE: Duration = Duration::from_secs(20);
/// A circuit that dies later than this after its first use died of churn, not by its guard.
const TRIAL: Duration = Duration::from_secs(30);

/// What the owner waits to hear.
enum Question {
    Offer,
    /// `Attach` or `Listen`.
    Request(Command),
    /// Anything at all, to show that the circuit lives.
    Echo,
}

struct Waiting {
    question: Question,
    since: Time,
    resend_at: Time,
    resends: u32,
}

/// The circuit did not answer, or cannot be used any more.
pub(super) struct Dead;

pub(super) struct Circuit {
    pub(super) id: CircuitId,
    /// Spares are used in this order, which the guard must not know, or it could kill just the next.
    pub(super) turn: u32,
    pub(super) path: Vec<Contact>,
    /// Which hops are of protocol 1.
    classical: Vec<bool>,
    hops: usize,
    waiting: Option<Waiting>,
    pub(super) round_trip: Duration,
    lag: Lag,
    last_sent: Time,
    last_heard: Time,
    pub(super) started: Time,
    pub(super) for_service: bool,
    /// The tunnel that it serves or is being built for. Without one it is a spare.
    pub(super) tunnel: Option<TunnelId>,
    /// When it began to serve its tunnel, until it is counted for or against its guard.
    pub(super) on_trial: Option<Time>,
}

impl Circuit {
    pub(super) fn new(
        env: &mut Env,
        id: CircuitId,
        path: Vec<Contact>,
        classical: Vec<bool>,
        for_service: bool,
        tunnel: Option<TunnelId>,
    ) -> Self {
        let now = env.now;
        Self {
            id,
            turn: env.rng.random(),
            path,
            classical,
            hops: 0,
            waiting: None,
            round_trip: Duration::ZERO,
            lag: Lag::default(),
            last_sent: now,
            last_heard: now,
            started: now,
            for_service,
            tunnel,
            on_trial: None,
        }
    }

    /// How many hops have answered.
    pub(super) fn hops(&self) -> usize {
        self.hops
    }

    pub(super) fn is_built(&self) -> bool {
        self.hops == self.path.len()
    }

    /// Whether it is built, unused, and not under doubt.
    pub(super) fn is_ready_spare(&self) -> bool {
        self.tunnel.is_none() && self.waiting.is_none()
    }

    /// Whether we were frozen for so long that its relays may have given up on it.
    pub(super) fn was_neglected(&self, now: Time) -> bool {
        now.since(self.last_heard) > KEEPALIVE * 3
    }

    /// Whether no question has had to be repeated.
    pub(super) fn is_answering(&self) -> bool {
        self.waiting
            .as_ref()
            .is_none_or(|waiting| waiting.resends == 0)
    }

    /// True once, when it has served its tunnel for long enough to count for its guard.
    pub(super) fn trial_is_over(&mut self, now: Time) -> bool {
        self.on_trial
            .take_if(|since| now.since(*since) >= TRIAL)
            .is_some()
    }

    /// Starts the handshake with the next hop.
    pub(super) fn extend(&mut self, env: &mut Env, out: &mut Output) -> Result<(), Dead> {
        self.ask(env, out, Question::Offer)
    }

    /// Notes the next hop's answer.
    pub(super) fn extended(&mut self, now: Time) {
        if let Some(waiting) = self.waiting.take() {
            self.round_trip = now.since(waiting.since);
        }
        (self.hops, self.last_heard) = (self.hops + 1, now);
    }

    /// Sends `Attach` or `Listen`, and repeats it until [`request_answered`](Self::request_answered).
    pub(super) fn request(
        &mut self,
        env: &mut Env,
        out: &mut Output,
        command: Command,
    ) -> Result<(), Dead> {
        self.ask(env, out, Question::Request(command))
    }

    /// True for the first answer to a request.
    pub(super) fn request_answered(&mut self) -> bool {
        self.waiting
            .take_if(|waiting| matches!(waiting.question, Question::Request(_)))
            .is_some()
    }

    /// Checks that a built circuit still lives.
    pub(super) fn ping(&mut self, env: &mut Env, out: &mut Output) -> Result<(), Dead> {
        if self.waiting.is_some() {
            Ok(())
        } else {
            self.ask(env, out, Question::Echo)
        }
    }

    /// Sends a command that is not repeated. If nothing comes back soon, pings follow.
    pub(super) fn send(
        &mut self,
        env: &mut Env,
        out: &mut Output,
        command: Command,
    ) -> Result<(), Dead> {
        if self.waiting.is_none() {
            self.wait(env.now, Question::Echo);
        }
        self.transmit(env, out, command)
    }

    /// Notes a cell from the last hop.
    pub(super) fn heard(&mut self, now: Time) {
        self.last_heard = now;
        if let Some(echo) = self
            .waiting
            .take_if(|waiting| matches!(waiting.question, Question::Echo))
        {
            self.lag.heard(now.since(echo.since), echo.resends > 0);
        }
    }

    pub(super) fn deadline(&self) -> Time {
        self.waiting
            .as_ref()
            .map_or(self.last_sent + KEEPALIVE, |waiting| waiting.resend_at)
    }

    /// Counts resends rather than time, so that a frozen process does not give up on waking.
    pub(super) fn handle_timeout(&mut self, env: &mut Env, out: &mut Output) -> Result<(), Dead> {
        if self.deadline() > env.now {
            return Ok(());
        }
        let interval = self.resend_interval();
        let Some(waiting) = &mut self.waiting else {
            return self.ping(env, out);
        };
        if waiting.resends == RESENDS {
            return Err(Dead);
        }
        waiting.resends += 1;
        if waiting.resends == 1 && matches!(waiting.question, Question::Echo) {
            waiting.since = env.now;
        }
        // Ever longer: a queue may have formed, and a new hop's link may need a handshake.
        waiting.resend_at = env.now + (interval * waiting.resends).min(MAX_RESEND);
        self.repeat(env, out)
    }

    pub(super) fn close(&self, out: &mut Output) {
        out.orders.push_back(Order::Close(self.id));
    }

    fn resend_interval(&self) -> Duration {
        self.lag
            .patience(self.round_trip)
            .clamp(MIN_RESEND, MAX_RESEND)
    }

    fn wait(&mut self, now: Time, question: Question) {
        self.waiting = Some(Waiting {
            question,
            since: now,
            resend_at: now + self.resend_interval(),
            resends: 0,
        });
    }

    fn ask(&mut self, env: &mut Env, out: &mut Output, question: Question) -> Result<(), Dead> {
        self.wait(env.now, question);
        self.repeat(env, out)
    }

    fn repeat(&mut self, env: &mut Env, out: &mut Output) -> Result<(), Dead> {
        let command = match self.waiting.as_ref().map(|waiting| &waiting.question) {
            Some(Question::Offer) => {
                out.orders.push_back(Order::Extend {
                    id: self.id,
                    relay: self.path[self.hops].clone(),
                    classical: self.classical[self.hops],
                });
                return Ok(());
            }
            Some(Question::Request(command)) => command.clone(),
            Some(Question::Echo) | None => Command::Ping,
        };
        self.transmit(env, out, command)
    }

    fn transmit(&mut self, env: &mut Env, out: &mut Output, command: Command) -> Result<(), Dead> {
        self.last_sent = env.now;
        out.orders.push_back(Order::Send(self.id, command));
        Ok(())
    }
}
