//! A relay's signed statement of what it speaks and offers.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};

use crate::{Codec, Reader, WireError, Writer};

/// The length of the longest profile. With no transport and no extension it is 84.
pub const MAX_PROFILE: usize = 512;
/// The most transports in a profile, and the most extensions.
pub const MAX_PROFILE_FIELDS: usize = 8;

/// A transport or an extension. One of an unknown kind is kept as it is, so the signature still holds.
#[derive(Clone, PartialEq, Eq)]
pub struct ProfileField {
    /// What `value` means. In one list, kinds rise strictly.
    pub kind: u8,
    /// The content.
    pub value: Vec<u8>,
}

impl Codec for ProfileField {
    fn write(&self, writer: &mut Writer) {
        writer.u8(self.kind).prefixed(&self.value);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(Self {
            kind: reader.u8("profile field kind")?,
            value: reader.prefixed(MAX_PROFILE, "profile field")?.to_vec(),
        })
    }
}

/// The signed part of a [`RelayProfile`]. All of it is the relay's own claim.
#[derive(Clone, PartialEq, Eq)]
pub struct ProfileBody {
    /// Of two profiles of one relay, the higher number is the newer.
    pub sequence: u64,
    /// Seconds after which a holder drops it, counted from when the relay was last known to state it.
    /// It is a span and not a date, because the relay's clock or the holder's may be wrong.
    pub lifetime: u32,
    /// The protocols that the relay speaks. The lowest is its floor.
    pub protocols: RangeInclusive<u8>,
    /// Kilobytes a second that the relay offers, or 0 if it does not say.
    pub capacity: u32,
    /// How to reach the relay other than by UDP at its contact's addresses.
    pub transports: Vec<ProfileField>,
    /// Whatever else a later release states.
    pub extensions: Vec<ProfileField>,
}

impl Codec for ProfileBody {
    fn write(&self, writer: &mut Writer) {
        writer
            .u64(self.sequence)
            .u32(self.lifetime)
            .u8(*self.protocols.start())
            .u8(*self.protocols.end())
            .u32(self.capacity)
            .list(&self.transports)
            .list(&self.extensions);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let body = Self {
            sequence: reader.u64("profile sequence")?,
            lifetime: reader.u32("profile lifetime")?,
            protocols: reader.u8("protocols")?..=reader.u8("protocols")?,
            capacity: reader.u32("capacity")?,
            transports: fields(reader, "transports")?,
            extensions: fields(reader, "extensions")?,
        };
        if body.protocols.is_empty() || body.protocols.contains(&0) {
            return Err(WireError::Invalid { field: "protocols" });
        }
        Ok(body)
    }
}

fn fields(reader: &mut Reader<'_>, field: &'static str) -> Result<Vec<ProfileField>, WireError> {
    let fields: Vec<ProfileField> = reader.list(MAX_PROFILE_FIELDS, field)?;
    if !fields.is_sorted_by(|a, b| a.kind < b.kind) {
        return Err(WireError::Invalid { field });
    }
    Ok(fields)
}

/// A signed profile. It does not name its relay, and so travels beside a contact.
///
/// Clones share one allocation, and so one verification.
#[derive(Clone)]
pub struct RelayProfile(Arc<Shared>);

struct Shared {
    body: ProfileBody,
    signature: [u8; 64],
    /// The network's fingerprint and the key that it passed with.
    verified_for: OnceLock<(u64, [u8; 32])>,
}

impl RelayProfile {
    /// Joins a body and a signature, checking neither.
    pub fn new(body: ProfileBody, signature: [u8; 64]) -> Self {
        Self(Arc::new(Shared {
            body,
            signature,
            verified_for: OnceLock::new(),
        }))
    }

    /// The signed fields.
    pub fn body(&self) -> &ProfileBody {
        &self.0.body
    }

    /// The signature over the body.
    pub fn signature(&self) -> &[u8; 64] {
        &self.0.signature
    }

    /// Runs `check`, unless it passed before for the network with this fingerprint and for this key.
    pub fn verify_once(&self, network: u64, key: [u8; 32], check: impl FnOnce() -> bool) -> bool {
        if self.0.verified_for.get() == Some(&(network, key)) {
            return true;
        }
        let passed = check();
        if passed {
            _ = self.0.verified_for.set((network, key));
        }
        passed
    }

    /// Whether the relay says that it speaks `protocol`.
    pub fn speaks(&self, protocol: u8) -> bool {
        self.body().protocols.contains(&protocol)
    }
}

impl PartialEq for RelayProfile {
    fn eq(&self, other: &Self) -> bool {
        self.signature() == other.signature() && self.body() == other.body()
    }
}

impl Eq for RelayProfile {}

impl fmt::Debug for RelayProfile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("RelayProfile(<hidden>)")
    }
}

impl Codec for RelayProfile {
    fn write(&self, writer: &mut Writer) {
        writer.value(self.body()).bytes(self.signature());
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let before = reader.remaining();
        let body = ProfileBody::read(reader)?;
        let signature = reader.array("profile signature")?;
        if before - reader.remaining() > MAX_PROFILE {
            return Err(WireError::TooLong {
                field: "profile",
                cap: MAX_PROFILE,
            });
        }
        Ok(Self::new(body, signature))
    }
}
