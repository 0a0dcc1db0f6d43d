//! The handshake datagrams of protocol 2. Each is as long as half a cell, so it passes narrow lines.

use super::{Cookie, HALF_DATAGRAM, INTRODUCTION_LEN, Introduction, MAC_LEN, NoiseReply};
use crate::{Codec, HybridOffer, KEM_CIPHERTEXT_LEN, Reader, WireError, Writer};

const OFFER: u8 = 6;
const ANSWER: u8 = 7;
const CONFIRM: u8 = 8;
const PACKET_LEN: usize = HALF_DATAGRAM - MAC_LEN;

/// The length of each half of an offer.
pub const OFFER_HALF: usize = size_of::<HybridOffer>() / 2;
/// The length of each half of an answer: an ML-KEM ciphertext, a Noise message and a signature.
pub const ANSWER_HALF: usize = (KEM_CIPHERTEXT_LEN + size_of::<NoiseReply>() + 64) / 2;
/// The third Noise message: a sealed static key and a sealed [`SignedIntroduction`].
pub type NoiseConfirmation = [u8; 32 + 16 + INTRODUCTION_LEN + 64 + 16];

/// One of the two pieces of an offer or an answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Half<const N: usize> {
    /// Which piece it is.
    pub is_second: bool,
    /// Its bytes.
    pub bytes: Box<[u8; N]>,
}

impl<const N: usize> Half<N> {
    /// The pieces of `whole`, which has twice `N` bytes.
    pub fn split(whole: &[u8]) -> impl Iterator<Item = Self> {
        debug_assert_eq!(whole.len(), 2 * N);
        let pieces = whole.as_chunks().0.iter().zip([false, true]);
        pieces.map(|(bytes, is_second)| Self {
            is_second,
            bytes: Box::new(*bytes),
        })
    }

    /// The whole, if `other` is the other piece.
    pub fn join(&self, other: &Self) -> Option<Vec<u8>> {
        match (self.is_second, other.is_second) {
            (false, true) => Some([&self.bytes[..], &other.bytes[..]].concat()),
            (true, false) => other.join(self),
            _ => None,
        }
    }
}

impl<const N: usize> Codec for Half<N> {
    fn write(&self, writer: &mut Writer) {
        writer.bool(self.is_second).bytes(&self.bytes[..]);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(Self {
            is_second: reader.bool("half")?,
            bytes: Box::new(reader.array("half")?),
        })
    }
}

/// A handshake datagram of protocol 2, without its MAC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HybridPacket {
    /// Opens a handshake.
    Offer {
        /// The initiator's index.
        sender: u32,
        /// Tells a retry from a replay.
        attempt: u8,
        /// What the responder last sent in a cookie datagram.
        cookie: Cookie,
        /// A piece of the offer.
        half: Half<OFFER_HALF>,
    },
    /// Answers an offer.
    Answer {
        /// The initiator's index.
        receiver: u32,
        /// The responder's index.
        sender: u32,
        /// A piece of the answer.
        half: Half<ANSWER_HALF>,
    },
    /// Ends a handshake.
    Confirm {
        /// The responder's index.
        receiver: u32,
        /// The third Noise message.
        noise: Box<NoiseConfirmation>,
    },
}

impl Codec for HybridPacket {
    fn write(&self, writer: &mut Writer) {
        let start = writer.as_bytes().len();
        match self {
            Self::Offer {
                sender,
                attempt,
                cookie,
                half,
            } => writer
                .u8(OFFER)
                .u32(*sender)
                .u8(*attempt)
                .bytes(cookie)
                .value(half),
            Self::Answer {
                receiver,
                sender,
                half,
            } => writer.u8(ANSWER).u32(*receiver).u32(*sender).value(half),
            Self::Confirm { receiver, noise } => {
                writer.u8(CONFIRM).u32(*receiver).bytes(&noise[..])
            }
        };
        let used = writer.as_bytes().len() - start;
        writer.bytes(&[0; PACKET_LEN][used..]);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let mut reader = Reader::new(reader.bytes(PACKET_LEN, "handshake")?);
        let (kind, index) = (reader.u8("datagram type")?, reader.u32("index")?);
        let packet = match kind {
            OFFER => Self::Offer {
                sender: index,
                attempt: reader.u8("attempt")?,
                cookie: reader.array("cookie")?,
                half: Half::read(&mut reader)?,
            },
            ANSWER => Self::Answer {
                receiver: index,
                sender: reader.u32("index")?,
                half: Half::read(&mut reader)?,
            },
            CONFIRM => Self::Confirm {
                receiver: index,
                noise: Box::new(reader.array("noise")?),
            },
            _ => {
                return Err(WireError::Invalid {
                    field: "datagram type",
                });
            }
        };
        reader.finish_padded()?;
        Ok(packet)
    }
}

/// The third Noise message's payload.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SignedIntroduction {
    /// Who the initiator says it is.
    pub introduction: Introduction,
    /// A relay's signature over the handshake so far. A client sends zeros.
    pub signature: [u8; 64],
}

impl Codec for SignedIntroduction {
    fn write(&self, writer: &mut Writer) {
        writer.value(&self.introduction).bytes(&self.signature);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(Self {
            introduction: Introduction::read(reader)?,
            signature: reader.array("handshake signature")?,
        })
    }
}
