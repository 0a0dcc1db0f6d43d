//! The responder's side of a handshake.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use orthant_crypto::{ExchangeSecret, Handshake, HandshakeKeys, Identity, Pattern};
use orthant_routing::{Env, Time, TokenBucket};
use orthant_wire::datagram::{
    Cookie, HandshakePacket, Introduction, NoiseClosing, NoiseOpening, Observed,
};
use orthant_wire::{ClientId, Codec, Contact, IpPrefix, Peer, PeerKey};

use crate::gate::{Admission, Gate};
use crate::key_set::KeySet;
use crate::link::Link;
use crate::mac::{MacKey, Stamped, prologue};
use crate::meter::wire_len;
use crate::outbox::Outbox;
use crate::reach::WANTS_COPY;
use crate::table::Slot;
use crate::{DropCause, LinkConfig, Links};

/// Answered initiations that may await their finish. At the full budget the oldest lasts over a second.
pub(crate) const MAX_PENDING: usize = 1024;
const PENDING_LIFETIME: Duration = Duration::from_secs(6);
/// Retries of one initiation that get its response again.
const MAX_REPEATS: u8 = 8;
/// Under a bandwidth cap, replies to initiations may take this part of it, and this much at once.
const STRANGERS_SHARE: u64 = 4;
const STRANGERS_BURST: u64 = 8192;

/// A handshake that is answered and not yet finished.
struct Pending {
    from: SocketAddr,
    opening: NoiseOpening,
    remote_index: u32,
    handshake: Handshake,
    response: Vec<u8>,
    repeats: u8,
    answered_at: Time,
}

pub(crate) struct Listener {
    pub secret: ExchangeSecret,
    prologue: Vec<u8>,
    mac: MacKey,
    gate: Gate,
    pending: HashMap<u32, Pending>,
    by_opening: HashMap<(SocketAddr, NoiseOpening), u32>,
    /// When each index lapses, oldest first. One that is finished stays listed until it is first.
    lapses: VecDeque<(Time, u32)>,
    reply_budget: Option<TokenBucket>,
    next_client: u64,
}

impl Listener {
    pub(crate) fn new(env: &mut Env, identity: &Identity, config: &LinkConfig) -> Self {
        let secret = identity.link_secret();
        let prologue = prologue(&config.network, &identity.public().0);
        Self {
            mac: MacKey::new(&config.network, &prologue, secret.public()),
            prologue,
            secret,
            gate: Gate::new(env, config.network.is_private()),
            pending: HashMap::new(),
            by_opening: HashMap::new(),
            lapses: VecDeque::new(),
            reply_budget: config
                .bandwidth
                .map(|cap| TokenBucket::new(env.now, cap / STRANGERS_SHARE, STRANGERS_BURST)),
            next_client: 0,
        }
    }

    pub(crate) fn is_pending(&self, index: u32) -> bool {
        self.pending.contains_key(&index)
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        self.lapses.front().map(|&(at, _)| at)
    }

    pub(crate) fn expire(&mut self, now: Time) {
        while let Some(&(at, index)) = self.lapses.front()
            && (at <= now || self.lapses.len() > MAX_PENDING || !self.is_pending(index))
        {
            self.lapses.pop_front();
            self.take(index);
        }
    }

    fn take(&mut self, index: u32) -> Option<Pending> {
        let pending = self.pending.remove(&index)?;
        self.by_opening.remove(&(pending.from, pending.opening));
        Some(pending)
    }
}

/// Replies to an address that has proved nothing. Each reply, and its copy, is about the initiation's size.
fn reply(
    now: Time,
    budget: &mut Option<TokenBucket>,
    outbox: &mut Outbox,
    (to, with_copy): (SocketAddr, bool),
    datagram: &[u8],
) {
    let cost = wire_len(to, datagram.len()) * (1 + u64::from(with_copy));
    if budget
        .as_mut()
        .is_some_and(|budget| !budget.take(now, cost))
    {
        return outbox.drops.count(DropCause::Bandwidth);
    }
    if with_copy {
        outbox.push_from_other_port(now, to, datagram);
    }
    outbox.push(now, to, datagram);
}

