//! Seals an exchange between an asker's one-time key and a holder's link key.

use orthant_crypto::{ExchangeSecret, Secret, open, seal};
use orthant_routing::Random;
use orthant_wire::Codec;
use orthant_wire::store::{Envelope, Reply, Request};

const REQUEST: &[u8] = b"request";
const REPLY: &[u8] = b"reply";

/// The key of one operation's exchange with one holder.
pub struct Sealer {
    ephemeral: [u8; 32],
    key: Secret,
}

impl Sealer {
    /// The asker's end; `None` if the link key is of low order.
    pub fn to_holder(ephemeral: &ExchangeSecret, link_key: &[u8; 32]) -> Option<Self> {
        let shared = ephemeral.agree(link_key).ok()?;
        Some(Self::new(&shared, *ephemeral.public(), link_key))
    }

    /// The holder's end; `None` if the asker's key is of low order.
    pub fn to_asker(link: &ExchangeSecret, ephemeral: [u8; 32]) -> Option<Self> {
        let shared = link.agree(&ephemeral).ok()?;
        Some(Self::new(&shared, ephemeral, link.public()))
    }

    fn new(shared: &Secret, ephemeral: [u8; 32], link_key: &[u8; 32]) -> Self {
        let keys = [ephemeral, *link_key].concat();
        let key = shared.derive("orthant v1 storage exchange", &keys);
        Self { ephemeral, key }
    }

    /// The asker's one-time key, which tells one operation from another.
    pub(crate) fn ephemeral(&self) -> [u8; 32] {
        self.ephemeral
    }

    /// The payload that carries `request`.
    pub fn seal_request(&self, rng: &mut Random, request: &Request) -> Envelope {
        Envelope::SealedRequest {
            ephemeral: self.ephemeral,
            sealed: seal(rng, &self.key, REQUEST, &request.encode()),
        }
    }

    /// The request, if it is authentic and well formed.
    pub fn open_request(&self, sealed: &[u8]) -> Option<Request> {
        Request::decode(&open(&self.key, REQUEST, sealed).ok()?).ok()
    }

    /// The payload that carries `reply`.
    pub fn seal_reply(&self, rng: &mut Random, reply: &Reply) -> Envelope {
        Envelope::SealedReply(seal(rng, &self.key, REPLY, &reply.encode()))
    }

    /// The reply, if it is authentic and well formed.
    pub fn open_reply(&self, sealed: &[u8]) -> Option<Reply> {
        Reply::decode(&open(&self.key, REPLY, sealed).ok()?).ok()
    }
}
