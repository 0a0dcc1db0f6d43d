//! A relay's signed statement of who and where it is.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use orthant_routing::Id;

use crate::{Codec, IpPrefix, Reader, WireError, Writer};

/// The most addresses in a contact: enough for one of each family.
pub const MAX_ADDRESSES: usize = 2;
/// The length of the longest contact. With one IPv4 address it is 160.
pub const MAX_CONTACT: usize = 16 + 32 + 32 + 8 + 1 + MAX_ADDRESSES * 19 + 64;

/// The signed part of a [`Contact`].
#[derive(Clone, PartialEq, Eq)]
pub struct ContactBody {
    /// The ID that `key` gives in this network; a mere claim until verified.
    pub id: Id,
    /// The relay's Ed25519 key.
    pub key: [u8; 32],
    /// The X25519 key that links and circuits are opened to.
    pub link_key: [u8; 32],
    /// Of two contacts with one key, the higher number is the newer.
    pub sequence: u64,
    /// One to [`MAX_ADDRESSES`] addresses.
    pub addresses: Vec<SocketAddr>,
}

impl Codec for ContactBody {
    fn write(&self, writer: &mut Writer) {
        writer
            .id(&self.id)
            .bytes(&self.key)
            .bytes(&self.link_key)
            .u64(self.sequence)
            .list(&self.addresses);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let body = Self {
            id: reader.id("contact id")?,
            key: reader.array("contact key")?,
            link_key: reader.array("link key")?,
            sequence: reader.u64("contact sequence")?,
            addresses: reader.list(MAX_ADDRESSES, "addresses")?,
        };
        if body.addresses.is_empty() {
            return Err(WireError::Invalid { field: "addresses" });
        }
        Ok(body)
    }
}

/// A signed contact. Clones share one allocation, and so one verification.
#[derive(Clone)]
pub struct Contact(Arc<Shared>);

struct Shared {
    body: ContactBody,
    signature: [u8; 64],
    /// The fingerprint of the network whose checks it passed; zero before that.
    verified_for: AtomicU64,
}

impl Contact {
    /// Joins a body and a signature, checking neither.
    pub fn new(body: ContactBody, signature: [u8; 64]) -> Self {
        Self(Arc::new(Shared {
            body,
            signature,
            verified_for: AtomicU64::new(0),
        }))
    }

    /// The relay's ID.
    pub fn id(&self) -> Id {
        self.0.body.id
    }

    /// The signed fields.
    pub fn body(&self) -> &ContactBody {
        &self.0.body
    }

    /// The signature over the body.
    pub fn signature(&self) -> &[u8; 64] {
        &self.0.signature
    }

    /// Where the relay listens.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.0.body.addresses
    }

    /// The IP prefix of each address.
    pub fn prefixes(&self) -> impl Iterator<Item = IpPrefix> {
        self.addresses()
            .iter()
            .map(|address| IpPrefix::of(address.ip()))
    }

    /// Whether any address shares a prefix with any of `other`'s.
    pub fn shares_prefix(&self, other: &Self) -> bool {
        self.prefixes()
            .any(|own| other.prefixes().any(|theirs| own == theirs))
    }

    /// The length of the encoding.
    pub fn encoded_len(&self) -> usize {
        let addresses = self
            .addresses()
            .iter()
            .map(|address| if address.is_ipv4() { 7 } else { 19 });
        MAX_CONTACT - MAX_ADDRESSES * 19 + addresses.sum::<usize>()
    }

    /// Runs `check`, unless it passed before for the network with this non-zero fingerprint.
    pub fn verify_once(&self, network: u64, check: impl FnOnce() -> bool) -> bool {
        if self.0.verified_for.load(Ordering::Relaxed) == network {
            return true;
        }
        let passed = check();
        if passed {
            self.0.verified_for.store(network, Ordering::Relaxed);
        }
        passed
    }
}

impl PartialEq for Contact {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
            || (self.0.signature == other.0.signature && self.0.body == other.0.body)
    }
}

impl Eq for Contact {}

impl fmt::Debug for Contact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Contact(<hidden>)")
    }
}

impl Codec for Contact {
    fn write(&self, writer: &mut Writer) {
        writer.value(self.body()).bytes(self.signature());
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(Self::new(
            ContactBody::read(reader)?,
            reader.array("contact signature")?,
        ))
    }
}
