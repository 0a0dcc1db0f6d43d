//! Who may enter a view, and who makes room.

use orthant_routing::{Id, Time};
use orthant_wire::IpPrefix;
use orthant_wire::view::{Card, CardHash, Tag};

use super::{RelayView, card_hash};

/// The most relays from one IP prefix, in a public network.
const MAX_PER_PREFIX: usize = 8;
/// A profile that lapses in fewer seconds than this could do so between two greetings, and is refused.
const MIN_PROFILE_LIFETIME: u32 = 6 * 3600;

pub(super) struct Member {
    pub(super) tag: Tag,
    pub(super) card: Card,
    hash: CardHash,
    /// In a full view, the highest rank makes room.
    rank: u16,
    /// At a relay: it answered our last greeting. At a client: always.
    pub(super) proven: bool,
    /// It did not answer us, so it is neither used nor listed until it does.
    pub(super) silent: bool,
    /// Greetings in a row that it has left unanswered.
    pub(super) misses: u8,
    /// When a greeting last ended, and when the next is due, in seconds on our clock.
    pub(super) greeted: u32,
    pub(super) due: u32,
}

impl Member {
    pub(super) fn is_listed(&self) -> bool {
        self.proven && !self.silent
    }
}

pub(super) fn seconds(time: Time) -> u32 {
    u32::try_from(time.as_micros() / 1_000_000).unwrap_or(u32::MAX)
}

/// The lowest seats of a crowded prefix stay. All nodes choose alike, or none of those relays would get a majority.
fn seat(tag: Tag) -> u64 {
    tag.0.swap_bytes()
}

impl RelayView {
    /// Whether the signatures hold and the relay meets the network's floor.
    pub(super) fn is_valid(&self, card: &Card) -> bool {
        let floor = self.network.min_protocol();
        self.network.verify(&card.contact)
            && card.profile.as_ref().map_or(floor <= 1, |profile| {
                *profile.body().protocols.end() >= floor
                    && profile.body().lifetime >= MIN_PROFILE_LIFETIME
                    && self.network.verify_profile(&card.contact, profile)
            })
    }

    /// Takes in a card, in place of any of that relay whose contact is no newer. Returns whether it entered.
    pub(super) fn insert(&mut self, card: Card, proven: bool) -> bool {
        let tag = Tag::of(&card.contact.id());
        if self.is_off() || !self.is_valid(&card) {
            return false;
        }
        if let Ok(index) = self.find(tag) {
            let (old, new) = (self.members[index].card.contact.body(), card.contact.body());
            if old.id != new.id || old.sequence > new.sequence {
                return false;
            }
            self.remove_at(index);
        }
        let rank = self.rank(&card);
        if !self.make_seat(&card, tag) || !self.make_room(rank) {
            return false;
        }
        let hash = card_hash(&card);
        if proven {
            self.roll.insert(hash, tag);
        }
        let prefix = self.prefix_of(&card);
        self.seats.extend(prefix.map(|prefix| (prefix, seat(tag))));
        let member = Member {
            tag,
            card,
            hash,
            rank,
            proven,
            silent: false,
            misses: 0,
            greeted: 0,
            due: 0,
        };
        let (Ok(index) | Err(index)) = self.find(tag);
        self.members.insert(index, member);
        self.floor.take();
        true
    }

    /// Changes what we think of a member, if it is one.
    pub(super) fn update(&mut self, id: &Id, change: impl FnOnce(&mut Member)) {
        let Some(index) = self.index_of(id) else {
            return;
        };
        let member = &mut self.members[index];
        let was_listed = member.is_listed();
        self.silent -= usize::from(member.silent);
        change(member);
        self.silent += usize::from(member.silent);
        match (was_listed, member.is_listed()) {
            (false, true) => self.roll.insert(member.hash, member.tag),
            (true, false) => self.roll.remove(&member.hash),
            _ => {}
        }
    }

    pub(super) fn remove(&mut self, tag: Tag) {
        if let Ok(index) = self.find(tag) {
            self.remove_at(index);
        }
    }

    /// The seats that are taken in the prefix of `card`, lowest first.
    pub(super) fn crowd(&self, card: &Card) -> impl Iterator<Item = u64> {
        let seats_in = |prefix| self.seats.range((prefix, 0)..=(prefix, u64::MAX));
        let seats = self.prefix_of(card).into_iter().flat_map(seats_in);
        seats.map(|&(_, seat)| seat)
    }

    /// Whether this relay is the one of its prefix that may sit in our secure tables, so that more keys win no
    /// more slots. Without a view, or without prefixes, any may.
    pub(super) fn is_delegate(&self, id: &Id) -> bool {
        if self.is_off() || self.network.is_private() {
            return true;
        }
        self.member(id).is_some_and(|member| {
            let lot = |seat: u64| self.rank_key.mac::<8>(&seat.to_le_bytes());
            let own = seat(member.tag);
            (self.crowd(&member.card)).all(|other| other == own || lot(own) < lot(other))
        })
    }

    /// A private network has no prefixes.
    pub(super) fn prefix_of(&self, card: &Card) -> Option<IpPrefix> {
        card.prefix().filter(|_| !self.network.is_private())
    }

    /// A keyed hash of the IP prefix, so that many keys in one prefix have one chance between them.
    fn rank(&self, card: &Card) -> u16 {
        let tag = Tag::of(&card.contact.id());
        let input = self.prefix_of(card).map_or(tag.0, IpPrefix::to_u64);
        u16::from_be_bytes(self.rank_key.mac(&input.to_be_bytes()))
    }

    fn make_seat(&mut self, card: &Card, tag: Tag) -> bool {
        let Some(highest) = self.crowd(card).nth(MAX_PER_PREFIX - 1) else {
            return true;
        };
        if highest > seat(tag) {
            self.remove(Tag(highest.swap_bytes()));
        }
        highest > seat(tag)
    }

    fn make_room(&mut self, rank: u16) -> bool {
        if self.members.len() == self.config.capacity {
            let ranks = self.members.iter().map(|member| member.rank).zip(0..);
            if let Some((_, worst)) = ranks.max().filter(|&(worst, _)| worst > rank) {
                self.remove_at(worst);
            }
        }
        self.members.len() < self.config.capacity
    }

    fn remove_at(&mut self, index: usize) {
        let member = self.members.remove(index);
        self.floor.take();
        self.silent -= usize::from(member.silent);
        self.roll.remove(&member.hash);
        if let Some(prefix) = self.prefix_of(&member.card) {
            self.seats.remove(&(prefix, seat(member.tag)));
        }
    }
}
