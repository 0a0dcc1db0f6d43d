//! Who answers here: this relay, and each service; and the hellos that start their sessions.
//!
//! Listeners share no limit, or load on one would show at another and link them.

use std::sync::Arc;

use orthant_crypto::{ExchangeSecret, Identity, PublicKey};
use orthant_node::envelope::{Ring, header_of};
use orthant_node::{Channel, tls};
use orthant_onion::HostId;
use orthant_routing::{Time, TokenBucket};
use orthant_wire::session::{Kind, Welcome};
use quinn_proto::crypto::ServerConfig;
use quinn_proto::{Dir, StreamId};
use tokio::sync::mpsc;

use super::answerer::{Answerer, Offered};
use super::core::{End, Io, Path, Session};
use super::quic::Quic;
use super::streams::Reset;
use super::{MAX_WINDOW, SessionId, Sessions};

/// Hellos that one listener answers a second, and at once.
const HELLOS: (u64, u64) = (500, 500);
/// The most sessions that one listener answers at once.
const MAX_ANSWERED: usize = 2048;
/// The most streams that wait to be accepted by one service; more are refused.
const MAX_BACKLOG: usize = 4096;
/// Each new session may buffer this many bytes over the number of its listener's sessions, within bounds.
const WINDOW_BUDGET: u32 = 256 << 20;
const MIN_WINDOW: u32 = 256 << 10;

/// A service, or with `None` the relay itself.
pub(crate) type ListenerId = Option<HostId>;
/// The streams that wait to be accepted.
pub(crate) type Backlog = mpsc::Receiver<(SessionId, StreamId)>;

pub(super) struct Listener {
    key: PublicKey,
    exchange: ExchangeSecret,
    tls: Arc<dyn ServerConfig>,
    hellos: TokenBucket,
    backlog: Option<mpsc::Sender<(SessionId, StreamId)>>,
}

impl Sessions {
    /// Starts answering hellos, with a refusal until [`open_backlog`](Self::open_backlog).
    pub(crate) fn add_listener(
        &mut self,
        id: ListenerId,
        identity: Arc<Identity>,
        clients: Option<Vec<PublicKey>>,
    ) {
        let (key, exchange) = (identity.public(), identity.exchange_secret());
        self.listeners.insert(
            id,
            Listener {
                key,
                exchange,
                tls: tls::answerer(identity, clients),
                hellos: TokenBucket::new(Time::ZERO, HELLOS.0, HELLOS.1),
                backlog: None,
            },
        );
    }

    /// Starts taking streams. `None` if there is no such listener, or it takes them already.
    pub(crate) fn open_backlog(&mut self, id: ListenerId) -> Option<Backlog> {
        let listener = self
            .listeners
            .get_mut(&id)
            .filter(|listener| listener.backlog.is_none())?;
        let (sender, receiver) = mpsc::channel(MAX_BACKLOG);
        listener.backlog = Some(sender);
        Some(receiver)
    }

    /// Stops taking streams. Those that are open go on.
    pub(crate) fn close_backlog(&mut self, id: ListenerId) {
        if let Some(listener) = self.listeners.get_mut(&id) {
            listener.backlog = None;
        }
    }

    /// Whether a service with this key takes streams here.
    pub(crate) fn is_serving(&self, key: &PublicKey) -> bool {
        self.listeners
            .values()
            .any(|listener| listener.key == *key && listener.backlog.is_some())
    }

    /// Ends a service's sessions and forgets it, unless one of its streams is still open.
    pub(crate) fn remove_listener_if_unused(&mut self, io: &mut Io<'_>, id: ListenerId) -> bool {
        let belongs = |session: &Session| matches!(&session.end, End::Answerer(answerer) if answerer.listener == id);
        if self
            .table
            .values()
            .any(|session| belongs(session) && session.is_busy())
        {
            return false;
        }
        self.close_where(io, belongs);
        self.listeners.remove(&id);
        true
    }

    /// Answers a hello on a channel that belongs to no session.
    pub(super) fn ring(&mut self, io: &mut Io<'_>, channel: Channel, hello: Vec<u8>) -> Option<()> {
        let listener_id = match channel {
            Channel::Return(_) => None,
            Channel::Visitor(visitor) => Some(visitor.host),
            Channel::Route(_) | Channel::Visit(_) => return None,
        };
        // Answering a call to anyone would tell a gateway the service's address.
        if listener_id.is_some() && header_of(&hello)?.kind != Kind::Hello {
            return None;
        }
        let listener = self.listeners.get_mut(&listener_id)?;
        listener.hellos.take(io.env.now, 1).then_some(())?;
        let ring = Ring::read(&mut io.env.rng, &listener.exchange, &hello)?;
        let (name, resume) = ring
            .session
            .unwrap_or_else(|| (io.env.random_bytes(), false));
        let (key, tls, listening) = (
            listener.key.0,
            listener.tls.clone(),
            listener.backlog.is_some(),
        );
        let known = self.answered.get(&(listener_id, name)).copied();
        let verdict = match known {
            None if resume => Welcome::Unknown,
            None if !listening || !self.make_room_to_answer(io, listener_id) => Welcome::Refused,
            _ => Welcome::Accepted(name, key),
        };
        let (welcome, envelope) = ring.answer(&verdict).ok()?;
        io.send(channel, welcome.clone());
        matches!(verdict, Welcome::Accepted(..)).then_some(())?;
        let id = known.unwrap_or_else(|| {
            let quic = Quic::answerer(io.env, tls, self.next_window(listener_id));
            let id = self.insert(Session::new(
                io.env.now,
                name,
                End::Answerer(Answerer::new(listener_id)),
                quic,
            ));
            self.answered.insert((listener_id, name), id);
            id
        });
        if let End::Answerer(answerer) = &mut self.touch(id)?.end {
            answerer.offer(Offered {
                path: Path { channel, envelope },
                greeting: Some((hello, welcome)),
            });
        }
        self.index(channel, id);
        Some(())
    }

    fn answered_by(&self, id: ListenerId) -> usize {
        self.answered
            .keys()
            .filter(|(listener, _)| *listener == id)
            .count()
    }

    /// What a listener's next session may buffer. Its caller is told.
    pub(super) fn next_window(&self, id: ListenerId) -> u32 {
        (WINDOW_BUDGET / (self.answered_by(id) as u32 + 1)).clamp(MIN_WINDOW, MAX_WINDOW)
    }

    fn make_room_to_answer(&mut self, io: &mut Io<'_>, id: ListenerId) -> bool {
        self.answered_by(id) < MAX_ANSWERED
            || self.close_idlest(
                io,
                |end| matches!(end, End::Answerer(answerer) if answerer.listener == id),
            )
    }

    /// Hands the streams that the caller has opened to the listener.
    pub(super) fn take_streams(
        listeners: &std::collections::HashMap<ListenerId, Listener>,
        id: SessionId,
        session: &mut Session,
    ) {
        let (End::Answerer(answerer), Some((connection, streams))) =
            (&session.end, session.quic.parts())
        else {
            return;
        };
        while let Some(stream) = connection.streams().accept(Dir::Bi) {
            let backlog = listeners
                .get(&answerer.listener)
                .and_then(|listener| listener.backlog.as_ref());
            if backlog.is_some_and(|backlog| backlog.try_send((id, stream)).is_ok()) {
                session.handles += 1;
            } else {
                streams.release(connection, stream, Some(Reset::Refused));
            }
        }
    }
}
