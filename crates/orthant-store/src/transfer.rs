//! Bodies in chunks. The receiver asks for each window, so a sender keeps no state.

use std::sync::Arc;

use orthant_wire::store::{CHUNK_LEN, Chunk};

use crate::Entry;
use crate::entry::VerifiedHeader;

/// The most cells that one request is answered with.
pub(crate) const WINDOW: usize = 16;

/// The chunks of `body` that `wanted` names, up to a window of them.
pub(crate) fn chunks(digest: [u8; 32], body: &[u8], wanted: u64) -> impl Iterator<Item = Chunk> {
    (0..u64::BITS as u8)
        .zip(body.chunks(CHUNK_LEN))
        .filter(move |(index, _)| wanted >> index & 1 == 1)
        .take(WINDOW)
        .map(move |(index, bytes)| Chunk {
            digest,
            index,
            bytes: bytes.to_vec(),
        })
}

/// A body being put together.
pub(crate) struct Assembly {
    header: VerifiedHeader,
    body: Vec<u8>,
    missing: u64,
    /// Asked for, and not yet here.
    awaited: u64,
}

impl Assembly {
    pub(crate) fn new(header: VerifiedHeader) -> Self {
        let length = header.length as usize;
        Self {
            missing: (1 << length.div_ceil(CHUNK_LEN)) - 1,
            awaited: 0,
            body: vec![0; length],
            header,
        }
    }

    pub(crate) fn header(&self) -> &VerifiedHeader {
        &self.header
    }

    /// The set to ask for next: the first window of what is missing.
    pub(crate) fn next_window(&mut self) -> u64 {
        let beyond = (0..WINDOW).fold(self.missing, |rest, _| rest & rest.wrapping_sub(1));
        self.awaited = self.missing ^ beyond;
        self.awaited
    }

    /// Takes a chunk that is missing and of the right length, and says whether it ended a window.
    pub(crate) fn add(&mut self, chunk: &Chunk) -> bool {
        let place = self.body.chunks_mut(CHUNK_LEN).nth(chunk.index.into());
        let Some(place) = place.filter(|place| place.len() == chunk.bytes.len()) else {
            return false;
        };
        let bit = 1 << chunk.index;
        if chunk.digest != self.header.digest || self.missing & bit == 0 {
            return false;
        }
        place.copy_from_slice(&chunk.bytes);
        self.missing &= !bit;
        self.awaited &= !bit;
        self.awaited == 0
    }

    pub(crate) fn missing(&self) -> u32 {
        self.missing.count_ones()
    }

    /// The entry, if the chunks are the body that was signed.
    pub(crate) fn finish(self) -> Option<Entry> {
        Entry::new(self.header, Arc::from(self.body))
    }
}
