//! A model of the link layer: what its handshakes cost in time and bytes, with none of its cryptography.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::time::Duration;

use orthant_routing::Time;
use orthant_wire::SMALL_DATAGRAM;

/// How long after a message to a silent peer the sender is told so.
pub(crate) const SILENCE: Duration = Duration::from_secs(1);
/// What both sides send in a handshake: the initiator's part, the responder's, a ping and a pong.
pub(crate) const HANDSHAKE_BYTES: u64 = 2186 + 1400 + 2 * SMALL_BYTES;
/// The most that a message to a silent peer costs: five pings and eight initiations.
pub(crate) const VAIN_BYTES: u64 = 5 * SMALL_BYTES + 8 * 86;
/// A small cell, such as a ping or a pong.
const SMALL_BYTES: u64 = SMALL_DATAGRAM as u64;
/// How long an unused link between relays lasts.
const IDLE: Duration = Duration::from_secs(180);
/// How long a link's keys last.
const REKEY: Duration = Duration::from_secs(600);

/// What a datagram costs. A real link adds at most a ping and a pong to a full one; the model always does.
pub(crate) fn cell_bytes(datagram_len: usize) -> u64 {
    datagram_len as u64
        + if datagram_len > SMALL_DATAGRAM {
            2 * SMALL_BYTES
        } else {
            0
        }
}

/// Keys here are random or are host numbers, so one multiplication spreads them.
#[derive(Default)]
pub(crate) struct QuickHasher(u64);

impl Hasher for QuickHasher {
    fn finish(&self) -> u64 {
        self.0.rotate_left(26)
    }

    fn write(&mut self, bytes: &[u8]) {
        for chunk in bytes.chunks(8) {
            self.write_u64(
                chunk
                    .iter()
                    .fold(0, |word, &byte| word << 8 | u64::from(byte)),
            );
        }
    }

    fn write_u64(&mut self, word: u64) {
        self.0 = (self.0 ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }
}

/// A map that is only ever looked up, so that its order cannot reach a result.
pub(crate) type QuickMap<K, V> = HashMap<K, V, BuildHasherDefault<QuickHasher>>;

/// The open links.
#[derive(Default)]
pub(crate) struct Links {
    links: QuickMap<u64, Link>,
    next_purge: Time,
}

struct Link {
    /// When the last handshake ended, or will.
    keyed: Time,
    expires: Time,
    /// One way. Kept here because working it out costs more than the rest of a send.
    latency_ms: u16,
}

impl Link {
    fn passage(&self, now: Time, shakes_hands: bool) -> Passage {
        Passage {
            arrival: self.keyed.max(now) + Duration::from_millis(self.latency_ms.into()),
            shakes_hands,
        }
    }
}

/// When a message will arrive, and whether a handshake goes with it.
pub(crate) struct Passage {
    pub(crate) arrival: Time,
    pub(crate) shakes_hands: bool,
}

fn key(a: usize, b: usize) -> u64 {
    (a.min(b) as u64) << 32 | a.max(b) as u64
}

impl Links {
    /// Uses the open link between two hosts, if there is one.
    pub(crate) fn pass(&mut self, now: Time, a: usize, b: usize) -> Option<Passage> {
        let link = self
            .links
            .get_mut(&key(a, b))
            .filter(|link| link.expires > now)?;
        link.expires = link.expires.max(now + IDLE);
        let shakes_hands = now.since(link.keyed) >= REKEY;
        if shakes_hands {
            link.keyed = now;
        }
        Some(link.passage(now, shakes_hands))
    }

    /// Opens a link. A host behind NAT keeps its links open with keepalives of their own.
    pub(crate) fn open(
        &mut self,
        now: Time,
        a: usize,
        b: usize,
        latency: Duration,
        kept_open: bool,
    ) -> Passage {
        if now >= self.next_purge {
            self.links.retain(|_, link| link.expires > now);
            self.next_purge = now + IDLE;
        }
        let keyed = now + 2 * latency;
        let link = Link {
            keyed,
            expires: keyed + if kept_open { Duration::MAX } else { IDLE },
            latency_ms: latency.as_millis() as u16,
        };
        let passage = link.passage(now, true);
        self.links.insert(key(a, b), link);
        passage
    }
}
