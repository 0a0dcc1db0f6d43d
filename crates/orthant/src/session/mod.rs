//! Sessions: QUIC inside a Noise envelope, over any channel.
//!
//! QUIC's state machine runs under the node's own lock and timers, so a datagram goes from the
//! socket to a stream, or back, with no task or queue between.

mod answerer;
mod caller;
mod congestion;
mod core;
mod listener;
mod quic;
mod streams;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use orthant_crypto::{Identity, PublicKey};
use orthant_node::Channel;
use orthant_node::envelope::header_of;
use orthant_routing::Time;
use orthant_wire::session::{Kind, SessionName};
use quinn_proto::{Connection, StreamId};
use tokio::sync::Notify;

use self::caller::Caller;
pub(crate) use self::caller::Progress;
pub(crate) use self::core::Io;
use self::core::{End, Session};
use self::listener::Listener;
pub(crate) use self::listener::{Backlog, ListenerId};
use self::quic::Quic;

pub(crate) use self::streams::{GREETING, Reset, Streams};
use crate::target::TargetKind;
use crate::{Error, ErrorKind, Result, Route};

/// The most bytes that one session buffers in each direction.
const MAX_WINDOW: u32 = 64 << 20;
/// Past this many calling sessions, a new one closes the longest unused.
const MAX_KEPT: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SessionId(u64);

/// Streams share a session, and so a circuit, only if all of this is equal.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct SessionKey {
    pub(crate) target: TargetKind,
    pub(crate) route: Route,
    pub(crate) isolation: Option<Arc<[u8]>>,
    pub(crate) client: Option<PublicKey>,
}

#[derive(Default)]
pub(crate) struct Sessions {
    table: HashMap<SessionId, Session>,
    next_id: u64,
    /// May name sessions that no longer use the channel; swept when it outgrows the table.
    by_channel: HashMap<Channel, SessionId>,
    reusable: HashMap<SessionKey, SessionId>,
    answered: HashMap<(ListenerId, SessionName), SessionId>,
    listeners: HashMap<ListenerId, Listener>,
    timers: BTreeSet<(Time, SessionId)>,
    dirty: Vec<SessionId>,
    /// Datagrams that belonged to no session or failed their checks.
    pub(crate) dropped: u64,
}

impl Session {
    fn uses(&self, channel: Channel) -> bool {
        self.failure.is_none()
            && match &self.end {
                End::Caller(caller) => caller.uses(channel),
                End::Answerer(answerer) => answerer.uses(channel),
            }
    }

    fn is_busy(&self) -> bool {
        self.failure.is_none() && (self.handles > 0 || !self.quic.streams.all_delivered())
    }

    fn caller(&self) -> Option<&Caller> {
        if let End::Caller(caller) = &self.end {
            Some(caller)
        } else {
            None
        }
    }
}

fn closed() -> Error {
    Error::new(ErrorKind::ConnectionLost, "the session was closed")
}

impl Sessions {
    pub(crate) fn len(&self) -> usize {
        self.table.len()
    }

    fn insert(&mut self, session: Session) -> SessionId {
        self.next_id += 1;
        let id = SessionId(self.next_id);
        self.table.insert(id, session);
        id
    }

    fn index(&mut self, channel: Channel, id: SessionId) {
        self.by_channel.insert(channel, id);
        if self.by_channel.len() > 8 * self.table.len() + 64 {
            self.by_channel.retain(|&channel, id| {
                self.table
                    .get(id)
                    .is_some_and(|session| session.uses(channel))
            });
        }
    }

    /// A session, which the next [`drive`](Self::drive) will look at.
    fn touch(&mut self, id: SessionId) -> Option<&mut Session> {
        let session = self.table.get_mut(&id)?;
        if !std::mem::replace(&mut session.dirty, true) {
            self.dirty.push(id);
        }
        Some(session)
    }

    fn user_of(&self, channel: Channel) -> Option<SessionId> {
        self.by_channel.get(&channel).copied().filter(|id| {
            self.table
                .get(id)
                .is_some_and(|session| session.uses(channel))
        })
    }

