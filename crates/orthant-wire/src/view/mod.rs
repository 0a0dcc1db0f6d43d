//! The exchange of relay views: relays greet each other, and list by hash those that have answered.

mod card;
pub mod legacy;

use orthant_routing::Id;

use crate::{Codec, MAX_TUNNELLED, Reader, RelayProfile, WireError, Writer};
pub use card::{Card, CardHash};
use legacy::LegacyMessage;

/// The parts of a roll, by the first six bits of a hash.
pub const BUCKETS: usize = 64;
/// The most hashes in one message.
pub const MAX_HASHES: usize = 77;
/// The most cards in one message.
pub const MAX_CARDS: usize = 8;
/// The bytes that the cards or contacts of one message may take, so that it fits a circuit.
pub const LIST_ROOM: usize = MAX_TUNNELLED - 4;
/// The last step of an exchange of greetings.
pub const LAST_STEP: u8 = 2;

const GREETING: u8 = 6;
const ASK_SUMMARY: u8 = 7;
const SUMMARY: u8 = 8;
const ASK_ROLL: u8 = 9;
const ROLL: u8 = 10;
const ASK_CARDS: u8 = 11;
const CARDS: u8 = 12;

/// The hash of the card hashes in one bucket.
pub type BucketHash = [u8; 16];

/// The first 64 bits of a relay's ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tag(pub u64);

impl Tag {
    /// The tag of `id`.
    pub fn of(id: &Id) -> Self {
        Self((id.to_u128() >> 64) as u64)
    }
}

/// One relay's word to another. The link that carries it shows where each of them answers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Greeting {
    /// 0 opens an exchange, and each answer counts one up, to [`LAST_STEP`].
    pub step: u8,
    /// The first bytes of the signature of the receiver's profile as the sender holds it, or zeros.
    pub holds: [u8; 8],
    /// The sender's profile, if the receiver may lack it.
    pub profile: Option<RelayProfile>,
}

/// The part of a roll that a request names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RollRange {
    /// Bit `n` stands for bucket `n`.
    pub buckets: u64,
    /// Hashes whose first 64 bits are lower are left out.
    pub from: u64,
}

impl RollRange {
    /// The whole roll.
    pub const ALL: Self = Self {
        buckets: u64::MAX,
        from: 0,
    };

    /// Whether `hash` belongs in it.
    pub fn holds(&self, hash: &CardHash) -> bool {
        self.buckets >> hash.bucket() & 1 == 1 && hash.position() >= self.from
    }
}

/// The first hashes of a range, in rising order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RollPage {
    /// Where this page starts.
    pub range: RollRange,
    /// Where the next starts, if the range goes on.
    pub next: Option<u64>,
    /// Whether no further page comes unasked.
    pub last: bool,
    /// At most [`MAX_HASHES`].
    pub hashes: Vec<CardHash>,
}

/// The exchange of relay views. A relay's *roll* is the hashes of the cards that it lists.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ViewMessage {
    /// A message of protocol 1.
    Legacy(LegacyMessage),
    /// Shows that a relay answers at its address.
    Greeting(Greeting),
    /// Asks for a summary. A roll that fits one page is sent instead.
    AskSummary,
    /// The hash of each bucket of the roll.
    Summary(Box<[BucketHash; BUCKETS]>),
    /// Asks for pages of the roll.
    AskRoll(RollRange),
    /// A page of the roll.
    Roll(RollPage),
    /// Asks for at most [`MAX_HASHES`] cards.
    AskCards(Vec<CardHash>),
    /// Part of the answer to that.
    Cards {
        /// Whether it is the last part.
        last: bool,
        /// At most [`MAX_CARDS`].
        cards: Vec<Card>,
    },
}

impl ViewMessage {
    /// Whether it asks for a part of the view.
    pub fn is_request(&self) -> bool {
        match self {
            Self::Legacy(message) => message.is_request(),
            Self::AskSummary | Self::AskRoll(_) | Self::AskCards(_) => true,
            Self::Greeting(_) | Self::Summary(_) | Self::Roll(_) | Self::Cards { .. } => false,
        }
    }
}

