//! Where protocol 1 stores a descriptor: as plain records, two in each period. Only floor 1 needs it.

use orthant_crypto::PublicKey;

use super::{PERIOD, period};

/// How many keys a descriptor is stored under in each period.
pub const REPLICAS: usize = 2;

/// The record labels that a client with this clock reads: its period's replicas.
pub fn labels_to_read(service: &PublicKey, unix_time: u64) -> Vec<Vec<u8>> {
    let period = period(service, unix_time).to_be_bytes();
    (0..REPLICAS as u8)
        .map(|replica| [b"descriptor", &period[..], &[replica]].concat())
        .collect()
}

/// The record labels that a service writes: those of every client less than half a period off.
pub fn labels_to_write(service: &PublicKey, unix_time: u64) -> Vec<Vec<u8>> {
    let earlier = unix_time.saturating_sub(PERIOD / 2);
    [earlier, earlier.saturating_add(PERIOD)]
        .iter()
        .flat_map(|&time| labels_to_read(service, time))
        .collect()
}
