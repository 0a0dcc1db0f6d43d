//! The one place in the two routing tables where a peer belongs (Olszak §4.2, §4.12).

use crate::{DIMENSIONS, Id, LEVELS};

/// A slot of the primary or the secondary table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Slot {
    /// A sibling of the owner's cell.
    Primary {
        /// The cell's level; 31 is the coarsest.
        level: u8,
        /// The cell's position in its parent.
        digit: u8,
    },
    /// The cell that adjoins the owner's across the border of their parent.
    Secondary {
        /// The cell's level; 30 is the coarsest.
        level: u8,
        /// The axis along which the cells adjoin.
        dimension: u8,
    },
}

impl Slot {
    /// The slot of `other` in the tables of `own`, or `None` if they are the same.
    ///
    /// A peer that the secondary table covers is kept out of the primary one, so that one failure
    /// empties one slot. The test is real adjacency: the shortcut of §4.12 leaves some peers with no slot.
    pub fn of(own: &Id, other: &Id) -> Option<Slot> {
        Self::secondary(own, other).or_else(|| Self::primary(own, other))
    }

    /// The primary slot whose cell holds `other`, whether or not the secondary table covers it.
    pub fn primary(own: &Id, other: &Id) -> Option<Slot> {
        let level = (LEVELS - 1).checked_sub(own.shared_prefix(other))?;
        Some(Slot::Primary {
            level,
            digit: other.digit(level),
        })
    }

    /// The slot of the finest adjoining cell that holds `other`.
    fn secondary(own: &Id, other: &Id) -> Option<Slot> {
        let (a, b) = (own.coordinates(), other.coordinates());
        let differences: [u32; DIMENSIONS] = std::array::from_fn(|axis| a[axis] ^ b[axis]);
        let axis = (0..DIMENSIONS).max_by_key(|&axis| differences[axis])?;
        let elsewhere = (0..DIMENSIONS)
            .filter(|&other| other != axis)
            .fold(0, |bits, other| bits | differences[other]);
        // The cells must agree on every other axis, and have different parents on this one.
        let finest = u32::BITS - elsewhere.leading_zeros();
        let level = (finest..differences[axis].checked_ilog2()?)
            .find(|&level| adjoining(a[axis], level) >> level == b[axis] >> level)?;
        Some(Slot::Secondary {
            level: level as u8,
            dimension: axis as u8,
        })
    }

    /// A number that is different for each slot.
    #[inline]
    pub(crate) fn number(self) -> u16 {
        match self {
            Slot::Primary { level, digit } => u16::from_be_bytes([level, digit]),
            Slot::Secondary { level, dimension } => u16::from_be_bytes([level, 16 + dimension]),
        }
    }

    /// The level of the slot's cell: its side is `2^level`.
    pub fn level(self) -> u8 {
        match self {
            Slot::Primary { level, .. } | Slot::Secondary { level, .. } => level,
        }
    }

    /// The point that lies in the slot's cell as `own` lies in its own (the point P of §8.1).
    pub fn anchor(self, own: &Id) -> Id {
        let mut coordinates = own.coordinates();
        match self {
            Slot::Primary { level, digit } => {
                let flips = own.digit(level) ^ digit;
                for (axis, coordinate) in coordinates.iter_mut().enumerate() {
                    *coordinate ^= u32::from(flips >> (DIMENSIONS - 1 - axis) & 1) << level;
                }
            }
            Slot::Secondary { level, dimension } => {
                let coordinate = &mut coordinates[usize::from(dimension)];
                *coordinate = adjoining(*coordinate, level.into());
            }
        }
        Id::from_coordinates(coordinates)
    }
}

/// `coordinate` moved by one cell of `level`, in the direction that leaves the parent cell.
fn adjoining(coordinate: u32, level: u32) -> u32 {
    let side = 1 << level;
    if coordinate & side == 0 {
        coordinate.wrapping_sub(side)
    } else {
        coordinate.wrapping_add(side)
    }
}
