//! The datagrams of a link: those of its handshakes, and one that carries sealed cells.

mod hybrid;

use std::net::{IpAddr, SocketAddr};

pub use hybrid::{
    ANSWER_HALF, Half, HybridPacket, NoiseConfirmation, OFFER_HALF, SignedIntroduction,
};

use crate::{Codec, Contact, MAX_CONTACT, MAX_MESSAGE, Reader, WireError, Writer};

const INITIATION: u8 = 1;
const RESPONSE: u8 = 2;
const FINISH: u8 = 3;
const COOKIE: u8 = 4;
const TRANSPORT: u8 = 5;

/// The length of the MAC that follows every [`HandshakePacket`] and [`HybridPacket`].
pub const MAC_LEN: usize = 16;
/// The first Noise message: an ephemeral key and the tag of an empty payload.
pub type NoiseOpening = [u8; 32 + 16];
/// The second Noise message: an ephemeral key and a sealed [`Observed`].
pub type NoiseReply = [u8; 32 + 18 + 16];
/// The third Noise message: a sealed static key and a sealed [`Introduction`].
pub type NoiseClosing = [u8; 32 + 16 + INTRODUCTION_LEN + 16];
/// Proof that the initiator receives at its address. All zeros when it has none.
pub type Cookie = [u8; 16];
const INTRODUCTION_LEN: usize = 1 + MAX_CONTACT;

/// A handshake datagram of protocol 1, without its MAC. Protocol 2 keeps the initiation, as its knock,
/// and the cookie. An index is a random name that its receiver chose.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HandshakePacket {
    /// Opens a handshake.
    Initiation {
        /// The initiator's index.
        sender: u32,
        /// Tells a retry from a replay.
        attempt: u8,
        /// The first Noise message.
        noise: NoiseOpening,
        /// What the responder last sent in a [`Self::Cookie`].
        cookie: Cookie,
    },
    /// Answers an initiation.
    Response {
        /// The initiator's index.
        receiver: u32,
        /// The responder's index.
        sender: u32,
        /// The second Noise message.
        noise: NoiseReply,
    },
    /// Ends a handshake.
    Finish {
        /// The responder's index.
        receiver: u32,
        /// The third Noise message.
        noise: Box<NoiseClosing>,
    },
    /// Answers an initiation under load.
    Cookie {
        /// The initiator's index.
        receiver: u32,
        /// What the next initiation must carry.
        cookie: Cookie,
    },
}

impl Codec for HandshakePacket {
    fn write(&self, writer: &mut Writer) {
        match self {
            Self::Initiation {
                sender,
                attempt,
                noise,
                cookie,
            } => writer
                .u8(INITIATION)
                .u32(*sender)
                .u8(*attempt)
                .bytes(noise)
                .bytes(cookie),
            Self::Response {
                receiver,
                sender,
                noise,
            } => writer.u8(RESPONSE).u32(*receiver).u32(*sender).bytes(noise),
            Self::Finish { receiver, noise } => writer.u8(FINISH).u32(*receiver).bytes(&noise[..]),
            Self::Cookie { receiver, cookie } => writer.u8(COOKIE).u32(*receiver).bytes(cookie),
        };
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let (kind, index) = (reader.u8("datagram type")?, reader.u32("index")?);
        Ok(match kind {
            INITIATION => Self::Initiation {
                sender: index,
                attempt: reader.u8("attempt")?,
                noise: reader.array("noise")?,
                cookie: reader.array("cookie")?,
            },
            RESPONSE => Self::Response {
                receiver: index,
                sender: reader.u32("index")?,
                noise: reader.array("noise")?,
            },
            FINISH => Self::Finish {
                receiver: index,
                noise: Box::new(reader.array("noise")?),
            },
            COOKIE => Self::Cookie {
                receiver: index,
                cookie: reader.array("cookie")?,
            },
            _ => {
                return Err(WireError::Invalid {
                    field: "datagram type",
                });
            }
        })
    }
}

