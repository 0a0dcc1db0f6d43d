//! The initiator's side of a handshake.

use std::net::SocketAddr;
use std::time::Duration;

use orthant_crypto::{ExchangeSecret, Handshake, HandshakeKeys, Pattern};
use orthant_routing::{Env, Time};
use orthant_wire::datagram::{
    Cookie, HandshakePacket, Introduction, NoiseOpening, NoiseReply, Observed,
};
use orthant_wire::{Codec, Contact, Peer};

use crate::key_set::KeySet;
use crate::mac::{MacKey, Stamped, prologue};
use crate::outbox::Outbox;
use crate::reach::WANTS_COPY;
use crate::table::Slot;
use crate::{DropCause, LinkEvent, Links};

/// The wait after each initiation, in milliseconds. After the last, the dial has failed.
const WAITS: [u64; 8] = [200, 200, 300, 300, 1000, 1000, 1000, 1000];
/// Unanswered initiations after which the peer is reported.
const ATTEMPTS_TO_REPORT: u8 = 4;
/// A message that has waited this long when a dial fails is dropped. A younger one gets another dial.
const MAX_WAIT: Duration = Duration::from_secs(4);

/// One of the addresses being dialled. Only one who receives there learns its index.
pub(crate) struct Target {
    address: SocketAddr,
    pub index: u32,
    cookie: Cookie,
    /// Whether a cookie has already drawn an extra initiation in this attempt.
    repeated: bool,
}

pub(crate) struct Dial {
    contact: Contact,
    handshake: Handshake,
    mac: MacKey,
    noise: NoiseOpening,
    pub targets: Vec<Target>,
    attempt: u8,
    wants_copy: bool,
    /// Responses that came from the dialled port while a copy from another was awaited.
    pub copies_missed: u8,
    started: Time,
    pub due: Time,
    /// Whether a message was queued since the peer was last reported.
    pub owes_report: bool,
}

impl Dial {
    fn initiate(&self, now: Time, target: &Target, outbox: &mut Outbox) {
        let Target {
            address,
            index,
            cookie,
            ..
        } = *target;
        let packet = HandshakePacket::Initiation {
            sender: index,
            attempt: self.attempt | if self.wants_copy { WANTS_COPY } else { 0 },
            noise: self.noise,
            cookie,
        };
        outbox.push(now, address, &self.mac.stamp(&packet));
    }

    /// Makes the current attempt at every address, unless all attempts are spent.
    fn attempt(&mut self, now: Time, outbox: &mut Outbox) -> bool {
        let Some(&wait) = WAITS.get(usize::from(self.attempt)) else {
            return false;
        };
        self.due = now + Duration::from_millis(wait);
        self.targets
            .iter_mut()
            .for_each(|target| target.repeated = false);
        self.targets
            .iter()
            .for_each(|target| self.initiate(now, target, outbox));
        true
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
            && self.config.network.verify(contact)
    }

    /// Opens a handshake, unless one is open or the peer is a client.
    pub(crate) fn start_dial(&mut self, env: &mut Env, slot: Slot) {
        let link = &mut self.table[slot];
        let Some(contact) = link.to_dial.clone().filter(|_| link.dial.is_none()) else {
            return;
        };
        let (network, remote) = (&self.config.network, &contact.body().link_key);
        let local = match &self.listener {
            Some(listener) => &listener.secret,
            None => link
                .throwaway
                .get_or_insert_with(|| ExchangeSecret::random(&mut env.rng)),
        };
        let prologue = &prologue(network, &contact.body().key);
        let keys = HandshakeKeys {
            prologue,
            local: Some(local),
            remote: Some(remote),
            psk: network.psk(),
        };
        let mut handshake = Handshake::initiator(&mut env.rng, Pattern::XkPsk3, keys);
        // A link key of low order gives a dial with no targets, which fails like any other.
        let noise = handshake
            .write(&[])
            .ok()
            .and_then(|noise| NoiseOpening::try_from(noise).ok());

        let mut targets = Vec::new();
        for &address in contact.addresses() {
            if noise.is_some() && self.config.families.reaches(address) {
                let index = self.fresh_index(env);
                self.table.by_index.insert(index, slot);
                targets.push(Target {
                    address,
                    index,
                    cookie: Cookie::default(),
                    repeated: false,
                });
            }
        }
        let mut dial = Box::new(Dial {
            mac: MacKey::new(network, prologue, remote),
            contact,
            handshake,
            noise: noise.unwrap_or([0; _]),
            targets,
            attempt: 0,
            wants_copy: self.is_unproven(),
            copies_missed: 0,
            started: env.now,
            due: env.now,
            owes_report: !self.table[slot].waiting.is_empty(),
        });
        dial.attempt(env.now, &mut self.outbox);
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
        let goes_on = dial.attempt(env.now, &mut self.outbox);
        if dial.attempt >= ATTEMPTS_TO_REPORT && std::mem::take(&mut dial.owes_report) {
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
    fn dial_for(&self, index: u32, stamped: &Stamped<'_>) -> Option<(Slot, usize)> {
        let slot = *self.table.by_index.get(&index)?;
        let dial = self.table[slot]
            .dial
            .as_ref()
            .filter(|dial| dial.mac.accepts(stamped))?;
        Some((
            slot,
            dial.targets
                .iter()
                .position(|target| target.index == index)?,
        ))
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
        let target = &mut dial.targets[position];
        let is_new = std::mem::replace(&mut target.cookie, cookie) != cookie;
        if is_new && !std::mem::replace(&mut target.repeated, true) {
            dial.initiate(now, &dial.targets[position], &mut self.outbox);
        }
        Some(())
    }

    pub(crate) fn handle_response(
        &mut self,
        env: &mut Env,
        from: SocketAddr,
        (local_index, remote_index): (u32, u32),
        noise: &NoiseReply,
        stamped: &Stamped<'_>,
    ) -> Option<()> {
        let (slot, position) = self.dial_for(local_index, stamped)?;
        let targets = &self.table[slot].dial.as_ref()?.targets;
        let is_copy = targets
            .iter()
            .all(|target| target.address.port() != from.port());
        if !is_copy && self.waits_for_copy(env.now, slot) {
            return Some(());
        }
        let handshake = &mut self.table[slot].dial.as_mut()?.handshake;
        let Observed(observed) = Observed::decode(&handshake.read(noise).ok()?).ok()?;
        if is_copy && self.is_unproven() {
            self.announce();
        }
        self.table[slot].unannounced = self.is_unproven();
        let own = self.config.relay.as_ref().filter(|_| self.config.announce);
        let introduction = Introduction(own.map(|(_, contact)| contact.clone()));
        let handshake = &mut self.table[slot].dial.as_mut()?.handshake;
        let noise = Box::new(
            handshake
                .write(&introduction.encode())
                .ok()?
                .try_into()
                .ok()?,
        );

        let dial = *self.table.end_dial(slot)?;
        let mut key_set = KeySet::new(
            env.now,
            &dial.handshake.finish().ok()?,
            local_index,
            remote_index,
        );
        key_set.unconfirmed = Some(dial.mac.stamp(&HandshakePacket::Finish {
            receiver: remote_index,
            noise,
        }));
        let link = &mut self.table[slot];
        key_set.standby = link.message_key_set(env.now).is_some() && link.watchdog.misses() == 0;
        link.watchdog.guess_round_trip(env.now.since(dial.started));
        (link.peer, link.observed) = (Peer::Relay(dial.contact), Some(observed));
        self.install(env, slot, key_set, dial.targets[position].address);
        Some(())
    }
}
