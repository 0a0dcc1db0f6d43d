//! A cell's message, changed where it lies, so that a relay passes it on with no copy.

use super::{BODY_LEN, Cell, CircuitId, CircuitMessage, HEADER_LEN};
use crate::message::CIRCUIT;

pub(super) const FORWARD: u8 = 3;
pub(super) const BACKWARD: u8 = 4;

/// A borrowed [`Cell`].
pub struct CellMut<'a> {
    /// See [`Cell::header`].
    pub header: &'a mut [u8; HEADER_LEN],
    /// See [`Cell::body`].
    pub body: &'a mut [u8; BODY_LEN],
}

impl Cell {
    /// Borrows both parts.
    pub fn parts(&mut self) -> CellMut<'_> {
        CellMut {
            header: &mut self.header,
            body: &mut self.body,
        }
    }
}

/// An encoded [`CircuitMessage::Forward`] or [`CircuitMessage::Backward`], with its family byte.
pub struct EncodedCell<'a> {
    is_forward: bool,
    id: &'a mut [u8; 4],
    cell: CellMut<'a>,
}

impl<'a> EncodedCell<'a> {
    /// `None` for every other message, well-formed or not.
    pub fn parse(message: &'a mut [u8]) -> Option<Self> {
        let [CIRCUIT, kind @ (FORWARD | BACKWARD), rest @ ..] = message else {
            return None;
        };
        let (id, rest) = rest.split_first_chunk_mut()?;
        let (header, body) = rest.split_first_chunk_mut()?;
        let cell = CellMut {
            header,
            body: body.try_into().ok()?,
        };
        Some(Self {
            is_forward: *kind == FORWARD,
            id,
            cell,
        })
    }

    /// Whether it leads away from the circuit's owner.
    pub fn is_forward(&self) -> bool {
        self.is_forward
    }

    /// The circuit's name on the link.
    pub fn id(&self) -> CircuitId {
        CircuitId(u32::from_be_bytes(*self.id))
    }

    /// Renames it for the next link.
    pub fn set_id(&mut self, id: CircuitId) {
        *self.id = id.0.to_be_bytes();
    }

    /// The cell.
    pub fn parts(&mut self) -> CellMut<'_> {
        CellMut {
            header: self.cell.header,
            body: self.cell.body,
        }
    }

    /// A copy, as decoding gives it.
    pub fn to_message(&self) -> CircuitMessage {
        let cell = Box::new(Cell {
            header: *self.cell.header,
            body: *self.cell.body,
        });
        if self.is_forward {
            CircuitMessage::Forward(self.id(), cell)
        } else {
            CircuitMessage::Backward(self.id(), cell)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Codec, MAX_MESSAGE, Message};

    #[test]
    fn it_takes_the_cells_that_the_decoder_takes_and_no_others() {
        let mut cells = 0;
        for family in 0..8 {
            for kind in 0..12 {
                for len in [0, 1, 6, 54, MAX_MESSAGE - 1, MAX_MESSAGE, MAX_MESSAGE + 1] {
                    let mut bytes: Vec<u8> = [family, kind]
                        .into_iter()
                        .chain((0..=250).cycle())
                        .take(len)
                        .collect();
                    let decoded = match Message::decode(&bytes) {
                        Ok(Message::Circuit(
                            cell @ (CircuitMessage::Forward(..) | CircuitMessage::Backward(..)),
                        )) => Some(cell),
                        _ => None,
                    };
                    assert_eq!(
                        EncodedCell::parse(&mut bytes).map(|cell| cell.to_message()),
                        decoded
                    );
                    cells += usize::from(decoded.is_some());
                }
            }
        }
        assert_eq!(cells, 2);
    }

    #[test]
    fn changes_reach_the_bytes() {
        let mut cell = Box::new(Cell {
            header: [1; HEADER_LEN],
            body: [2; BODY_LEN],
        });
        let mut bytes =
            Message::Circuit(CircuitMessage::Forward(CircuitId(1), cell.clone())).encode();
        let mut encoded = EncodedCell::parse(&mut bytes).unwrap();
        encoded.set_id(CircuitId(0x0102_0304));
        (encoded.parts().body[9], cell.parts().body[9]) = (7, 7);
        assert_eq!(
            bytes,
            Message::Circuit(CircuitMessage::Forward(CircuitId(0x0102_0304), cell)).encode()
        );
    }
}