impl Codec for ViewMessage {
    fn write(&self, writer: &mut Writer) {
        match self {
            Self::Legacy(message) => message.write(writer),
            Self::Greeting(greeting) => writer
                .u8(GREETING)
                .u8(greeting.step)
                .bytes(&greeting.holds)
                .option(&greeting.profile),
            Self::AskSummary => writer.u8(ASK_SUMMARY),
            Self::Summary(hashes) => writer.u8(SUMMARY).bytes(hashes.as_flattened()),
            Self::AskRoll(range) => writer.u8(ASK_ROLL).value(range),
            Self::Roll(page) => writer
                .u8(ROLL)
                .value(&page.range)
                .option(&page.next.map(u64::to_be_bytes))
                .bool(page.last)
                .list(&page.hashes),
            Self::AskCards(hashes) => writer.u8(ASK_CARDS).list(hashes),
            Self::Cards { last, cards } => writer.u8(CARDS).bool(*last).list(cards),
        };
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(match reader.u8("kind")? {
            GREETING => Self::Greeting(Greeting {
                step: Some(reader.u8("step")?)
                    .filter(|&step| step <= LAST_STEP)
                    .ok_or(WireError::Invalid { field: "step" })?,
                holds: reader.array("profile held")?,
                profile: reader.option("profile")?,
            }),
            ASK_SUMMARY => Self::AskSummary,
            SUMMARY => {
                let mut hashes = Box::new([BucketHash::default(); BUCKETS]);
                for hash in hashes.iter_mut() {
                    *hash = reader.array("bucket hash")?;
                }
                Self::Summary(hashes)
            }
            ASK_ROLL => Self::AskRoll(RollRange::read(reader)?),
            ROLL => Self::Roll(RollPage {
                range: RollRange::read(reader)?,
                next: reader.option("next")?.map(u64::from_be_bytes),
                last: reader.bool("last")?,
                hashes: reader.list(MAX_HASHES, "hashes")?,
            }),
            ASK_CARDS => Self::AskCards(reader.list(MAX_HASHES, "hashes")?),
            CARDS => Self::Cards {
                last: reader.bool("last")?,
                cards: reader.list(MAX_CARDS, "cards")?,
            },
            kind => Self::Legacy(LegacyMessage::read(kind, reader)?),
        })
    }
}

impl Codec for RollRange {
    fn write(&self, writer: &mut Writer) {
        writer.u64(self.buckets).u64(self.from);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(Self {
            buckets: reader.u64("buckets")?,
            from: reader.u64("from")?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{MAX_SMALL_MESSAGE, Message};

    #[test]
    fn full_messages_fit_a_circuit_and_read_back() {
        let hashes = vec![CardHash([7; 16]); MAX_HASHES];
        for message in [
            ViewMessage::Summary(Box::new([[1; 16]; BUCKETS])),
            ViewMessage::AskCards(hashes.clone()),
            ViewMessage::Roll(RollPage {
                range: RollRange::ALL,
                next: Some(1),
                last: true,
                hashes,
            }),
        ] {
            let message = Message::View(message);
            assert!(message.encode().len() <= MAX_TUNNELLED);
            assert_eq!(Message::decode(&message.encode()), Ok(message));
        }
    }

    #[test]
    fn a_greeting_with_no_profile_fits_a_small_cell_and_has_three_steps() {
        let greeting = |step| {
            Message::View(ViewMessage::Greeting(Greeting {
                step,
                holds: [1; 8],
                profile: None,
            }))
        };
        assert!(greeting(0).is_control() && greeting(0).encode().len() <= MAX_SMALL_MESSAGE);
        assert_eq!(
            Message::decode(&greeting(LAST_STEP + 1).encode()),
            Err(WireError::Invalid { field: "step" })
        );
    }
}
