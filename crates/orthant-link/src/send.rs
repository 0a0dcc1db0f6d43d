//! A message's way out: past the bandwidth cap, to a key set or to the queue that waits for one.

use orthant_routing::{Env, Time};
use orthant_wire::{Contact, FULL_DATAGRAM, MAX_MESSAGE, MAX_SMALL_MESSAGE, Peer, SMALL_DATAGRAM};

use crate::link::{Held, Link};
use crate::table::Slot;
use crate::{DropCause, LinkEvent, Links};

/// Messages that may wait for one link's handshake.
pub(crate) const MAX_WAITING_PER_LINK: usize = 128;
/// The same over all links. A link's first message is exempt, so dead peers cannot block live ones.
pub(crate) const MAX_WAITING: usize = 2048;
/// Sent messages kept until a pong: a few, or more while it is unknown whether full datagrams pass.
const MAX_HELD_PER_LINK: usize = 8;
const MAX_HELD_IN_DOUBT: usize = 128;
/// The same over all links: past the first figure, only links in doubt keep any.
const MAX_HELD: usize = 256;
pub(crate) const MAX_HELD_ALL: usize = 1024;

/// How a message is sized and queued.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Upkeep: in a small datagram if it fits, and served first under a bandwidth cap.
    Control,
    /// Always in a full datagram. Under a cap, lanes with different keys get equal shares, and light
    /// ones go first.
    Lane(u64),
}

impl Class {
    pub(crate) fn datagram_len(self, message: &[u8]) -> usize {
        if self == Self::Control && message.len() <= MAX_SMALL_MESSAGE {
            SMALL_DATAGRAM
        } else {
            FULL_DATAGRAM
        }
    }
}

impl Links {
    /// Sends a message of at most [`MAX_MESSAGE`] bytes, dialling first if `to` is a relay with no link.
    ///
    /// It may be lost or reordered. It arrives twice only if the link, having found the line narrow
    /// or the peer restarted, resends one that was merely late.
    pub fn send(&mut self, env: &mut Env, to: &Peer, message: &[u8], class: Class) {
        if message.len() > MAX_MESSAGE {
            return self.outbox.drops.count(DropCause::TooLong);
        }
        let slot = match (self.table.find(to.key()), to) {
            (Some(slot), Peer::Relay(contact)) => {
                self.note_contact(env, slot, contact);
                slot
            }
            (Some(slot), _) => slot,
            (None, Peer::Relay(contact)) if self.can_dial(contact) => {
                self.make_room(env, false, true);
                self.table.insert(Link::new(env, to.clone()))
            }
            (None, _) => {
                self.outbox.drops.count(DropCause::Unreachable);
                let event = if to.contact().is_some() {
                    LinkEvent::Unresponsive
                } else {
                    LinkEvent::Closed
                };
                return self.emit(event(to.clone()));
            }
        };
        self.submit(env, slot, message, class);
    }

    /// Whether to drop a message that has arrived, because it `is_new_work` and the bandwidth cap is
    /// overloaded. Work that was taken on before then keeps its pace.
    pub fn sheds(&mut self, now: Time, is_new_work: impl FnOnce() -> bool) -> bool {
        let sheds = (self.shaper.as_mut())
            .is_some_and(|it| it.is_overloaded() && is_new_work() && !it.admits_one(now));
        if sheds {
            self.outbox.drops.count(DropCause::Bandwidth);
        }
        sheds
    }

    /// Dials a newer contact than the link has. The peer keeps its old one until it answers there.
    fn note_contact(&mut self, env: &mut Env, slot: Slot, contact: &Contact) {
        let known = self.table[slot].to_dial.as_ref();
        if known.is_some_and(|known| contact.body().sequence > known.body().sequence)
            && self.can_dial(contact)
        {
            self.table[slot].to_dial = Some(contact.clone());
            self.table.end_dial(slot);
            self.start_dial(env, slot);
        }
    }

