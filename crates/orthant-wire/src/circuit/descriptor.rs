//! The value of the record that says where a service is.

use super::Token;
use crate::{Codec, Contact, Reader, WireError, Writer};

/// The most gateways in a descriptor.
pub const MAX_GATEWAYS: usize = 8;
/// The most client keys that a service may authorise.
pub const MAX_AUTHORISED: usize = 240;
const MAX_SEALED_LIST: usize = 2048;
const VERSION: u8 = 1;

/// A descriptor's key, encrypted for one client: 32 bytes and a tag.
pub type SealedKey = [u8; 48];

/// A relay that passes datagrams to a service.
#[derive(Clone, PartialEq, Eq)]
pub struct Gateway {
    /// The relay.
    pub relay: Contact,
    /// What it asks of visitors.
    pub token: Token,
}

impl std::fmt::Debug for Gateway {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Gateway(<hidden>)")
    }
}

impl Codec for Gateway {
    fn write(&self, writer: &mut Writer) {
        writer.value(&self.relay).bytes(&self.token);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(Self {
            relay: Contact::read(reader)?,
            token: reader.array("token")?,
        })
    }
}

/// A service's gateways.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GatewayList(pub Vec<Gateway>);

impl Codec for GatewayList {
    fn write(&self, writer: &mut Writer) {
        writer.list(&self.0);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        reader.list(MAX_GATEWAYS, "gateways").map(Self)
    }
}

/// What those who know a service's address can read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Descriptor {
    /// Anyone with the address may connect.
    Open(GatewayList),
    /// Only listed clients can read the gateways.
    Restricted {
        /// The service's X25519 key for this descriptor alone.
        ephemeral: [u8; 32],
        /// The list's key for each client, mixed with decoys.
        keys: Vec<SealedKey>,
        /// The encrypted [`GatewayList`].
        gateways: Vec<u8>,
    },
}

impl Codec for Descriptor {
    fn write(&self, writer: &mut Writer) {
        writer.u8(VERSION);
        match self {
            Self::Open(gateways) => writer.bool(false).value(gateways),
            Self::Restricted {
                ephemeral,
                keys,
                gateways,
            } => writer
                .bool(true)
                .bytes(ephemeral)
                .list(keys)
                .prefixed(gateways),
        };
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        if reader.u8("descriptor version")? != VERSION {
            return Err(WireError::Invalid {
                field: "descriptor version",
            });
        }
        if !reader.bool("restricted")? {
            return GatewayList::read(reader).map(Self::Open);
        }
        Ok(Self::Restricted {
            ephemeral: reader.array("ephemeral key")?,
            keys: reader.list(MAX_AUTHORISED, "client keys")?,
            gateways: reader
                .prefixed(MAX_SEALED_LIST, "sealed gateways")?
                .to_vec(),
        })
    }
}
