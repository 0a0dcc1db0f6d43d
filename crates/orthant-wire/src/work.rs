//! What a node under load asks for, and what it is given.

use crate::{Codec, Reader, WireError, Writer};

/// The only kind of work so far: BLAKE3 hashcash.
const SCHEME: u8 = 1;

/// The work that would buy a request its turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Price {
    /// Keeps the work from being done long ahead, or for anyone else.
    pub seed: [u8; 16],
    /// How many attempts it takes on average.
    pub effort: u64,
}

/// The number of an attempt that succeeded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Proof(pub u64);

impl Codec for Price {
    fn write(&self, writer: &mut Writer) {
        writer.u8(SCHEME).bytes(&self.seed).u64(self.effort);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        read_scheme(reader)?;
        Ok(Self {
            seed: reader.array("seed")?,
            effort: reader.u64("effort")?,
        })
    }
}

impl Codec for Proof {
    fn write(&self, writer: &mut Writer) {
        writer.u8(SCHEME).u64(self.0);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        read_scheme(reader)?;
        reader.u64("attempt").map(Self)
    }
}

fn read_scheme(reader: &mut Reader<'_>) -> Result<(), WireError> {
    let field = "scheme of work";
    (reader.u8(field)? == SCHEME)
        .then_some(())
        .ok_or(WireError::Invalid { field })
}
