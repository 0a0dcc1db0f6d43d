//! What a view holds of one relay.

use std::fmt;

use crate::{Codec, Contact, IpPrefix, Reader, RelayProfile, WireError, Writer};

/// A relay's contact and profile, and the address at which it was found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Card {
    /// Who it is.
    pub contact: Contact,
    /// Which of the contact's addresses answered. Any other is a mere claim.
    pub address: u8,
    /// A relay of protocol 1 has none.
    pub profile: Option<RelayProfile>,
}

impl Card {
    /// The IP prefix of the address that answered.
    pub fn prefix(&self) -> Option<IpPrefix> {
        self.contact.prefixes().nth(self.address.into())
    }
}

impl Codec for Card {
    fn write(&self, writer: &mut Writer) {
        writer
            .value(&self.contact)
            .u8(self.address)
            .option(&self.profile);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let card = Self {
            contact: Contact::read(reader)?,
            address: reader.u8("address index")?,
            profile: reader.option("profile")?,
        };
        card.prefix().map(|_| card).ok_or(WireError::Invalid {
            field: "address index",
        })
    }
}

/// The hash of a card's whole encoding, so that no two variants of a relay share one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct CardHash(pub [u8; 16]);

impl CardHash {
    /// Its first 64 bits.
    pub fn position(&self) -> u64 {
        (u128::from_be_bytes(self.0) >> 64) as u64
    }

    /// Its first 6 bits.
    pub fn bucket(&self) -> usize {
        usize::from(self.0[0] >> 2)
    }
}

impl fmt::Debug for CardHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CardHash(<hidden>)")
    }
}

impl Codec for CardHash {
    fn write(&self, writer: &mut Writer) {
        writer.bytes(&self.0);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        reader.array("card hash").map(Self)
    }
}
