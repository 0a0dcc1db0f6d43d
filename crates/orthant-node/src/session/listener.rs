//! Who answers here: this relay, and each service; and the hellos that start their sessions.
//!
//! Listeners share no limit. If they did, load on one would show at another, and link the two.

use std::collections::VecDeque;
use std::sync::Arc;

use orthant_crypto::{ExchangeSecret, Identity, PublicKey};
use orthant_onion::HostId;
use orthant_routing::{Time, TokenBucket};
use orthant_wire::session::{Kind, Welcome};
use quinn_proto::crypto;

use super::answerer::{Answerer, Offered};
use super::budget::{MAX_WINDOW, MIN_WINDOW};
use super::envelope::{Ring, header_of};
use super::quic::Quic;
use super::state::{End, Io, Sealed, Session};
use super::{MAX_STREAMS, Notice, Reset, SessionId, Sessions, StreamId};
use crate::task::Topic;
use crate::{Channel, Wake, tls};

/// Hellos that one listener answers a second, and at once.
const HELLOS: (u64, u64) = (500, 500);
/// The most sessions that one listener answers at once.
const MAX_ANSWERED: usize = 2048;
/// Each new session may buffer this many bytes over the number of its listener's sessions, within bounds.
const WINDOW_BUDGET: u32 = 256 << 20;

/// Something on this node that answers sessions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ListenerId {
    /// The relay itself.
    Relay,
    /// A service.
    Service(HostId),
}

pub(super) struct Listener {
    key: PublicKey,
    exchange: ExchangeSecret,
    tls: Arc<dyn crypto::ServerConfig>,
    hellos: TokenBucket,
    /// While it takes streams, those that wait to be accepted: at most [`MAX_STREAMS`].
    backlog: Option<VecDeque<StreamId>>,
}

impl Session {
    fn answers_for(&self, id: ListenerId) -> bool {
        matches!(&self.end, End::Answerer(answerer) if answerer.listener == id)
    }
}

impl Sessions {
    /// Starts answering hellos, with a refusal until [`open_backlog`](Self::open_backlog).
    pub(crate) fn add_listener(
        &mut self,
        id: ListenerId,
        identity: Arc<Identity>,
        clients: Option<Vec<PublicKey>>,
    ) {
        let listener = Listener {
            key: identity.public(),
            exchange: identity.exchange_secret(),
            tls: tls::answerer(identity, clients),
            hellos: TokenBucket::new(Time::ZERO, HELLOS.0, HELLOS.1),
            backlog: None,
        };
        self.listeners.insert(id, listener);
    }

    /// Starts taking streams. False if there is no such listener, or it takes them already.
    pub(crate) fn open_backlog(&mut self, id: ListenerId) -> bool {
        let closed = (self.listeners.get_mut(&id)).filter(|it| it.backlog.is_none());
        closed
            .map(|it| it.backlog = Some(VecDeque::new()))
            .is_some()
    }

    /// Stops taking streams, and refuses those that wait. Those that are open go on.
    pub(crate) fn close_backlog(&mut self, now: Time, id: ListenerId) {
        let waiting = self.listeners.get_mut(&id).and_then(|it| it.backlog.take());
        for stream in waiting.into_iter().flatten() {
            self.release(now, stream, Some(Reset::Refused));
        }
        if let ListenerId::Service(host) = id {
            self.notices.push(Notice::Topic(Topic::Host(host)));
        }
    }

    pub(crate) fn next_incoming(&mut self, id: ListenerId) -> Option<StreamId> {
        self.listeners.get_mut(&id)?.backlog.as_mut()?.pop_front()
    }

    pub(crate) fn takes_streams(&self, id: ListenerId) -> bool {
        (self.listeners.get(&id)).is_some_and(|it| it.backlog.is_some())
    }

    /// Whether a service with this key takes streams here.
    pub(crate) fn is_serving(&self, key: &PublicKey) -> bool {
        (self.listeners.values()).any(|it| it.key == *key && it.backlog.is_some())
    }

    /// Whether one of a listener's streams is still open or undelivered.
    pub(crate) fn is_in_use(&self, id: ListenerId) -> bool {
        (self.table.values()).any(|session| session.answers_for(id) && session.is_busy())
    }

    /// Ends a service's sessions, and forgets it.
    pub(crate) fn remove_listener(&mut self, io: &mut Io<'_>, id: ListenerId) {
        self.close_backlog(io.env.now, id);
        self.close_where(io, |session| session.answers_for(id));
        self.listeners.remove(&id);
    }

