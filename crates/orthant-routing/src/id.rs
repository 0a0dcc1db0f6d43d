//! IDs as points of a four-dimensional torus.

use std::fmt;

use rand::RngExt;

/// A node ID or key: 32 digits of four bits, one bit for each dimension.
///
/// The order is that of the coordinates, not of the digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id([u32; 4]);

impl Id {
    /// The point with these coordinates.
    pub const fn from_coordinates(coordinates: [u32; 4]) -> Self {
        Self(coordinates)
    }

    /// The point's coordinates.
    #[inline]
    pub const fn coordinates(&self) -> [u32; 4] {
        self.0
    }

    /// The ID whose digits are the hex digits of `digits`.
    pub fn from_u128(digits: u128) -> Self {
        let (high, low) = ((digits >> 64) as u64, digits as u64);
        Self([3, 2, 1, 0].map(|bit| gather(high >> bit) << 16 | gather(low >> bit)))
    }

    /// The digits, as the hex digits of a number.
    pub fn to_u128(&self) -> u128 {
        self.0.iter().fold(0, |digits, &coordinate| {
            digits << 1
                | u128::from(spread(coordinate >> 16)) << 64
                | u128::from(spread(coordinate))
        })
    }

    /// The ID with these digits, two to a byte, the first digit highest.
    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        Self::from_u128(u128::from_be_bytes(bytes))
    }

    /// The inverse of [`from_bytes`](Self::from_bytes).
    pub fn to_bytes(&self) -> [u8; 16] {
        self.to_u128().to_be_bytes()
    }

    /// A uniformly random point.
    pub fn random(rng: &mut crate::Random) -> Self {
        Self(rng.random())
    }
}

/// Packs every fourth bit into the low sixteen.
fn gather(mut bits: u64) -> u32 {
    bits &= 0x1111_1111_1111_1111;
    bits = (bits | bits >> 3) & 0x0303_0303_0303_0303;
    bits = (bits | bits >> 6) & 0x000f_000f_000f_000f;
    bits = (bits | bits >> 12) & 0x0000_00ff_0000_00ff;
    ((bits | bits >> 24) & 0xffff) as u32
}

/// Moves the low sixteen bits to every fourth place.
fn spread(bits: u32) -> u64 {
    let mut bits = u64::from(bits & 0xffff);
    bits = (bits | bits << 24) & 0x0000_00ff_0000_00ff;
    bits = (bits | bits << 12) & 0x000f_000f_000f_000f;
    bits = (bits | bits << 6) & 0x0303_0303_0303_0303;
    (bits | bits << 3) & 0x1111_1111_1111_1111
}

/// An ID names a peer, so it stays out of logs.
impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Id(<hidden>)")
    }
}
