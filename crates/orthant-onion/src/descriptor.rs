//! Where a service's descriptor is stored, and who can read its gateways.
//!
//! The descriptor is the value of an owned record, which storage signs with a blinded key and
//! encrypts to those who know the address. This module adds the periods and the client list.

use std::time::Duration;

use orthant_crypto::{CellKey, ExchangeSecret, Identity, PublicKey, Secret, TAG_LEN, hash};
use orthant_routing::Random;
use orthant_wire::Codec;
use orthant_wire::circuit::{Descriptor, Gateway, GatewayList, MAX_AUTHORISED, SealedKey};
use rand::RngExt;

/// The descriptor moves to new keys this often, in seconds.
const PERIOD: u64 = 86_400;
/// How many keys it is stored under in each period.
pub const REPLICAS: usize = 2;
/// How long holders keep it.
pub const LIFETIME: Duration = Duration::from_secs(3 * 3600);
/// The client list is padded with decoys to a multiple of this.
const LIST_STEP: usize = 16;

/// Why a descriptor gave no gateways.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DescriptorError {
    /// It is restricted to other keys.
    #[error("the service admits only authorised clients, and this client's key is not among them")]
    Unauthorised,
    /// The service signed something that this version cannot read.
    #[error("the service's descriptor is in a format that this version does not know")]
    Unreadable,
}

/// The record labels that a client with this clock reads: its period's replicas.
pub fn labels_to_read(service: &PublicKey, unix_time: u64) -> Vec<Vec<u8>> {
    // Each service turns at its own hour, so that the network sees no daily rush.
    let [a, b, c, ..] = hash("orthant v1 period offset", &[&service.0]);
    let period =
        unix_time.saturating_add(u64::from_be_bytes([0, 0, 0, 0, 0, a, b, c]) % PERIOD) / PERIOD;
    (0..REPLICAS as u8)
        .map(|replica| [b"descriptor", &period.to_be_bytes()[..], &[replica]].concat())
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

/// The record's value. With `clients`, at most [`MAX_AUTHORISED`], only they can read the gateways.
pub fn write(rng: &mut Random, gateways: Vec<Gateway>, clients: Option<&[PublicKey]>) -> Vec<u8> {
    let list = GatewayList(gateways);
    let Some(clients) = clients else {
        return Descriptor::Open(list).encode();
    };
    let ephemeral = ExchangeSecret::random(rng);
    let list_key = Secret::random(rng);
    let seal_for = |client: &PublicKey| {
        let shared = ephemeral.agree(&client.exchange_key().ok()?).ok()?;
        let mut sealed: SealedKey = [0; 48];
        let (key, tag) = sealed.split_at_mut(32);
        key.copy_from_slice(list_key.expose());
        tag.copy_from_slice(&client_cipher(&shared, ephemeral.public()).seal(0, &client.0, key));
        Some(sealed)
    };
    let mut keys: Vec<SealedKey> = clients
        .iter()
        .take(MAX_AUTHORISED)
        .filter_map(seal_for)
        .collect();
    keys.resize_with(keys.len().max(1).next_multiple_of(LIST_STEP), || {
        rng.random()
    });
    keys.sort_unstable();
    let gateways = orthant_crypto::seal(rng, &list_key, &[], &list.encode());
    Descriptor::Restricted {
        ephemeral: *ephemeral.public(),
        keys,
        gateways,
    }
    .encode()
}

/// The gateways in a record's value. Their contacts are not verified yet.
pub fn read(value: &[u8], client: Option<&Identity>) -> Result<Vec<Gateway>, DescriptorError> {
    let (ephemeral, keys, sealed_list) =
        match Descriptor::decode(value).map_err(|_| DescriptorError::Unreadable)? {
            Descriptor::Open(list) => return Ok(list.0),
            Descriptor::Restricted {
                ephemeral,
                keys,
                gateways,
            } => (ephemeral, keys, gateways),
        };
    let client = client.ok_or(DescriptorError::Unauthorised)?;
    let shared = client
        .exchange_secret()
        .agree(&ephemeral)
        .map_err(|_| DescriptorError::Unreadable)?;
    let cipher = client_cipher(&shared, &ephemeral);
    let open_key = |sealed: &SealedKey| {
        let mut key = zeroize::Zeroizing::new(*sealed.first_chunk::<32>()?);
        cipher
            .open(
                0,
                &client.public().0,
                key.as_mut(),
                sealed.last_chunk::<TAG_LEN>()?,
            )
            .ok()?;
        Some(Secret::new(*key))
    };
    let list_key = keys
        .iter()
        .find_map(open_key)
        .ok_or(DescriptorError::Unauthorised)?;
    let list = orthant_crypto::open(&list_key, &[], &sealed_list)
        .ok()
        .and_then(|list| GatewayList::decode(&list).ok());
    list.map(|list| list.0).ok_or(DescriptorError::Unreadable)
}

fn client_cipher(shared: &Secret, ephemeral: &[u8; 32]) -> CellKey {
    CellKey::new(&shared.derive("orthant v1 descriptor client", ephemeral))
}