    /// Answers a hello on a channel that belongs to no session.
    pub(super) fn ring(&mut self, io: &mut Io<'_>, channel: Channel, hello: Vec<u8>) -> Option<()> {
        let listener_id = match (channel, header_of(&hello)?.kind) {
            (Channel::Return(_), Kind::Hello | Kind::HelloAnyone) => ListenerId::Relay,
            // A service answers no call to anyone, which would tell a gateway its address.
            (Channel::Visitor(visitor), Kind::Hello) => ListenerId::Service(visitor.host),
            _ => return None,
        };
        let listener = self.listeners.get_mut(&listener_id)?;
        listener.hellos.take(io.env.now, 1).then_some(())?;
        let ring = Ring::read(&mut io.env.rng, &listener.exchange, &hello)?;
        let (name, resume) = (ring.session).unwrap_or_else(|| (io.env.random_bytes(), false));
        let (key, tls) = (listener.key.0, listener.tls.clone());
        let known = self.answered.get(&(listener_id, name)).copied();
        let verdict = match known {
            None if resume => Welcome::Unknown,
            None if !self.takes_streams(listener_id) => Welcome::Refused,
            None if !self.make_room_to_answer(io, listener_id) => Welcome::Refused,
            _ => Welcome::Accepted(name, key),
        };
        let (welcome, envelope) = ring.answer(&verdict).ok()?;
        io.send(channel, welcome.clone());
        matches!(verdict, Welcome::Accepted(..)).then_some(())?;
        let id = known.unwrap_or_else(|| {
            let quic = Quic::answerer(io.env, tls, self.next_window(listener_id));
            let end = End::Answerer(Answerer::new(listener_id));
            let id = self.insert(Session::new(io.env.now, name, end, quic));
            self.answered.insert((listener_id, name), id);
            id
        });
        if let End::Answerer(answerer) = &mut self.touch(id)?.end {
            answerer.offer(Offered {
                sealed: Sealed { channel, envelope },
                greeting: Some((hello, welcome)),
            });
        }
        self.index(channel, id);
        Some(())
    }

    fn answered_by(&self, id: ListenerId) -> usize {
        self.answered.range((id, [0; 16])..=(id, [255; 16])).count()
    }

    /// What a listener's next session may buffer. Its caller is told.
    fn next_window(&self, id: ListenerId) -> u32 {
        (WINDOW_BUDGET / (self.answered_by(id) as u32 + 1)).clamp(MIN_WINDOW, MAX_WINDOW)
    }

    fn make_room_to_answer(&mut self, io: &mut Io<'_>, id: ListenerId) -> bool {
        self.answered_by(id) < MAX_ANSWERED
            || self.close_idlest(io, |session| session.answers_for(id))
    }

    /// Hands the streams that a caller has opened to their listener.
    pub(super) fn take_streams(&mut self, id: SessionId) -> Option<()> {
        let session = self.table.get_mut(&id)?;
        let End::Answerer(Answerer { listener, .. }) = session.end else {
            return None;
        };
        let (connection, streams) = session.quic.parts()?;
        while let Some(stream) = streams.next_incoming(connection) {
            let backlog = (self.listeners.get_mut(&listener)).and_then(|it| it.backlog.as_mut());
            match backlog {
                Some(backlog) if backlog.len() < MAX_STREAMS && streams.len() <= MAX_STREAMS => {
                    backlog.push_back(StreamId(id, stream));
                    self.notices.push(Notice::Wake(Wake::Incoming(listener)));
                }
                Some(_) => streams.release(connection, stream, Some(Reset::Full)),
                None => streams.release(connection, stream, Some(Reset::Refused)),
            }
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use orthant_crypto::NetworkParams;
    use orthant_onion::{Onion, OnionConfig};

    use super::*;

    #[test]
    fn a_relays_sessions_do_not_show_in_the_window_of_its_service() {
        let network = NetworkParams::new([1; 32], 0, true, None);
        let host = Onion::new(Time::ZERO, OnionConfig::default(), network, None).host(Time::ZERO);
        let mut sessions = Sessions::default();
        let busy = (0..63).map(|name| ((ListenerId::Relay, [name; 16]), SessionId(0)));
        sessions.answered.extend(busy);
        let listeners = [ListenerId::Relay, ListenerId::Service(host)];
        let windows = listeners.map(|listener| sessions.next_window(listener));
        assert_eq!(windows, [4 << 20, MAX_WINDOW]);
    }
}
