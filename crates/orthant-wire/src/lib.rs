//! The bytes of every Orthant message.
//!
//! Internal to Orthant: only the `orthant` crate has a stable API.

#![forbid(unsafe_code)]

mod address;
pub mod circuit;
mod codec;
mod contact;
pub mod datagram;
pub mod membership;
mod message;
mod peer;
mod profile;
pub mod routed;
pub mod session;
pub mod store;
pub mod view;
mod work;

pub use address::{IpPrefix, is_dialable};
pub use codec::{Codec, Reader, WireError, Writer};
pub use contact::{Contact, ContactBody, MAX_ADDRESSES, MAX_CONTACT};
pub use message::Message;
pub use peer::{ClientId, Peer, PeerKey, TunnelId};
pub use profile::{MAX_PROFILE, MAX_PROFILE_FIELDS, ProfileBody, ProfileField, RelayProfile};
pub use work::{Price, Proof};

/// The newest protocol that this build speaks.
pub const PROTOCOL_VERSION: u8 = 2;
/// The size of a datagram that carries a full cell.
pub const FULL_DATAGRAM: usize = 1372;
/// The size of a datagram that carries a small cell.
pub const SMALL_DATAGRAM: usize = 64;
/// What a link adds to a message: header, framing and tag.
pub const LINK_OVERHEAD: usize = 28;
/// The longest message.
pub const MAX_MESSAGE: usize = FULL_DATAGRAM - LINK_OVERHEAD;
/// The longest message that a small cell holds.
pub const MAX_SMALL_MESSAGE: usize = SMALL_DATAGRAM - LINK_OVERHEAD;
/// The longest message that a circuit carries to or from its last relay.
pub const MAX_TUNNELLED: usize = 1275;
/// The longest routed payload: one QUIC datagram of 1,200 bytes in its envelope.
pub const MAX_PAYLOAD: usize = 1221;
/// The length of an ML-KEM-768 public key.
pub const KEM_KEY_LEN: usize = 1184;
/// The length of an ML-KEM-768 ciphertext.
pub const KEM_CIPHERTEXT_LEN: usize = 1088;

/// What opens a link or a hop in protocol 2: a Noise message whose payload is an ML-KEM key.
pub type HybridOffer = [u8; 32 + KEM_KEY_LEN + 16];
