//! Copies of messages that wait: for a handshake, for bandwidth, or for word that they arrived.

use orthant_wire::MAX_MESSAGE;

use crate::Class;

/// Buffers kept for reuse.
const MAX_SPARE: usize = 256;

/// A message in a buffer from a [`Pool`], to which it must be given back.
pub(crate) struct Parcel {
    pub message: Vec<u8>,
    pub class: Class,
}

/// Recycles buffers, and counts those in use so that many links can share one cap.
#[derive(Default)]
pub(crate) struct Pool {
    spare: Vec<Vec<u8>>,
    in_use: usize,
}

impl Pool {
    pub(crate) fn in_use(&self) -> usize {
        self.in_use
    }

    pub(crate) fn copy(&mut self, message: &[u8], class: Class) -> Parcel {
        let mut buffer = self
            .spare
            .pop()
            .unwrap_or_else(|| Vec::with_capacity(MAX_MESSAGE));
        buffer.extend_from_slice(message);
        self.in_use += 1;
        Parcel {
            message: buffer,
            class,
        }
    }

    pub(crate) fn give_back(&mut self, mut parcel: Parcel) {
        self.in_use -= 1;
        if self.spare.len() < MAX_SPARE {
            parcel.message.clear();
            self.spare.push(parcel.message);
        }
    }
}
