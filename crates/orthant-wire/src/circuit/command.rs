//! What a circuit's owner and its last relay say to each other.

use super::{
    BODY_LEN, Cell, FlowId, Gateway, HEADER_LEN, HopAnswer, HopHandshake, Token, flow_id, payload,
};
use crate::{Codec, Contact, HybridOffer, MAX_TUNNELLED, Price, Proof, Reader, WireError, Writer};

/// The content of a cell.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// Owner: add this relay to the circuit. Its offer does not fit the same cell.
    NextHop(Contact),
    /// Owner: pass this to the relay that [`NextHop`](Self::NextHop) names.
    Offer(Box<HybridOffer>),
    /// Relay: the new hop's answer.
    Answer(Box<HopAnswer>),
    /// Relay: the new hop is under load, and asks for this.
    Price(Price),
    /// Owner: the offer again, with that price paid.
    PaidOffer(Box<HybridOffer>, Proof),
    /// Owner, in protocol 1: add this relay to the circuit.
    Extend(Contact, HopHandshake),
    /// Relay, in protocol 1: the new hop's answer.
    Extended(HopHandshake),
    /// Relay: the new hop refused, or does not answer.
    ExtendFailed,
    /// Owner: is the circuit alive?
    Ping,
    /// Relay: it is.
    Pong,
    /// Either: an encoded overlay message, as if on a link between the two.
    Tunnel(Vec<u8>),
    /// Owner: be a gateway for me.
    Listen,
    /// Relay: I am now a gateway, for whoever shows this token.
    Listening(Token),
    /// Either, after [`Listen`](Self::Listen): a datagram of one visitor.
    Flow(FlowId, Vec<u8>),
    /// Owner: pass my [`Data`](Self::Data) to this gateway.
    Attach(Gateway),
    /// Relay: I will.
    Attached,
    /// Relay: the gateway is gone, or does not know the token.
    Detached,
    /// Either, after [`Attach`](Self::Attach): a datagram to or from the service.
    Data(Vec<u8>),
    /// Owner: this is my cell of that number to you. How many have you had?
    Count(u32),
    /// Relay: the answer.
    Counted(Counts),
}

/// How many cells have passed between a circuit's owner and its last relay. The numbers wrap round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counts {
    /// The number in the question.
    pub asked: u32,
    /// The cells that the relay has had, the question included.
    pub received: u32,
    /// Those that it has sent, this one included.
    pub sent: u32,
}

impl Command {
    /// An unencrypted cell: a zero header, and a body of length, command and zero padding.
    ///
    /// Returns `None` if the command is too long.
    pub fn to_cell(&self, scratch: &mut Writer) -> Option<Box<Cell>> {
        let encoded = scratch.clear().value(self).as_bytes();
        let mut cell = Box::new(Cell {
            header: [0; HEADER_LEN],
            body: [0; BODY_LEN],
        });
        let (len, rest) = cell.body.split_at_mut(2);
        rest.get_mut(..encoded.len())?.copy_from_slice(encoded);
        len.copy_from_slice(&(encoded.len() as u16).to_be_bytes());
        Some(cell)
    }

    /// The command in a decrypted cell.
    pub fn from_cell(cell: &Cell) -> Result<Self, WireError> {
        Self::from_body(&cell.body)
    }

    /// The command in a decrypted cell's body.
    pub fn from_body(body: &[u8; BODY_LEN]) -> Result<Self, WireError> {
        let mut reader = Reader::new(body);
        let command = Self::decode(reader.prefixed(BODY_LEN, "command")?)?;
        reader.finish_padded()?;
        Ok(command)
    }
}

impl Codec for Command {
    fn write(&self, writer: &mut Writer) {
        match self {
            Self::Extend(relay, handshake) => writer.u8(1).value(relay).bytes(handshake),
            Self::Extended(handshake) => writer.u8(2).bytes(handshake),
            Self::ExtendFailed => writer.u8(3),
            Self::Ping => writer.u8(4),
            Self::Pong => writer.u8(5),
            Self::Tunnel(message) => writer.u8(6).bytes(message),
            Self::Listen => writer.u8(7),
            Self::Listening(token) => writer.u8(8).bytes(token),
            Self::Flow(flow, payload) => writer.u8(9).u64(flow.0).bytes(payload),
            Self::Attach(gateway) => writer.u8(10).value(gateway),
            Self::Attached => writer.u8(11),
            Self::Detached => writer.u8(12),
            Self::Data(payload) => writer.u8(13).bytes(payload),
            Self::NextHop(relay) => writer.u8(14).value(relay),
            Self::Offer(offer) => writer.u8(15).bytes(&offer[..]),
            Self::Answer(answer) => writer.u8(16).bytes(&answer[..]),
            Self::Count(number) => writer.u8(24).u32(*number),
            Self::Counted(it) => writer.u8(25).u32(it.asked).u32(it.received).u32(it.sent),
            Self::Price(price) => writer.u8(17).value(price),
            Self::PaidOffer(offer, proof) => writer.u8(18).bytes(&offer[..]).value(proof),
        };
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(match reader.u8("command")? {
            1 => Self::Extend(Contact::read(reader)?, reader.array("handshake")?),
            2 => Self::Extended(reader.array("handshake")?),
            3 => Self::ExtendFailed,
            4 => Self::Ping,
            5 => Self::Pong,
            6 => Self::Tunnel(reader.rest(MAX_TUNNELLED, "tunnelled message")?.to_vec()),
            7 => Self::Listen,
            8 => Self::Listening(reader.array("token")?),
            9 => Self::Flow(flow_id(reader)?, payload(reader)?),
            10 => Self::Attach(Gateway::read(reader)?),
            11 => Self::Attached,
            12 => Self::Detached,
            13 => Self::Data(payload(reader)?),
            14 => Self::NextHop(Contact::read(reader)?),
            15 => Self::Offer(Box::new(reader.array("offer")?)),
            16 => Self::Answer(Box::new(reader.array("answer")?)),
            24 => Self::Count(reader.u32("cell number")?),
            25 => Self::Counted(Counts {
                asked: reader.u32("cell number")?,
                received: reader.u32("cells received")?,
                sent: reader.u32("cells sent")?,
            }),
            17 => Self::Price(Price::read(reader)?),
            18 => Self::PaidOffer(Box::new(reader.array("offer")?), Proof::read(reader)?),
            _ => return Err(WireError::Invalid { field: "command" }),
        })
    }
}