impl Links {
    pub(crate) fn handle_initiation(
        &mut self,
        env: &mut Env,
        from: SocketAddr,
        (remote_index, attempt, opening, cookie): (u32, u8, NoiseOpening, Cookie),
        stamped: &Stamped<'_>,
    ) -> Result<(), DropCause> {
        let (now, local_index) = (env.now, self.fresh_index(env));
        let with_copy = attempt & WANTS_COPY != 0;
        let listener = self
            .listener
            .as_mut()
            .filter(|own| own.mac.accepts(stamped))
            .ok_or(DropCause::Invalid)?;
        if !listener.gate.is_fresh(stamped.mac) {
            return Err(DropCause::Replayed);
        }
        let answered = listener.by_opening.get(&(from, opening));
        if let Some(pending) = answered.and_then(|index| listener.pending.get_mut(index)) {
            pending.repeats = pending
                .repeats
                .checked_sub(1)
                .ok_or(DropCause::HandshakeLimit)?;
            reply(
                now,
                &mut listener.reply_budget,
                &mut self.outbox,
                (from, with_copy),
                &pending.response,
            );
            return Ok(());
        }
        match listener.gate.admit(now, from, &opening, &cookie) {
            Admission::Handshake => {}
            Admission::Refuse => return Err(DropCause::HandshakeLimit),
            Admission::AskCookie(cookie) => {
                let datagram = listener.mac.stamp(&HandshakePacket::Cookie {
                    receiver: remote_index,
                    cookie,
                });
                reply(
                    now,
                    &mut listener.reply_budget,
                    &mut self.outbox,
                    (from, false),
                    &datagram,
                );
                return Ok(());
            }
        }

        let network = &self.config.network;
        let keys = HandshakeKeys {
            prologue: &listener.prologue,
            local: Some(&listener.secret),
            remote: None,
            psk: network.psk(),
        };
        let mut handshake = Handshake::responder(&mut env.rng, Pattern::XkPsk3, keys);
        let noise = handshake
            .read(&opening)
            .and_then(|_| handshake.write(&Observed(from).encode()));
        let noise = noise
            .ok()
            .and_then(|noise| noise.try_into().ok())
            .ok_or(DropCause::Invalid)?;
        let response = listener.mac.stamp(&HandshakePacket::Response {
            receiver: remote_index,
            sender: local_index,
            noise,
        });
        reply(
            now,
            &mut listener.reply_budget,
            &mut self.outbox,
            (from, with_copy),
            &response,
        );

        let pending = Pending {
            from,
            opening,
            remote_index,
            handshake,
            response,
            repeats: MAX_REPEATS,
            answered_at: now,
        };
        listener.pending.insert(local_index, pending);
        listener.by_opening.insert((from, opening), local_index);
        listener
            .lapses
            .push_back((now + PENDING_LIFETIME, local_index));
        listener.expire(now);
        Ok(())
    }

    pub(crate) fn handle_finish(
        &mut self,
        env: &mut Env,
        from: SocketAddr,
        (index, noise): (u32, &NoiseClosing),
        stamped: &Stamped<'_>,
    ) -> Result<(), DropCause> {
        let listener = self.listener.as_mut().ok_or(DropCause::Invalid)?;
        // The index went only to `from`, so its return from there proves the address.
        let expected = listener
            .pending
            .get(&index)
            .is_some_and(|pending| pending.from == from);
        if !expected || !listener.mac.accepts(stamped) {
            return Err(DropCause::Invalid);
        }
        // Taken before it is checked: one budgeted initiation buys one try.
        let Pending {
            mut handshake,
            remote_index,
            answered_at,
            ..
        } = listener.take(index).ok_or(DropCause::Invalid)?;
        listener.expire(env.now);
        let payload = handshake.read(noise).map_err(|_| DropCause::Invalid)?;
        let Introduction(contact) =
            Introduction::decode(&payload).map_err(|_| DropCause::Invalid)?;
        let static_key = handshake.remote_static().ok_or(DropCause::Invalid)?;
        let keys = handshake.finish().map_err(|_| DropCause::Invalid)?;

        let slot = self
            .link_for(env, from, static_key, contact)
            .ok_or(DropCause::LinkLimit)?;
        self.table[slot]
            .watchdog
            .guess_round_trip(env.now.since(answered_at));
        self.install(
            env,
            slot,
            KeySet::new(env.now, &keys, index, remote_index),
            from,
        );
        Ok(())
    }

    /// The link that a finished handshake belongs to: the one that its peer has, or a new one.
    fn link_for(
        &mut self,
        env: &mut Env,
        from: SocketAddr,
        static_key: [u8; 32],
        contact: Option<Contact>,
    ) -> Option<Slot> {
        let contact = contact
            .filter(|contact| contact.body().link_key == static_key && self.can_dial(contact));
        let known = contact
            .as_ref()
            .and_then(|contact| self.table.find(PeerKey::Relay(contact.id())));
        let is_from =
            |address: &SocketAddr| (address.ip(), address.port()) == (from.ip(), from.port());
        let proven = contact.filter(|contact| contact.addresses().iter().any(is_from));
        match (known, &proven) {
            (Some(slot), Some(contact)) => {
                let link = &mut self.table[slot];
                (link.peer, link.to_dial) = (Peer::Relay(contact.clone()), proven);
                return Some(slot);
            }
            // A relay that proved its address earlier on this link may since have roamed.
            (Some(slot), None) if self.table[slot].was_established() => return Some(slot),
            (_, None) if let Some(slot) = self.table.find_client(&static_key) => return Some(slot),
            _ => {}
        }

        let prefix = (!self.config.network.is_private()).then(|| IpPrefix::of(from.ip()));
        let over_share = prefix
            .is_some_and(|prefix| self.table.in_prefix(prefix) >= self.config.max_links_per_prefix);
        if over_share || !self.make_room(env, proven.is_none(), false) {
            return None;
        }
        // A relay that was taken for a client until now has no more use for that link.
        if let Some(slot) = self.table.find_client(&static_key) {
            self.handle_close(env, slot, true);
        }
        let client_key = proven.is_none().then_some(static_key);
        let listener = self.listener.as_mut()?;
        let peer = proven.map(Peer::Relay).unwrap_or_else(|| {
            listener.next_client += 1;
            Peer::Client(ClientId(listener.next_client))
        });
        let mut link = Link::new(env, peer);
        (link.client_key, link.prefix) = (client_key, prefix);
        Some(self.table.insert(link))
    }
}
