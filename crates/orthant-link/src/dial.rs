//! The initiator's side of a handshake.

use std::net::SocketAddr;
use std::time::Duration;

use orthant_crypto::{
    ExchangeSecret, HandshakeKeys, HybridInitiator, KemSecret, Pattern, PublicKey, TransportKeys,
    is_low_order,
};
use orthant_routing::{Env, Time};
use orthant_wire::datagram::{
    ANSWER_HALF, Cookie, Half, HandshakePacket, HybridPacket, Introduction, Observed,
    SignedIntroduction,
};
use orthant_wire::{Codec, Contact, Peer};

use crate::classical::Knock;
use crate::key_set::KeySet;
use crate::mac::{MacKey, Stamped, prologue};
use crate::offers::BlindOffers;
use crate::outbox::Outbox;
use crate::reach::WANTS_COPY;
use crate::table::Slot;
use crate::{DropCause, LinkEvent, Links};

/// The protocol whose handshake this is.
pub(crate) const PROTOCOL: u8 = 2;
pub(crate) const INTRODUCTION_CONTEXT: &str = "orthant v2 introduction";

/// The wait after each attempt, in milliseconds, unless our links' round trip is longer. After the last,
/// the dial has failed.
const WAITS: [u64; 8] = [200, 200, 300, 300, 1000, 1000, 1000, 1000];
/// Unanswered attempts after which the peer is reported. One that sent a cookie has one more.
const ATTEMPTS_TO_REPORT: u8 = 4;
/// A message that has waited this long when a dial fails is dropped. A younger one gets another dial.
const MAX_WAIT: Duration = Duration::from_secs(4);

/// A handshake's duration may hold lost attempts, so it counts as a round trip of no more than this.
const LONGEST_SAMPLE: Duration = Duration::from_secs(1);

/// One of the addresses being dialled. Only one who receives there learns its index.
pub(crate) struct Target {
    address: SocketAddr,
    pub index: u32,
    cookie: Cookie,
    /// Whether a cookie has already drawn a repeat of this attempt.
    repeated: bool,
    /// Whether the index has come back, so that the address wants our offers.
    is_live: bool,
    /// Half of an answer, and the responder's index in it.
    half: Option<(u32, Half<ANSWER_HALF>)>,
}

/// Whom a dial calls, where, and since when.
pub(crate) struct Call {
    contact: Contact,
    pub mac: MacKey,
    pub targets: Vec<Target>,
    started: Time,
}

pub(crate) struct Dial {
    pub call: Call,
    hybrid: HybridInitiator,
    pub knock: Knock,
    attempt: u8,
    /// Whether the first attempt goes to IPv4 alone, so that relays agree on where they reach a peer.
    prefers_ipv4: bool,
    wants_copy: bool,
    /// Whether half of an answer has come from a port that was not dialled.
    saw_copy: bool,
    /// Answers that came from the dialled port while a copy from another was awaited.
    pub copies_missed: u8,
    pub due: Time,
    /// Whether a message was queued since the peer was last reported.
    pub owes_report: bool,
}

/// What a handshake leaves its initiator.
pub(crate) struct Concluded {
    pub protocol: u8,
    /// The target that answered.
    pub position: usize,
    pub remote_index: u32,
    pub observed: Observed,
    pub keys: TransportKeys,
    /// The last datagram, still to be sent.
    pub last: Vec<u8>,
}

impl Dial {
    /// Sends a knock, behind the offer if that is `blind` or wanted.
    fn initiate(&self, now: Time, target: &Target, blind: bool, outbox: &mut Outbox) {
        let (sender, cookie, mac) = (target.index, target.cookie, &self.call.mac);
        let attempt = self.attempt | if self.wants_copy { WANTS_COPY } else { 0 };
        if blind || target.is_live {
            for half in Half::split(self.hybrid.offer()) {
                let offer = HybridPacket::Offer {
                    sender,
                    attempt,
                    cookie,
                    half,
                };
                outbox.push(now, target.address, &mac.stamp(&offer));
            }
        }
        let noise = self.knock.noise;
        let knock = HandshakePacket::Initiation {
            sender,
            attempt,
            noise,
            cookie,
        };
        outbox.push(now, target.address, &mac.stamp(&knock));
    }

    /// Makes the current attempt at every address, unless all attempts are spent.
    fn attempt(
        &mut self,
        now: Time,
        round_trip: Duration,
        outbox: &mut Outbox,
        blind_offers: &mut BlindOffers,
    ) -> bool {
        let Some(&wait) = WAITS.get(usize::from(self.attempt)) else {
            return false;
        };
        self.due = now + Duration::from_millis(wait).max(round_trip + round_trip / 4);
        for target in &mut self.call.targets {
            target.repeated = false;
        }
        for target in &self.call.targets {
            if self.attempt > 0 || target.address.is_ipv4() || !self.prefers_ipv4 {
                let blind = !target.is_live && blind_offers.take(now, target.address);
                self.initiate(now, target, blind, outbox);
            }
        }
        true
    }