/// The second Noise message's payload: where the initiation came from. IPv4 travels mapped to IPv6.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Observed(pub SocketAddr);

impl Codec for Observed {
    fn write(&self, writer: &mut Writer) {
        let ip = match self.0.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        writer.bytes(&ip.octets()).u16(self.0.port());
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let ip = IpAddr::from(reader.array::<16>("observed address")?);
        Ok(Self(SocketAddr::new(
            ip.to_canonical(),
            reader.u16("observed port")?,
        )))
    }
}

/// The third Noise message's payload: a relay's contact, padded so that a client's looks the same.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Introduction(pub Option<Contact>);

impl Codec for Introduction {
    fn write(&self, writer: &mut Writer) {
        let used = self.0.as_ref().map_or(0, Contact::encoded_len);
        writer.option(&self.0).bytes(&[0; MAX_CONTACT][used..]);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let mut inner = Reader::new(reader.bytes(INTRODUCTION_LEN, "introduction")?);
        let contact = inner.option("introduction")?;
        inner.finish_padded()?;
        Ok(Self(contact))
    }
}

/// The clear start of a transport datagram. A sealed cell and its tag follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransportHeader {
    /// Names the key set at the receiver.
    pub receiver: u32,
    /// The nonce.
    pub counter: u32,
}

impl TransportHeader {
    /// The length of the encoding.
    pub const LEN: usize = 9;

    /// The encoding.
    pub fn to_bytes(self) -> [u8; Self::LEN] {
        let ([a, b, c, d], [e, f, g, h]) =
            (self.receiver.to_be_bytes(), self.counter.to_be_bytes());
        [TRANSPORT, a, b, c, d, e, f, g, h]
    }

    /// The header at the start of `datagram`, if it is a transport datagram.
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(datagram);
        reader
            .u8("datagram type")
            .ok()
            .filter(|&kind| kind == TRANSPORT)?;
        Some(Self {
            receiver: reader.u32("index").ok()?,
            counter: reader.u32("counter").ok()?,
        })
    }
}

/// What comes before a frame's body in a cell: its kind and a length.
pub const FRAME_HEADER: usize = 3;
/// How much of a message each half of a split cell holds.
pub const HALF_MESSAGE: usize = MAX_MESSAGE / 2;
/// The size of a datagram that carries half a cell.
pub const HALF_DATAGRAM: usize = crate::LINK_OVERHEAD + HALF_MESSAGE;

const MESSAGE: u8 = 1;
const FIRST_HALF: u8 = 2;
const SECOND_HALF: u8 = 3;
const PROBE: u8 = 4;
const PING: u8 = 5;
const PONG: u8 = 6;
const CHALLENGE: u8 = 7;
const PROOF: u8 = 8;
const CLOSE: u8 = 9;

/// The answer to a [`Frame::Ping`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pong {
    /// The ping's number.
    pub serial: u32,
    /// Random for each link, so that it changes when the sender has forgotten us.
    pub epoch: u32,
    /// Full datagrams received on this link, wrapping.
    pub full_received: u32,
    /// Whether any message has arrived on this link.
    pub any_message: bool,
}

