//! Distances and directions on the torus (Olszak §4.1, §4.8).

use crate::Id;

/// Dimensions of the hierarchical hypercube.
pub const DIMENSIONS: usize = 4;
/// Levels of the hierarchical hypercube, which is also the number of digits in an ID.
pub const LEVELS: u8 = 32;

impl Id {
    /// The number of leading digits that the two IDs share, 0 to 32.
    #[inline]
    pub fn shared_prefix(&self, other: &Id) -> u8 {
        let (a, b) = (self.coordinates(), other.coordinates());
        ((a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]) | (a[3] ^ b[3])).leading_zeros() as u8
    }

    /// The digit of `level`, where 31 is the leftmost. Dimension 0 is its highest bit.
    #[inline]
    pub fn digit(&self, level: u8) -> u8 {
        let bit = |coordinate: u32| (coordinate >> level) as u8 & 1;
        self.coordinates()
            .into_iter()
            .fold(0, |digit, coordinate| digit << 1 | bit(coordinate))
    }

    /// The shortest way from here to `other` along each axis.
    #[inline]
    pub fn offset_to(&self, other: &Id) -> [i32; DIMENSIONS] {
        let (from, to) = (self.coordinates(), other.coordinates());
        std::array::from_fn(|axis| to[axis].wrapping_sub(from[axis]).cast_signed())
    }

    /// The square of [`Id::distance`]: cheaper, and as good for comparing.
    #[inline]
    pub fn distance_squared(&self, other: &Id) -> f64 {
        let [a, b, c, d] = self.offset_to(other).map(f64::from);
        (a * a + c * c) + (b * b + d * d)
    }

    /// The Euclidean distance on the torus.
    #[inline]
    pub fn distance(&self, other: &Id) -> f64 {
        self.distance_squared(other).sqrt()
    }
}

/// Equation 4.10 from the three sides of the triangle of two IDs and the Steinhaus point.
#[inline]
pub(crate) fn steinhaus(between: f64, first_to_point: f64, second_to_point: f64) -> f64 {
    if between == 0.0 {
        return 0.0;
    }
    2.0 * between / (first_to_point + second_to_point + between)
}
