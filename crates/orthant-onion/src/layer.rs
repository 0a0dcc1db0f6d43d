//! The layers of encryption on a cell.
//!
//! A hop's slot in the header holds its tag and its counter, masked so that it alone reads it.
//! The tag covers the rest of the cell. Passing a cell on shifts the header by one slot and masks
//! it anew, as Sphinx does, so that its size never changes and no byte survives a hop.

use orthant_crypto::{CellKey, Rejected, ReplayWindow, Secret, TransportKeys};
use orthant_routing::Random;
use orthant_wire::circuit::{Cell, CellMut, HEADER_LEN, MAX_HOPS, SLOT_LEN};
use rand::RngExt;

/// Set in a counter when the cell starts or ends at this hop.
const END: u32 = 1 << 31;
/// Counters start at random below this, so that two hops cannot match cells by them.
const START_BELOW: u32 = 1 << 30;
/// A key retires after this many cells, some 350 GB.
const MAX_CELLS: u32 = 1 << 28;
const REST_LEN: usize = HEADER_LEN - SLOT_LEN;

type Header = [u8; HEADER_LEN];
type Slot = [u8; SLOT_LEN];

/// The keys of one hop in one direction.
struct Keys {
    cipher: CellKey,
    masks: Secret,
}

impl Keys {
    fn new(secret: &Secret) -> Self {
        Self {
            cipher: CellKey::new(&secret.derive("orthant v1 hop cipher", &[])),
            masks: secret.derive("orthant v1 hop masks", &[]),
        }
    }

    fn seal(&self, counter: u32, associated: &[u8], body: &mut [u8]) -> Slot {
        let tag = self.cipher.seal(counter.into(), associated, body);
        let mut slot = [0; SLOT_LEN];
        slot[..4].copy_from_slice(&(counter ^ self.counter_mask(&tag)).to_be_bytes());
        slot[4..].copy_from_slice(&tag);
        slot
    }

    /// The counter in the first slot of `header`.
    fn counter(&self, header: &Header) -> u32 {
        u32::from_be_bytes([header[0], header[1], header[2], header[3]])
            ^ self.counter_mask(tag(header))
    }

    fn counter_mask(&self, tag: &[u8]) -> u32 {
        u32::from_be_bytes(self.masks.mac(tag))
    }

    fn header_mask(&self, counter: u32) -> Header {
        let [a, b, c, d] = counter.to_be_bytes();
        let mut mask = [0; HEADER_LEN];
        mask[..32].copy_from_slice(&self.masks.mac::<32>(&[a, b, c, d, 0]));
        mask[32..].copy_from_slice(&self.masks.mac::<{ HEADER_LEN - 32 }>(&[a, b, c, d, 1]));
        mask
    }
}

fn tag(header: &Header) -> &[u8] {
    &header[4..SLOT_LEN]
}

/// Drops the first slot, appends zeros, and masks the whole.
fn pop_slot(header: &Header, mask: &Header) -> Header {
    let mut next = *mask;
    next.iter_mut()
        .zip(&header[SLOT_LEN..])
        .for_each(|(out, byte)| *out ^= byte);
    next
}

/// Masks `header`, puts `slot` in front, and drops what no longer fits.
fn push_slot(slot: &[u8], header: &Header, mask: &Header) -> Header {
    let mut next = [0; HEADER_LEN];
    next[..SLOT_LEN].copy_from_slice(slot);
    for index in 0..REST_LEN {
        next[SLOT_LEN + index] = header[index] ^ mask[index];
    }
    next
}

/// One end's state for one hop: the relay holds one, the owner its mirror image.
pub struct Layer {
    send: Keys,
    receive: Keys,
    unused: std::ops::Range<u32>,
    window: ReplayWindow<32>,
}

impl Layer {
    /// The layer under the keys of a finished handshake.
    pub fn new(rng: &mut Random, keys: &TransportKeys) -> Self {
        let start = rng.random_range(0..START_BELOW);
        Self {
            send: Keys::new(&keys.send),
            receive: Keys::new(&keys.receive),
            unused: start..start + MAX_CELLS,
            window: ReplayWindow::default(),
        }
    }

    /// At a relay: checks and removes our layer of a forward cell. True if the cell is for us.
    pub fn peel(&mut self, cell: &mut Cell) -> Result<bool, Rejected> {
        self.peel_parts(&mut cell.parts())
    }

