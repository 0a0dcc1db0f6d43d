//! What the two ends of a session have in common: QUIC over whichever path is current.

use std::time::{Duration, Instant};

use bytes::{Buf, Bytes, BytesMut};
use orthant_node::envelope::Envelope;
use orthant_node::{Channel, Stack};
use orthant_routing::{Env, Time};
use orthant_wire::session::{HEADER_LEN, Header, SessionName};

use super::answerer::Answerer;
use super::caller::Caller;
use super::quic::Quic;
use crate::Error;

/// Content that is too short for QUIC: asks for a [`PONG`], and for this path to be used.
pub(super) const PING: &[u8] = &[0];
pub(super) const PONG: &[u8] = &[1];

/// What a session needs of the node around it.
pub(crate) struct Io<'a> {
    pub(crate) stack: &'a mut Stack,
    pub(crate) env: &'a mut Env,
    /// The instant of `Time::ZERO`, since QUIC counts in instants.
    pub(crate) epoch: Instant,
}

impl Io<'_> {
    pub(super) fn instant(&self) -> Instant {
        self.epoch + self.env.now.since(Time::ZERO)
    }

    pub(super) fn send(&mut self, channel: Channel, datagram: Vec<u8>) {
        self.stack.send(self.env, channel, datagram);
    }
}

/// A channel whose envelope is open.
pub(super) struct Path {
    pub(super) channel: Channel,
    pub(super) envelope: Envelope,
}

/// What an envelope held.
pub(super) enum Content {
    Ping,
    Pong,
    Quic(BytesMut),
}

impl Path {
    pub(super) fn send(&mut self, io: &mut Io<'_>, content: &[u8]) {
        if let Some(datagram) = self.envelope.sealer.seal(content) {
            io.send(self.channel, datagram);
        }
    }

    pub(super) fn open(&mut self, header: Header, mut datagram: Vec<u8>) -> Option<Content> {
        let len = match self.envelope.open(header, &mut datagram)? {
            PING => return Some(Content::Ping),
            PONG => return Some(Content::Pong),
            content => content.len(),
        };
        let mut content = BytesMut::from(Bytes::from(datagram));
        content.advance(HEADER_LEN);
        content.truncate(len);
        Some(Content::Quic(content))
    }

    /// Restarts QUIC on this path, after it was on another.
    pub(super) fn take_over(&mut self, io: &mut Io<'_>, quic: &mut Quic) {
        if let Some(connection) = quic
            .connection()
            .filter(|connection| !connection.is_handshaking())
        {
            connection.path_changed(io.instant());
        }
        for datagram in &quic.recent {
            self.send(io, datagram);
        }
    }
}

pub(super) enum End {
    Caller(Box<Caller>),
    Answerer(Answerer),
}

pub(super) struct Session {
    pub(super) name: SessionName,
    pub(super) end: End,
    pub(super) quic: Quic,
    /// Once set, the session stays only so that its streams can read what had arrived.
    pub(super) failure: Option<Error>,
    /// Streams and callers that use it.
    pub(super) handles: usize,
    /// When it last had no handle, or was made.
    pub(super) idle_since: Time,
    /// Its entry in the table of timers.
    pub(super) armed: Option<Time>,
    pub(super) dirty: bool,
}

impl Session {
    pub(super) fn new(now: Time, name: SessionName, end: End, quic: Quic) -> Self {
        Self {
            name,
            end,
            quic,
            failure: None,
            handles: 0,
            idle_since: now,
            armed: None,
            dirty: false,
        }
    }

    /// Runs timers and sends what is ready. Returns when to do so again.
    pub(super) fn drive(&mut self, io: &mut Io<'_>) -> Option<Time> {
        if self.failure.is_some() {
            return None;
        }
        let now = io.instant();
        let unused_until = self.unused_until();
        if unused_until.is_some_and(|end| end <= io.env.now) {
            self.fail(
                io,
                Error::new(
                    crate::ErrorKind::ConnectionLost,
                    "the session was closed as unused",
                ),
            );
            return None;
        }
        if let Err(error) = self.quic.process(now) {
            self.fail(io, error);
            return None;
        }
        self.transmit(io);
        let own = match &mut self.end {
            End::Caller(caller) => caller.handle_timeout(io, &self.quic),
            End::Answerer(_) => None,
        };
        let quic = self
            .quic
            .connection()
            .and_then(|connection| connection.poll_timeout());
        // Rounded up, or QUIC's timer would not quite be due when ours is.
        let quic = quic.map(|due| {
            Time::ZERO + due.saturating_duration_since(io.epoch) + Duration::from_micros(1)
        });
        [own, quic, self.unused_until()].into_iter().flatten().min()
    }

    fn transmit(&mut self, io: &mut Io<'_>) {
        let now = io.instant();
        match &mut self.end {
            End::Caller(caller) => self
                .quic
                .transmit(now, |datagram| caller.send(io, datagram)),
            End::Answerer(answerer) => self
                .quic
                .transmit(now, |datagram| answerer.send(io, datagram)),
        }
    }

    /// When it is closed for want of use, if nothing uses it.
    fn unused_until(&self) -> Option<Time> {
        let keep = match &self.end {
            _ if self.handles > 0 || !self.quic.streams.all_delivered() => return None,
            End::Caller(caller) => caller.keep_unused(&self.quic),
            End::Answerer(_) => Answerer::keep_unused(&self.quic),
        };
        Some(self.idle_since + keep)
    }

    /// Ends the session, telling the other end if it can.
    pub(super) fn fail(&mut self, io: &mut Io<'_>, error: Error) {
        if self.failure.is_none() {
            self.failure = Some(error);
            self.quic.close(io.instant());
            self.transmit(io);
            self.quic.streams.wake_all();
            if let End::Caller(caller) = &mut self.end {
                caller.hang_up(io);
            }
        }
    }
}
