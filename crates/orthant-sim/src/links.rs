//! A model of the link layer: what its handshakes cost in time and bytes, with none of its cryptography.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::time::Duration;

use orthant_routing::Time;

/// How long after a message to a silent peer the sender is told so.
pub(crate) const SILENCE: Duration = Duration::from_secs(1);
/// What each side sends to open a link.
pub(crate) const HANDSHAKE_BYTES: u64 = 450;
/// What is sent in vain to a peer that does not answer.
pub(crate) const VAIN_DIAL_BYTES: u64 = 3 * HANDSHAKE_BYTES;
/// How long an unused link between relays lasts.
const IDLE: Duration = Duration::from_secs(60);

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

/// The open links, each with when it stops being usable unless it is used.
#[derive(Default)]
pub(crate) struct Links {
    links: QuickMap<u64, Link>,
    next_purge: Time,
}

#[derive(Clone, Copy)]
pub(crate) struct Link {
    /// When the handshake ends.
    pub(crate) ready: Time,
    expires: Time,
}

fn key(a: usize, b: usize) -> u64 {
    (a.min(b) as u64) << 32 | a.max(b) as u64
}

impl Links {
    /// The open link between two hosts, which this use keeps open.
    pub(crate) fn touch(&mut self, now: Time, a: usize, b: usize) -> Option<Link> {
        let link = self
            .links
            .get_mut(&key(a, b))
            .filter(|link| link.expires > now)?;
        link.expires = link.expires.max(now + IDLE);
        Some(*link)
    }

    /// Opens a link. A host behind NAT keeps its links open with keepalives of their own.
    pub(crate) fn open(
        &mut self,
        now: Time,
        a: usize,
        b: usize,
        ready: Time,
        kept_open: bool,
    ) -> Link {
        if now >= self.next_purge {
            self.links.retain(|_, link| link.expires > now);
            self.next_purge = now + IDLE;
        }
        let link = Link {
            ready,
            expires: if kept_open {
                Time::from_micros(u64::MAX)
            } else {
                ready + IDLE
            },
        };
        self.links.insert(key(a, b), link);
        link
    }
}
