//! The keys and counters that one handshake leaves.

use std::time::Duration;

use orthant_crypto::{CellKey, ReplayWindow, TAG_LEN, TransportKeys};
use orthant_routing::Time;
use orthant_wire::datagram::{Frame, TransportHeader};

use crate::DropCause;

/// When the initiator starts the next handshake.
pub(crate) const REKEY_AFTER: Duration = Duration::from_secs(600);
/// When a responder does, if it can dial and the initiator has not.
pub(crate) const RESPONDER_REKEY_AFTER: Duration = Duration::from_secs(660);
/// When the keys are erased.
pub(crate) const LIFETIME: Duration = Duration::from_secs(720);
/// RFC 9001 allows AES-GCM 2^28 packets of up to 2 KiB under one key.
pub(crate) const MAX_CELLS: u32 = 1 << 28;
pub(crate) const REKEY_AFTER_CELLS: u32 = MAX_CELLS / 2;
/// A ring of 8,192 bits.
const WINDOW_WORDS: usize = 128;

pub(crate) struct KeySet {
    pub local_index: u32,
    remote_index: u32,
    send_key: CellKey,
    receive_key: CellKey,
    pub next_counter: u32,
    window: ReplayWindow<WINDOW_WORDS>,
    pub started: Time,
    /// The third handshake datagram, kept until the responder shows that it has the keys.
    pub unconfirmed: Option<Vec<u8>>,
    /// Whether messages avoid it: keys not yet confirmed while the old ones work, or an outdated contact's.
    pub standby: bool,
}

impl KeySet {
    pub(crate) fn new(
        now: Time,
        keys: &TransportKeys,
        local_index: u32,
        remote_index: u32,
    ) -> Self {
        Self {
            local_index,
            remote_index,
            send_key: CellKey::new(&keys.send),
            receive_key: CellKey::new(&keys.receive),
            next_counter: 0,
            window: ReplayWindow::default(),
            started: now,
            unconfirmed: None,
            standby: false,
        }
    }

    pub(crate) fn expires(&self) -> Time {
        self.started + LIFETIME
    }

    pub(crate) fn can_send(&self, now: Time) -> bool {
        self.next_counter < MAX_CELLS && now < self.expires()
    }

    /// Whether either direction has carried enough cells to call for new keys.
    pub(crate) fn is_worn(&self) -> bool {
        self.window.newest().max(self.next_counter.into()) >= REKEY_AFTER_CELLS.into()
    }

    /// Appends `frame` to `batch` as a datagram of `len` bytes, encrypting it where it lies.
    pub(crate) fn seal(&mut self, frame: &Frame<'_>, len: usize, batch: &mut Vec<u8>) {
        let counter = self.next_counter;
        self.next_counter += 1;
        let header = TransportHeader {
            receiver: self.remote_index,
            counter,
        }
        .to_bytes();
        let start = batch.len();
        batch.extend_from_slice(&header);
        frame.append_to(batch);
        batch.resize(start + len - TAG_LEN, 0);
        let tag = self
            .send_key
            .seal(counter.into(), &header, &mut batch[start + header.len()..]);
        batch.extend_from_slice(&tag);
    }

    /// Decrypts in place. Returns the cell, and whether no later one has arrived before it.
    pub(crate) fn open<'a>(
        &mut self,
        now: Time,
        header: TransportHeader,
        datagram: &'a mut [u8],
    ) -> Result<(&'a mut [u8], bool), DropCause> {
        let counter = u64::from(header.counter);
        let sealed = datagram
            .get_mut(TransportHeader::LEN..)
            .filter(|_| now < self.expires());
        let (cell, tag) = sealed
            .and_then(<[u8]>::split_last_chunk_mut::<TAG_LEN>)
            .ok_or(DropCause::Invalid)?;
        if !self.window.is_fresh(counter) {
            return Err(DropCause::Replayed);
        }
        self.receive_key
            .open(counter, &header.to_bytes(), cell, tag)
            .map_err(|_| DropCause::Invalid)?;
        self.window.record(counter);
        Ok((cell, counter == self.window.newest()))
    }
}
