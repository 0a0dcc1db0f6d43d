//! The `record:` address.

use std::fmt;
use std::str::FromStr;

use crate::files::checked::{self, Damage};
use crate::{Error, ErrorKind, Identity, Result};

const PREFIX: &str = "record:";
const CONTEXT: &str = "orthant v1 record address";

/// What finds and decrypts one record: `record:` and 60 characters, in either letter case.
///
/// It lets its bearer read, never write, and says nothing of the owner's key or other records.
/// `Debug` hides it.
///
/// ```
/// use orthant::{Identity, RecordAddress};
///
/// let address = RecordAddress::of(&Identity::generate(), "status");
/// assert_eq!(address.to_string().parse::<RecordAddress>()?, address);
/// # Ok::<(), orthant::Error>(())
/// ```
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct RecordAddress(orthant_crypto::PublicKey);

impl RecordAddress {
    /// The address of `owner`'s record called `name`, whether or not that exists.
    pub fn of(owner: &Identity, name: &str) -> Self {
        Self(signer(owner, name).public())
    }

    pub(super) fn key(&self) -> &orthant_crypto::PublicKey {
        &self.0
    }
}

pub(super) fn signer(owner: &Identity, name: &str) -> orthant_crypto::Identity {
    owner.0.derive(name.as_bytes())
}

impl FromStr for RecordAddress {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let invalid = |message| Error::new(ErrorKind::InvalidTarget, message);
        let text = text.trim().to_ascii_lowercase();
        let text = (text.strip_prefix(PREFIX))
            .ok_or_else(|| invalid("not a record's address; expected record:<address>".into()))?;
        let bytes = checked::decode(CONTEXT, text).map_err(|damage| match damage {
            Damage::Version(_) => invalid(format!("the record's address {damage}")),
            _ => Error::new(
                ErrorKind::MistypedAddress,
                format!("the record's address is mistyped: it {damage}"),
            ),
        })?;
        let key = orthant_crypto::PublicKey(*bytes);
        (key.is_valid().then_some(Self(key)))
            .ok_or_else(|| invalid("the record's address holds no usable key".into()))
    }
}

impl fmt::Display for RecordAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}{}", *checked::encode(CONTEXT, &self.0.0))
    }
}

impl fmt::Debug for RecordAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("RecordAddress(<hidden>)")
    }
}