    pub(crate) fn peel_parts(&mut self, cell: &mut CellMut<'_>) -> Result<bool, Rejected> {
        let counter = self.receive.counter(cell.header);
        self.open(
            counter,
            &cell.header[SLOT_LEN..],
            cell.body,
            tag(cell.header),
        )?;
        self.window.record((counter & !END).into());
        if counter & END == 0 {
            *cell.header = pop_slot(cell.header, &self.receive.header_mask(counter));
        }
        Ok(counter & END != 0)
    }

    /// At a relay: adds our layer to a backward cell. One that starts here has a zero header.
    pub fn wrap(&mut self, cell: &mut Cell, starts_here: bool) -> Result<(), Rejected> {
        self.wrap_parts(&mut cell.parts(), starts_here)
    }

    pub(crate) fn wrap_parts(
        &mut self,
        cell: &mut CellMut<'_>,
        starts_here: bool,
    ) -> Result<(), Rejected> {
        let counter = self.next_counter(starts_here)?;
        let slot = self.send.seal(counter, cell.header, cell.body);
        *cell.header = push_slot(&slot, cell.header, &self.send.header_mask(counter));
        Ok(())
    }

    fn next_counter(&mut self, end: bool) -> Result<u32, Rejected> {
        let counter = self.unused.next().ok_or(Rejected)?;
        Ok(if end { counter | END } else { counter })
    }

    fn open(
        &self,
        counter: u32,
        associated: &[u8],
        body: &mut [u8],
        tag: &[u8],
    ) -> Result<(), Rejected> {
        if !self.window.is_fresh((counter & !END).into()) {
            return Err(Rejected);
        }
        self.receive
            .cipher
            .open(counter.into(), associated, body, tag)
    }
}

/// At the owner: encrypts a cell for the last of `layers`.
pub fn seal_forward(
    rng: &mut Random,
    layers: &mut [Layer],
    cell: &mut Cell,
) -> Result<(), Rejected> {
    let (last, before) = layers.split_last_mut().ok_or(Rejected)?;
    let mut passes = [(0, [0; HEADER_LEN]); MAX_HOPS];
    // Shifting a random header as the relays will leaves their filler at its end.
    rng.fill(&mut cell.header);
    for (layer, (counter, mask)) in before.iter_mut().zip(&mut passes) {
        *counter = layer.next_counter(false)?;
        *mask = layer.send.header_mask(*counter);
        cell.header = pop_slot(&cell.header, mask);
    }
    let counter = last.next_counter(true)?;
    let slot = last
        .send
        .seal(counter, &cell.header[SLOT_LEN..], &mut cell.body);
    cell.header[..SLOT_LEN].copy_from_slice(&slot);
    for (layer, (counter, mask)) in before.iter().zip(&passes).rev() {
        cell.header = push_slot(&[0; SLOT_LEN], &cell.header, mask);
        let slot = layer
            .send
            .seal(*counter, &cell.header[SLOT_LEN..], &mut cell.body);
        cell.header[..SLOT_LEN].copy_from_slice(&slot);
    }
    Ok(())
}

/// At the owner: checks and removes every layer of a backward cell. Returns the hop it started at.
pub fn open_backward(layers: &mut [Layer], cell: &mut Cell) -> Result<usize, Rejected> {
    let mut passes = [(0, [0; HEADER_LEN], [0; HEADER_LEN]); MAX_HOPS];
    let mut header = cell.header;
    let mut origin = None;
    for (hop, (layer, pass)) in layers.iter().zip(&mut passes).enumerate() {
        let counter = layer.receive.counter(&header);
        let mask = layer.receive.header_mask(counter);
        *pass = (counter, mask, header);
        if counter & END != 0 {
            origin = Some(hop);
            break;
        }
        header = pop_slot(&header, &mask);
    }
    let origin = origin.ok_or(Rejected)?;
    // Each tag covers the header that its hop received, whose tail was dropped since: rebuild those.
    let mut received = [[0; HEADER_LEN]; MAX_HOPS];
    let mut rebuilt = [0; HEADER_LEN];
    for hop in (0..=origin).rev() {
        let (_, mask, header) = &passes[hop];
        received[hop] = rebuilt;
        rebuilt = push_slot(&header[..SLOT_LEN], &rebuilt, mask);
    }
    if !orthant_crypto::same_bytes(&rebuilt, &cell.header) {
        return Err(Rejected);
    }
    for hop in 0..=origin {
        let (counter, _, header) = &passes[hop];
        layers[hop].open(*counter, &received[hop], &mut cell.body, tag(header))?;
    }
    for hop in 0..=origin {
        layers[hop].window.record((passes[hop].0 & !END).into());
    }
    Ok(origin)
}

#[cfg(test)]
mod tests;
