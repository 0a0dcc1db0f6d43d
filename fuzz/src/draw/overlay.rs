//! Membership, routed and view messages.

use orthant_overlay::card_hash;
use orthant_routing::RouteState;
use orthant_wire::membership::{
    self, Digest, Find, Found, Join, MAX_DIGESTS, MAX_FOUND, MAX_PARTS, MembershipMessage,
    pack_contacts,
};
use orthant_wire::routed::{
    Course, Forward, Heading, Kind, Label, MAX_ATTEMPT, RoutedMessage, Strand, Trace,
};
use orthant_wire::view::legacy::{LegacyMessage, Mention, PAGE};
use orthant_wire::view::{
    Card, CardHash, Greeting, LAST_STEP, MAX_HASHES, RollPage, RollRange, Tag, ViewMessage,
};
use orthant_wire::{Contact, MAX_PAYLOAD};

use super::Draw;

impl Draw<'_> {
    /// A keepalive, or a step of a join, a recovery or a query.
    pub fn membership(&mut self) -> MembershipMessage {
        use MembershipMessage as M;
        let nonce = self.number() as u32;
        match self.below(12) {
            0 => M::Ping { nonce },
            1 => M::Pong {
                nonce,
                from_relay: self.flag(),
            },
            2 => M::Notify,
            3 => M::Find(Find {
                nonce,
                target: self.id(),
                count: 1 + self.below(MAX_FOUND) as u8,
                progress_only: self.flag(),
                ignore_exact: self.flag(),
                secure: self.flag(),
                state: self.maybe(Self::route_state),
            }),
            4 => M::Found(Found {
                nonce,
                parts: 1 + self.below(MAX_PARTS) as u8,
                state: self.maybe(Self::route_state),
                contacts: self.contacts(),
            }),
            5 => M::ListPeers,
            6 => M::PeerList(self.list(MAX_DIGESTS, Self::digest)),
            7 => M::Fetch(self.list(membership::MAX_CONTACTS, |draw| draw.digest().short())),
            8 => M::Contacts {
                last: self.flag(),
                contacts: self.contacts(),
            },
            9 => M::Join(Join {
                nonce,
                joiner: self.contact(),
                state: self.route_state(),
                ttl: self.byte(),
            }),
            10 => M::JoinReply {
                nonce,
                last: self.flag(),
                peers: self.list(MAX_DIGESTS, Self::digest),
            },
            _ => M::Leave(self.contacts()),
        }
    }

    /// A message on a route.
    pub fn routed(&mut self) -> RoutedMessage {
        let label = Label(self.number());
        match self.below(4) {
            0 => RoutedMessage::Back {
                label,
                payload: self.bytes(MAX_PAYLOAD),
            },
            1 => RoutedMessage::Broken { label },
            _ => RoutedMessage::Forward(self.forward(label)),
        }
    }

    /// A step in the exchange of views.
    pub fn view(&mut self) -> ViewMessage {
        match self.below(10) {
            0 => ViewMessage::Greeting(Greeting {
                step: self.below(usize::from(LAST_STEP) + 1) as u8,
                holds: self.array(),
                profile: self.maybe(Self::profile),
            }),
            1 => ViewMessage::AskSummary,
            2 => {
                // Few hashes, so that buckets are often alike.
                let hashes: [[u8; 16]; 2] = [self.array(), self.array()];
                let choice = self.number();
                let hash = |bucket| hashes[(choice >> bucket & 1) as usize];
                ViewMessage::Summary(Box::new(std::array::from_fn(hash)))
            }
            3 => ViewMessage::AskRoll(self.roll_range()),
            4 => ViewMessage::Roll(RollPage {
                range: self.roll_range(),
                next: self.rarely().then(|| self.number()),
                last: self.flag(),
                hashes: self.card_hashes(),
            }),
            5 => ViewMessage::AskCards(self.card_hashes()),
            6 => ViewMessage::Cards {
                last: self.flag(),
                // More than one might not fit a cell.
                cards: self.list(1, Self::card),
            },
            _ => ViewMessage::Legacy(self.legacy_view()),
        }
    }

    fn card(&mut self) -> Card {
        let contact = self.contact();
        Card {
            address: self.below(contact.addresses().len()) as u8,
            profile: self.rarely().then(|| self.profile()),
            contact,
        }
    }

    /// Mostly in order, as a roll must be.
    fn card_hashes(&mut self) -> Vec<CardHash> {
        let mut hashes = self.list(MAX_HASHES, |draw| card_hash(&draw.card()));
        if !self.rarely() {
            hashes.sort();
            hashes.dedup();
        }
        hashes
    }

    fn roll_range(&mut self) -> RollRange {
        match self.flag() {
            true => RollRange::ALL,
            false => RollRange {
                buckets: self.number(),
                from: self.number(),
            },
        }
    }

    fn legacy_view(&mut self) -> LegacyMessage {
        match self.below(5) {
            0 => LegacyMessage::Hello,
            1 => LegacyMessage::List { from: self.tag() },
            2 => LegacyMessage::Listing {
                from: Tag(self.number()),
                more: self.flag(),
                mentions: self.list(PAGE, |draw| Mention {
                    tag: draw.tag(),
                    revision: draw.number() as u16,
                    age: draw.number() as u16,
                }),
            },
            3 => LegacyMessage::Fetch {
                tags: self.list(PAGE, Self::tag),
            },
            _ => LegacyMessage::Contacts {
                last: self.flag(),
                contacts: self.contacts(),
            },
        }
    }

    fn forward(&mut self, label: Label) -> Forward {
        let (kind, label) = match self.below(4) {
            0 => (Kind::TwoWay, Some(label)),
            1 => (Kind::OneWay(self.number()), Some(label)),
            2 => (Kind::OneWay(self.number()), None),
            _ => (Kind::Steerable(self.number()), None),
        };
        let heading = Heading {
            key: self.id(),
            port: self.below(5) as u16,
            kind,
            exact: self.flag(),
            anonymous: self.flag(),
            secure: self.flag(),
            attempt: self.byte() & MAX_ATTEMPT,
        };
        let course = self.maybe(|draw| Course {
            state: draw.route_state(),
            ttl: draw.byte(),
            detour: draw.maybe(Self::id),
            trace: (!heading.anonymous).then(|| Trace {
                hops: draw.byte(),
                sender: draw.maybe(Self::id),
            }),
        });
        let is_walking = course.is_none() && heading.anonymous && self.flag();
        Forward {
            label,
            heading,
            course,
            strand: is_walking.then(|| Strand(self.number())),
            payload: self.bytes(MAX_PAYLOAD),
        }
    }

    fn route_state(&mut self) -> RouteState {
        RouteState {
            point: self.id(),
            heuristic: self.flag(),
            steinhaus: self.flag(),
        }
    }

    /// As many as fit one message.
    fn contacts(&mut self) -> Vec<Contact> {
        pack_contacts(self.list(membership::MAX_CONTACTS, Self::contact)).swap_remove(0)
    }

    fn digest(&mut self) -> Digest {
        Digest::of(&self.id())
    }

    fn tag(&mut self) -> Tag {
        Tag::of(&self.id())
    }
}