    pub(crate) fn submit(&mut self, env: &mut Env, slot: Slot, message: &[u8], class: Class) {
        let link = &mut self.table[slot];
        link.last_used = env.now;
        match &mut self.shaper {
            Some(shaper)
                if link.message_key_set(env.now).is_some()
                    && (!shaper.is_empty() || self.outbox.ready_at() > env.now) =>
            {
                if !shaper.push(link.peer.key(), message, class) {
                    self.outbox.drops.count(DropCause::Bandwidth);
                }
            }
            _ => self.transmit(env, slot, message, class),
        }
    }

    /// Sends as many queued messages as the bandwidth cap allows.
    pub(crate) fn release_shaped(&mut self, env: &mut Env) {
        while self.outbox.ready_at() <= env.now
            && let Some((to, parcel)) = self.shaper.as_mut().and_then(|shaper| shaper.pop())
        {
            match self.table.find(to) {
                Some(slot) => self.transmit(env, slot, &parcel.message, parcel.class),
                None => self.outbox.drops.count(DropCause::Unreachable),
            }
            if let Some(shaper) = &mut self.shaper {
                shaper.give_back(parcel);
            }
        }
    }

    fn transmit(&mut self, env: &mut Env, slot: Slot, message: &[u8], class: Class) {
        let (now, link) = (env.now, &mut self.table[slot]);
        let Some(key_set) = link.message_key_set(now) else {
            return self.wait_for_handshake(env, slot, message, class);
        };
        let len = class.datagram_len(message);
        link.seal_message(now, &mut self.outbox, key_set, message, len);

        let is_full = len == FULL_DATAGRAM;
        let moved = if is_full {
            link.watchdog.sent_full(now)
        } else {
            link.watchdog.sent_small(now)
        };
        let (per_link, in_all) = if link.mtu.is_in_doubt() {
            (MAX_HELD_IN_DOUBT, MAX_HELD_ALL)
        } else {
            (MAX_HELD_PER_LINK, MAX_HELD)
        };
        if link.held.len() < per_link
            && self.held_pool.in_use() < in_all
            && link.watchdog.deadline().is_some()
        {
            link.held.push(Held {
                parcel: self.held_pool.copy(message, class),
                ping: link.watchdog.next_serial(),
                in_full_datagram: is_full && !link.mtu.splits(),
            });
        }
        if moved {
            if link.watchdog.deadline().is_some_and(|due| due <= now) {
                link.ping(now, &mut self.outbox);
            }
            self.table.reschedule(slot);
        }
    }

    fn wait_for_handshake(&mut self, env: &mut Env, slot: Slot, message: &[u8], class: Class) {
        let link = &mut self.table[slot];
        if link.to_dial.is_none() {
            return self.outbox.drops.count(DropCause::Unreachable);
        }
        let has_room =
            link.waiting.len() < MAX_WAITING_PER_LINK && self.waiting_pool.in_use() < MAX_WAITING;
        if has_room || link.waiting.is_empty() {
            link.waiting
                .push_back((env.now, self.waiting_pool.copy(message, class)));
        } else {
            self.outbox.drops.count(DropCause::QueueFull);
        }
        self.start_dial(env, slot);
        if let Some(dial) = &mut self.table[slot].dial {
            dial.owes_report = true;
        }
    }

    /// Sends what waited for a handshake.
    pub(crate) fn flush_waiting(&mut self, env: &mut Env, slot: Slot) {
        for (_, parcel) in std::mem::take(&mut self.table[slot].waiting) {
            self.submit(env, slot, &parcel.message, parcel.class);
            self.waiting_pool.give_back(parcel);
        }
    }

    /// Forgets the held messages that `done` picks.
    pub(crate) fn release_held(&mut self, slot: Slot, done: impl Fn(&Held) -> bool) {
        for held in self.table[slot].held.extract_if(.., |held| done(held)) {
            self.held_pool.give_back(held.parcel);
        }
    }

    /// Sends again the held messages that `lost` picks.
    pub(crate) fn resend_held(&mut self, env: &mut Env, slot: Slot, lost: impl Fn(&Held) -> bool) {
        let lost: Vec<_> = self.table[slot]
            .held
            .extract_if(.., |held| lost(held))
            .collect();
        for Held { parcel, .. } in lost {
            self.submit(env, slot, &parcel.message, parcel.class);
            self.held_pool.give_back(parcel);
        }
    }
}
