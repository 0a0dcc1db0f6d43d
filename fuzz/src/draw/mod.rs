//! Turns any bytes into well-formed values, for the targets and for the tests of encodings.

mod circuit;
mod link;
mod overlay;
mod store;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use orthant_routing::Id;
use orthant_wire::circuit::Token;
use orthant_wire::store::Header;
use orthant_wire::{
    Contact, ContactBody, MAX_ADDRESSES, MAX_PROFILE_FIELDS, Message, ProfileBody, ProfileField,
    RelayProfile,
};

/// Values that mean something to the receiver, and that chance would never hit.
#[derive(Default)]
pub struct Known {
    /// Relays, real or not.
    pub contacts: Vec<Contact>,
    /// Nonces, labels, circuit IDs and flows.
    pub numbers: Vec<u64>,
    /// Gateways' tokens.
    pub tokens: Vec<Token>,
    /// Signed headers and their bodies.
    pub entries: Vec<(Header, Arc<[u8]>)>,
}

/// A source of choices. Once its bytes run out, it makes the first choice each time.
pub struct Draw<'a> {
    unread: &'a [u8],
    /// What is mostly drawn in place of made-up values.
    pub known: Known,
}

impl<'a> Draw<'a> {
    /// Starts at the first byte, knowing nothing.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self {
            unread: bytes,
            known: Known::default(),
        }
    }

    /// Whether every byte is used.
    pub fn is_spent(&self) -> bool {
        self.unread.is_empty()
    }

    /// Any byte.
    pub fn byte(&mut self) -> u8 {
        self.unread.split_off_first().copied().unwrap_or(0)
    }

    /// True half of the time.
    pub fn flag(&mut self) -> bool {
        self.byte() & 1 == 1
    }

    /// True one time in eight.
    pub fn rarely(&mut self) -> bool {
        self.byte() % 8 == 7
    }

    /// A number below `bound`, which is from 1 to 65,536.
    pub fn below(&mut self, bound: usize) -> usize {
        let high = if bound > 256 { self.byte() } else { 0 };
        usize::from(u16::from_be_bytes([high, self.byte()])) % bound
    }

    /// One of `choices`, if there is any.
    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> Option<T> {
        choices.get(self.below(choices.len().max(1))).cloned()
    }

    /// Half of the time, what `value` draws.
    pub fn maybe<T>(&mut self, value: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.flag().then(|| value(self))
    }

    /// Up to `cap` values: mostly few, and often exactly `cap`.
    pub fn list<T: Clone>(&mut self, cap: usize, value: impl Fn(&mut Self) -> T) -> Vec<T> {
        let len = match self.below(8) {
            6 => cap,
            7 => self.below(cap + 1),
            few => few.min(cap),
        };
        // A long list repeats itself, so that it does not use up the input.
        let first: Vec<T> = (0..len.min(5)).map(|_| value(self)).collect();
        first.into_iter().cycle().take(len).collect()
    }

    /// Up to `cap` bytes.
    pub fn bytes(&mut self, cap: usize) -> Vec<u8> {
        self.list(cap, Self::byte)
    }

    /// An array that counts on from one byte, or is all zeros.
    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        let step = self.byte();
        std::array::from_fn(|index| step.wrapping_mul(index as u8).wrapping_add(step))
    }

    /// A known number, or one at either end of the range, or any.
    pub fn number(&mut self) -> u64 {
        match self.byte() {
            age @ 0..192 => {
                let newest_first = self.known.numbers.iter().rev();
                newest_first
                    .cycle()
                    .nth(usize::from(age).pow(2) / 2048)
                    .copied()
                    .unwrap_or(age.into())
            }
            low @ 192..216 => u64::from(low - 192),
            high @ 216..232 => u64::MAX - u64::from(high - 216),
            _ => u64::from_be_bytes([(); 8].map(|()| self.byte())),
        }
    }

    /// How long a packet is held back: mostly only until after those that are on their way.
    pub fn delay(&mut self) -> Duration {
        Duration::from_millis([0, 0, 0, 0, 1, 100, 1000, 10_000][self.below(8)])
    }

    /// A relay's ID or any other point.
    pub fn id(&mut self) -> Id {
        match self.flag() {
            false => self.contact().id(),
            true => Id::from_bytes(self.array()),
        }
    }

    /// An address of either family.
    pub fn address(&mut self) -> SocketAddr {
        let ip = match self.flag() {
            false => IpAddr::from(self.array::<4>()),
            true => IpAddr::from(self.array::<16>()),
        };
        SocketAddr::new(ip, self.number() as u16)
    }

    /// A known contact, or rarely one that no one signed.
    pub fn contact(&mut self) -> Contact {
        if let Some(known) = self.one_of(|known| &known.contacts) {
            return known;
        }
        let body = ContactBody {
            id: Id::from_bytes(self.array()),
            key: self.array(),
            link_key: self.array(),
            sequence: self.number(),
            addresses: (0..=self.below(MAX_ADDRESSES))
                .map(|_| self.address())
                .collect(),
        };
        Contact::new(body, self.array())
    }

    /// A profile that no one signed.
    pub fn profile(&mut self) -> RelayProfile {
        let lowest = 1 + self.below(3) as u8;
        let body = ProfileBody {
            sequence: self.number(),
            lifetime: self.number() as u32,
            protocols: lowest..=lowest.saturating_add(self.byte()),
            capacity: self.number() as u32,
            transports: self.profile_fields(),
            extensions: self.profile_fields(),
        };
        RelayProfile::new(body, self.array())
    }

    fn profile_fields(&mut self) -> Vec<ProfileField> {
        let step = 1 + self.byte() % 32;
        let values = self.list(MAX_PROFILE_FIELDS, |draw| draw.bytes(23));
        let numbered = values.into_iter().zip(0..);
        numbered
            .map(|(value, place)| ProfileField {
                kind: place * step,
                value,
            })
            .collect()
    }

    /// A message of any family.
    pub fn message(&mut self) -> Message {
        match self.below(5) {
            0 => Message::Membership(self.membership()),
            1 => Message::Routed(self.routed()),
            2 => Message::View(self.view()),
            3 => Message::Store(self.offer()),
            _ => Message::Circuit(self.circuit()),
        }
    }

    fn one_of<T: Clone>(&mut self, kind: impl Fn(&Known) -> &[T]) -> Option<T> {
        let index = self.below(kind(&self.known).len().max(1));
        let made_up = self.rarely();
        kind(&self.known).get(index).filter(|_| !made_up).cloned()
    }
}
