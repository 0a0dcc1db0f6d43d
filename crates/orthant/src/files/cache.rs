//! The frame around a cache file, by which a cut or garbled one is known.

use orthant_crypto::hash;

/// Names the format and, in its last byte, the version.
const HEADER: &[u8] = b"orthant-cache\0\0\x01";

/// The largest cache file that is read: several times a full relay view.
pub(super) const MAX_CACHE_BYTES: u64 = 16 << 20;

/// The file that holds `contents` as the cache called `name`.
pub fn encode(name: &str, contents: &[u8]) -> Vec<u8> {
    [HEADER, &checksum(name, contents), contents].concat()
}

/// The contents of `file`, if it is whole and is the cache called `name`.
pub fn decode<'a>(name: &str, file: &'a [u8]) -> Option<&'a [u8]> {
    let (stored, contents) = file.strip_prefix(HEADER)?.split_first_chunk()?;
    (*stored == checksum(name, contents)).then_some(contents)
}

fn checksum(name: &str, contents: &[u8]) -> [u8; 32] {
    hash("orthant v1 cache", &[name.as_bytes(), contents])
}