    /// Whether the peer has been silent for long enough to report it.
    fn is_overdue(&self, now: Time, round_trip: Duration) -> bool {
        let is_live = self.call.targets.iter().any(|target| target.is_live);
        let attempts = ATTEMPTS_TO_REPORT + u8::from(is_live);
        self.attempt >= attempts && now.since(self.call.started) >= round_trip * attempts.into()
    }

    pub(crate) fn is_other_port(&self, from: SocketAddr) -> bool {
        let mut targets = self.call.targets.iter();
        targets.all(|target| target.address.port() != from.port())
    }
}

impl Links {
    /// Whether `contact` is another's, valid under the address policy, and within our socket's reach.
    pub(crate) fn can_dial(&self, contact: &Contact) -> bool {
        contact
            .addresses()
            .iter()
            .any(|&address| self.config.families.reaches(address))
            && self
                .config
                .relay
                .as_ref()
                .is_none_or(|(_, own)| own.id() != contact.id())
            && !is_low_order(&contact.body().link_key)
            && self.config.network.verify(contact)
    }

    /// Opens a handshake, unless one is open or the peer is a client.
    pub(crate) fn start_dial(&mut self, env: &mut Env, slot: Slot) {
        let link = &mut self.table[slot];
        let Some(contact) = link.to_dial.clone().filter(|_| link.dial.is_none()) else {
            return;
        };
        link.low_power = self.config.low_power;
        let (network, remote) = (&self.config.network, &contact.body().link_key);
        let local = match &self.listener {
            Some(listener) => &listener.secret,
            None => link
                .throwaway
                .get_or_insert_with(|| ExchangeSecret::random(&mut env.rng)),
        };
        let keys = HandshakeKeys {
            prologue: &prologue(network, PROTOCOL, &contact.body().key),
            local: Some(local),
            remote: Some(remote),
            psk: network.psk(),
        };
        let hybrid =
            HybridInitiator::new(&mut env.rng, Pattern::XkPsk2, keys, KemSecret::generate());
        // Only a link key of low order fails here, and `can_dial` has refused those.
        let (Ok(hybrid), Ok(knock)) = (hybrid, Knock::new(&mut env.rng, network, &contact, keys))
        else {
            return;
        };

        let mut targets = Vec::new();
        for &address in contact.addresses() {
            if self.config.families.reaches(address) {
                let index = self.fresh_index(env);
                self.table.by_index.insert(index, slot);
                targets.push(Target {
                    address,
                    index,
                    cookie: Cookie::default(),
                    repeated: false,
                    is_live: false,
                    half: None,
                });
            }
        }
        let has_ipv4 = targets.iter().any(|target| target.address.is_ipv4());
        let mut dial = Box::new(Dial {
            call: Call {
                mac: MacKey::new(network, &contact.body().key, remote),
                contact,
                targets,
                started: env.now,
            },
            hybrid,
            knock,
            attempt: 0,
            prefers_ipv4: has_ipv4 && self.listener.is_some(),
            wants_copy: self.is_unproven(),
            saw_copy: false,
            copies_missed: 0,
            due: env.now,
            owes_report: !self.table[slot].waiting.is_empty(),
        });
        dial.attempt(
            env.now,
            self.round_trip,
            &mut self.outbox,
            &mut self.blind_offers,
        );
        self.table[slot].dial = Some(dial);
        self.table.reschedule(slot);
    }

    /// At a dial's deadline: tries again, or gives up.
    pub(crate) fn retry_dial(&mut self, env: &mut Env, slot: Slot) {
        let link = &mut self.table[slot];
        let Some(dial) = link.dial.as_mut().filter(|dial| dial.due <= env.now) else {
            return;
        };
        dial.attempt += 1;
        let goes_on = dial.attempt(
            env.now,
            self.round_trip,
            &mut self.outbox,
            &mut self.blind_offers,
        );
        if (!goes_on || dial.is_overdue(env.now, self.round_trip))
            && std::mem::take(&mut dial.owes_report)
        {
            let peer = link.peer.clone();
            self.emit(LinkEvent::Unresponsive(peer));
        }
        if goes_on {
            return;
        }
        self.table.end_dial(slot);
        let waiting = &mut self.table[slot].waiting;
        while let Some((_, parcel)) =
            waiting.pop_front_if(|(since, _)| env.now.since(*since) >= MAX_WAIT)
        {
            self.outbox.drops.count(DropCause::Unreachable);
            self.waiting_pool.give_back(parcel);
        }
        if !waiting.is_empty() {
            self.start_dial(env, slot);
        }
    }