/// The content of a cell. Zeros pad it to the datagram's size, and are not read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    /// A message for the layers above.
    Message(&'a [u8]),
    /// A message's first [`HALF_MESSAGE`] bytes, or all if it has fewer.
    FirstHalf(&'a [u8]),
    /// The rest, which may be empty, under the next counter.
    SecondHalf(&'a [u8]),
    /// Nothing, in a full datagram: it tests whether that size passes.
    Probe,
    /// Asks for a pong with this number.
    Ping(u32),
    /// Answers a ping.
    Pong(Pong),
    /// Asks a new address to show that it receives.
    Challenge([u8; 8]),
    /// Answers a challenge.
    Proof([u8; 8]),
    /// The sender has dropped the link.
    Close {
        /// Whether it is going away, and not merely tidying up.
        shutdown: bool,
    },
}

impl<'a> Frame<'a> {
    /// Appends the frame, without padding. It allocates nothing if `cell` has room.
    pub fn append_to(&self, cell: &mut Vec<u8>) {
        let mut put = |kind: u8, parts: &[&[u8]]| {
            let [high, low] =
                (parts.iter().map(|part| part.len()).sum::<usize>() as u16).to_be_bytes();
            cell.extend_from_slice(&[kind, high, low]);
            parts.iter().for_each(|part| cell.extend_from_slice(part));
        };
        match *self {
            Self::Message(bytes) => put(MESSAGE, &[bytes]),
            Self::FirstHalf(bytes) => put(FIRST_HALF, &[bytes]),
            Self::SecondHalf(bytes) => put(SECOND_HALF, &[bytes]),
            Self::Probe => put(PROBE, &[]),
            Self::Ping(serial) => put(PING, &[&serial.to_be_bytes()]),
            Self::Pong(Pong {
                serial,
                epoch,
                full_received,
                any_message,
            }) => {
                let words = [serial, epoch, full_received].map(u32::to_be_bytes);
                put(PONG, &[words.as_flattened(), &[any_message.into()]]);
            }
            Self::Challenge(token) => put(CHALLENGE, &[&token]),
            Self::Proof(token) => put(PROOF, &[&token]),
            Self::Close { shutdown } => put(CLOSE, &[&[shutdown.into()]]),
        }
    }

    /// The frame at the start of a decrypted cell.
    pub fn parse(cell: &'a [u8]) -> Result<Self, WireError> {
        let mut outer = Reader::new(cell);
        let kind = outer.u8("frame kind")?;
        let mut body = Reader::new(outer.prefixed(MAX_MESSAGE, "frame body")?);
        let frame = match kind {
            MESSAGE => Self::Message(body.rest(MAX_MESSAGE, "message")?),
            FIRST_HALF => Self::FirstHalf(body.rest(HALF_MESSAGE, "half")?),
            SECOND_HALF => Self::SecondHalf(body.rest(HALF_MESSAGE, "half")?),
            PROBE => Self::Probe,
            PING => Self::Ping(body.u32("serial")?),
            PONG => Self::Pong(Pong {
                serial: body.u32("serial")?,
                epoch: body.u32("epoch")?,
                full_received: body.u32("full received")?,
                any_message: body.bool("any message")?,
            }),
            CHALLENGE => Self::Challenge(body.array("token")?),
            PROOF => Self::Proof(body.array("token")?),
            CLOSE => Self::Close {
                shutdown: body.bool("shutdown")?,
            },
            _ => {
                return Err(WireError::Invalid {
                    field: "frame kind",
                });
            }
        };
        body.finish()?;
        Ok(frame)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_introduction_has_one_length_and_one_padding() {
        let mut bytes = Introduction(None).encode();
        assert_eq!(bytes.len(), INTRODUCTION_LEN);
        assert_eq!(Introduction::decode(&bytes), Ok(Introduction(None)));
        bytes[INTRODUCTION_LEN - 1] = 1;
        assert_eq!(
            Introduction::decode(&bytes),
            Err(WireError::Invalid { field: "padding" })
        );
    }

    #[test]
    fn an_observed_address_keeps_its_family() {
        for address in ["192.0.2.1:7", "[2001:db8::1]:7"] {
            let observed = Observed(address.parse().unwrap());
            assert_eq!(Observed::decode(&observed.encode()), Ok(observed));
        }
    }

    #[test]
    fn malformed_frames_are_refused() {
        let long_half = [&[FIRST_HALF, 2, 161][..], &[0; HALF_MESSAGE + 1]].concat();
        let cells: [&[u8]; 5] = [
            &[MESSAGE, 0, 2, 0],
            &[99, 0, 0],
            &[PROBE, 0, 1, 0],
            &[CLOSE, 0, 1, 2],
            &long_half,
        ];
        for cell in cells {
            assert!(Frame::parse(cell).is_err(), "{cell:?}");
        }
    }
}