    pub(crate) fn handle_datagram(&mut self, io: &mut Io<'_>, channel: Channel, datagram: Vec<u8>) {
        let handled = header_of(&datagram).and_then(|header| {
            let Some(id) = self.user_of(channel) else {
                return matches!(header.kind, Kind::Hello | Kind::HelloAnyone)
                    .then(|| self.ring(io, channel, datagram))?;
            };
            let session = self.touch(id)?;
            match &mut session.end {
                End::Answerer(answerer) => {
                    answerer.receive(io, &mut session.quic, channel, header, datagram)
                }
                End::Caller(caller) => {
                    if let Err(error) = caller.receive(
                        io,
                        &mut session.quic,
                        &mut session.name,
                        channel,
                        header,
                        datagram,
                    ) {
                        session.fail(io, error);
                    }
                    Some(())
                }
            }
        });
        self.dropped += u64::from(handled.is_none());
    }

    pub(crate) fn channel_lost(&mut self, channel: Channel) {
        if let Some(Session {
            end: End::Caller(caller),
            ..
        }) = self.user_of(channel).and_then(|id| self.touch(id))
        {
            caller.lost(channel);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.timers.first().map(|&(due, _)| due)
    }

    /// Lets each session that changed or is due send what it has. False if there was none.
    pub(crate) fn drive(&mut self, io: &mut Io<'_>) -> bool {
        while let Some(&(_, id)) = self.timers.first().filter(|(due, _)| *due <= io.env.now) {
            self.timers.pop_first();
            if let Some(session) = self.touch(id) {
                session.armed = None;
            }
        }
        let any = !self.dirty.is_empty();
        while let Some(id) = self.dirty.pop() {
            let Some(session) = self.table.get_mut(&id) else {
                continue;
            };
            session.dirty = false;
            Self::take_streams(&self.listeners, id, session);
            // A timer is only ever moved earlier; one that fires early costs a look.
            if let Some(due) = session
                .drive(io)
                .filter(|&due| session.armed.is_none_or(|armed| due < armed))
            {
                if let Some(armed) = session.armed.replace(due) {
                    self.timers.remove(&(armed, id));
                }
                self.timers.insert((due, id));
            }
            if session.failure.is_some() {
                self.retire(id);
            }
        }
        any
    }

    /// Unlists a failed session, and drops it once no stream holds it.
    fn retire(&mut self, id: SessionId) {
        let Some(session) = self.table.get_mut(&id) else {
            return;
        };
        if let Some(armed) = session.armed.take() {
            self.timers.remove(&(armed, id));
        }
        match &session.end {
            End::Caller(_) => self.reusable.retain(|_, listed| *listed != id),
            End::Answerer(answerer)
                if self.answered.get(&(answerer.listener, session.name)) == Some(&id) =>
            {
                self.answered.remove(&(answerer.listener, session.name));
            }
            End::Answerer(_) => {}
        }
        if session.handles == 0 {
            self.table.remove(&id);
        }
    }

    pub(crate) fn fail(&mut self, io: &mut Io<'_>, id: SessionId, error: Error) {
        if let Some(session) = self.table.get_mut(&id) {
            session.fail(io, error);
            self.retire(id);
        }
    }

    fn close_where(&mut self, io: &mut Io<'_>, test: impl Fn(&Session) -> bool) {
        let ids: Vec<SessionId> = self
            .table
            .iter()
            .filter(|(_, session)| test(session))
            .map(|(&id, _)| id)
            .collect();
        ids.into_iter().for_each(|id| self.fail(io, id, closed()));
    }

    pub(crate) fn close_all(&mut self, io: &mut Io<'_>) {
        self.close_where(io, |_| true);
    }

    fn close_idlest(&mut self, io: &mut Io<'_>, among: impl Fn(&End) -> bool) -> bool {
        let idle = self.table.iter().filter(|(_, session)| {
            among(&session.end) && session.failure.is_none() && !session.is_busy()
        });
        let idlest = idle
            .min_by_key(|&(id, session)| (session.idle_since, id))
            .map(|(&id, _)| id);
        idlest.inspect(|&id| self.fail(io, id, closed())).is_some()
    }

    /// Whether the other ends have acknowledged every stream that we ended.
    pub(crate) fn all_delivered(&self) -> bool {
        self.table
            .values()
            .all(|session| session.failure.is_some() || session.quic.streams.all_delivered())
    }

    /// Takes a handle on the session for `key`, unless it is cut off. Also says how long it has been silent.
    pub(crate) fn reuse(&mut self, now: Time, key: &SessionKey) -> Option<(SessionId, Duration)> {
        let id = *self.reusable.get(key)?;
        let session = self
            .table
            .get_mut(&id)
            .filter(|session| session.failure.is_none())?;
        let caller = session
            .caller()
            .filter(|caller| !(caller.progress().answered && caller.is_cut_off()))?;
        let silent = if caller.progress().answered {
            now.since(caller.last_heard)
        } else {
            Duration::ZERO
        };
        session.handles += 1;
        Some((id, silent))
    }

    /// Makes a session with one handle and no path. The signal fires when its [`Progress`] changes.
    pub(crate) fn start(
        &mut self,
        io: &mut Io<'_>,
        key: SessionKey,
        own: Option<Arc<Identity>>,
    ) -> (SessionId, Arc<Notify>) {
        if self.reusable.len() >= MAX_KEPT {
            self.close_idlest(io, |end| matches!(end, End::Caller(_)));
        }
        let responder = match key.target {
            TargetKind::Service(key) | TargetKind::Node(key) => Some(key),
            TargetKind::Key(_) => None,
        };
        let caller = Box::new(Caller::new(io.env.now, responder, own));
        let changed = caller.changed.clone();
        let session = Session::new(
            io.env.now,
            io.env.random_bytes(),
            End::Caller(caller),
            Quic::caller(io.env),
        );
        let id = self.insert(Session {
            handles: 1,
            ..session
        });
        self.reusable.insert(key, id);
        (id, changed)
    }

    /// How a calling session's search for a path stands, while it lives.
    pub(crate) fn progress(&self, id: SessionId) -> Option<Progress> {
        Some(
            self.table
                .get(&id)
                .filter(|session| session.failure.is_none())?
                .caller()?
                .progress(),
        )
    }

    /// Whether a session that once had a path has none that answers.
    pub(crate) fn is_cut_off(&self, id: SessionId) -> bool {
        self.table
            .get(&id)
            .and_then(Session::caller)
            .is_some_and(|caller| caller.progress().answered && caller.is_cut_off())
    }

    /// The current channel of the session for `key`.
    pub(crate) fn channel_for(&self, key: &SessionKey) -> Option<Channel> {
        self.table.get(self.reusable.get(key)?)?.caller()?.current()
    }

    /// Offers a calling session a channel, which it owns from now on.
    pub(crate) fn call(&mut self, io: &mut Io<'_>, id: SessionId, channel: Channel) -> Result<()> {
        let Some(Session {
            end: End::Caller(caller),
            quic,
            name,
            failure: None,
            ..
        }) = self.touch(id)
        else {
            io.stack.close(io.env, channel);
            return Err(closed());
        };
        caller.call(io, quic, *name, channel)?;
        self.index(channel, id);
        Ok(())
    }

    pub(crate) fn poll_open(&mut self, id: SessionId, cx: &Context<'_>) -> Poll<Result<StreamId>> {
        let Some(session) = self.touch(id) else {
            return Poll::Ready(Err(closed()));
        };
        if let Some(failure) = &session.failure {
            return Poll::Ready(Err(failure.clone()));
        }
        if let Some(stream) = session
            .quic
            .parts()
            .and_then(|(connection, streams)| streams.open(connection))
        {
            return Poll::Ready(Ok(stream));
        }
        session.quic.streams.wait_to_open(cx);
        Poll::Pending
    }

    /// Runs one operation on a session's streams. One that must wait fails if the session has.
    pub(crate) fn poll_streams<T>(
        &mut self,
        id: SessionId,
        operation: impl FnOnce(&mut Streams, &mut Connection) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let Some(session) = self.touch(id) else {
            return Poll::Ready(Err(closed().into()));
        };
        let outcome = session
            .quic
            .parts()
            .map_or(Poll::Pending, |(connection, streams)| {
                operation(streams, connection)
            });
        match &session.failure {
            Some(failure) if outcome.is_pending() => Poll::Ready(Err(failure.clone().into())),
            _ => outcome,
        }
    }

    /// Gives back a handle and, if it has one, its stream.
    pub(crate) fn release(
        &mut self,
        now: Time,
        id: SessionId,
        stream: Option<StreamId>,
        reset: Option<Reset>,
    ) {
        let Some(session) = self.touch(id) else {
            return;
        };
        session.handles -= 1;
        session.idle_since = now;
        if let (Some(stream), Some((connection, streams))) = (stream, session.quic.parts()) {
            streams.release(connection, stream, reset);
        }
    }
}