    /// The link, and the target's position in its dial, that an authentic reply is for.
    pub(crate) fn dial_for(&self, index: u32, stamped: &Stamped<'_>) -> Option<(Slot, usize)> {
        let slot = *self.table.by_index.get(&index)?;
        let call = &self.table[slot].dial.as_ref()?.call;
        let position = call
            .targets
            .iter()
            .position(|target| target.index == index)?;
        call.mac.accepts(stamped).then_some((slot, position))
    }

    pub(crate) fn handle_cookie(
        &mut self,
        now: Time,
        index: u32,
        cookie: Cookie,
        stamped: &Stamped<'_>,
    ) -> Option<()> {
        let (slot, position) = self.dial_for(index, stamped)?;
        let dial = self.table[slot].dial.as_mut()?;
        let target = &mut dial.call.targets[position];
        target.is_live = true;
        let is_new = std::mem::replace(&mut target.cookie, cookie) != cookie;
        if is_new && !std::mem::replace(&mut target.repeated, true) {
            dial.initiate(now, &dial.call.targets[position], false, &mut self.outbox);
        }
        Some(())
    }

    pub(crate) fn handle_answer(
        &mut self,
        env: &mut Env,
        from: SocketAddr,
        (local_index, remote_index): (u32, u32),
        half: Half<ANSWER_HALF>,
        stamped: &Stamped<'_>,
    ) -> Option<()> {
        let (slot, position) = self.dial_for(local_index, stamped)?;
        let dial = self.table[slot].dial.as_mut()?;
        dial.saw_copy |= dial.is_other_port(from);
        let (saw_copy, target) = (dial.saw_copy, &mut dial.call.targets[position]);
        target.is_live = true;
        let waiting = target
            .half
            .take()
            .filter(|&(index, _)| index == remote_index);
        let Some(answer) = waiting.as_ref().and_then(|(_, other)| half.join(other)) else {
            target.half = Some((remote_index, half));
            // A half that was here already counts as dropped.
            return waiting.is_none().then_some(());
        };
        if !saw_copy && self.waits_for_copy(env.now, slot) {
            return Some(());
        }
        let dial = self.table[slot].dial.as_mut()?;
        let responder = PublicKey(dial.call.contact.body().key);
        let observed = Observed::decode(&dial.hybrid.read(&responder, &answer).ok()?).ok()?;

        let introduction = self.introduce(slot, saw_copy);
        let dial = *self.table.end_dial(slot)?;
        let mut handshake = dial.hybrid.into_noise();
        let signer = self
            .config
            .relay
            .as_ref()
            .filter(|_| introduction.0.is_some());
        let signature = signer.map_or([0; 64], |(identity, _)| {
            identity.sign(INTRODUCTION_CONTEXT, &[handshake.transcript()])
        });
        let payload = SignedIntroduction {
            introduction,
            signature,
        };
        let last = dial.call.mac.stamp(&HybridPacket::Confirm {
            receiver: remote_index,
            noise: handshake.write(&payload.encode()).ok()?.try_into().ok()?,
        });
        let keys = handshake.finish().ok()?;
        let concluded = Concluded {
            protocol: PROTOCOL,
            position,
            remote_index,
            observed,
            keys,
            last,
        };
        self.establish(env, slot, dial.call, concluded);
        Some(())
    }

    /// What we say of ourselves to a peer that has answered, perhaps with a copy from another port.
    pub(crate) fn introduce(&mut self, slot: Slot, saw_copy: bool) -> Introduction {
        if saw_copy && self.is_unproven() {
            self.announce();
        }
        self.table[slot].unannounced = self.is_unproven();
        let own = self.config.relay.as_ref().filter(|_| self.config.announce);
        Introduction(own.map(|(_, contact)| contact.clone()))
    }

    /// Gives the link the keys that its dial has made.
    pub(crate) fn establish(
        &mut self,
        env: &mut Env,
        slot: Slot,
        call: Call,
        concluded: Concluded,
    ) {
        for target in &call.targets {
            self.blind_offers.answered(target.address);
        }
        let target = &call.targets[concluded.position];
        let mut key_set = KeySet::new(
            env.now,
            &concluded.keys,
            target.index,
            concluded.remote_index,
        );
        key_set.unconfirmed = Some(concluded.last);
        self.note_round_trip(env.now.since(call.started).min(LONGEST_SAMPLE));
        let link = &mut self.table[slot];
        key_set.standby = link.message_key_set(env.now).is_some() && link.watchdog.misses() == 0;
        link.watchdog.guess_round_trip(env.now.since(call.started));
        (link.peer, link.observed) = (Peer::Relay(call.contact), Some(concluded.observed.0));
        link.protocol = concluded.protocol;
        self.install(env, slot, key_set, target.address);
    }
}
