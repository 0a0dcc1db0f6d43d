//! What the members of one network agree on: IDs, the puzzle and valid contacts.

use std::net::SocketAddr;
use std::sync::Arc;

use orthant_routing::{Id, Random};
use orthant_wire::{
    Codec, Contact, ContactBody, ProfileBody, RelayProfile, WireError, is_dialable,
};

use crate::{Identity, PublicKey, Secret, hash};

/// The hardest puzzle that a network may set: some 17 million keys to try.
pub const MAX_PUZZLE_BITS: u8 = 24;
/// The least that a whole step of a [`Toll`](crate::Toll) costs, in attempts.
const WORK_UNIT: u64 = 1 << 25;
const CONTACT_CONTEXT: &str = "orthant v1 contact";
const PROFILE_CONTEXT: &str = "orthant v2 profile";

/// The point that `key:<text>` names.
pub fn key_id(text: &[u8]) -> Id {
    split_id(hash("orthant v1 key", &[text])).0
}

/// The fixed parameters of a network. Cheap to clone.
#[derive(Clone, Debug)]
pub struct NetworkParams(Arc<Params>);

#[derive(Debug)]
struct Params {
    id: [u8; 32],
    puzzle_bits: u8,
    private: bool,
    psk: Option<Secret>,
    min_protocol: u8,
    work_unit: u64,
    fingerprint: u64,
}

impl NetworkParams {
    /// A network whose floor is protocol 1; `puzzle_bits` is cut to [`MAX_PUZZLE_BITS`].
    pub fn new(id: [u8; 32], puzzle_bits: u8, private: bool, psk: Option<Secret>) -> Self {
        let puzzle_bits = puzzle_bits.min(MAX_PUZZLE_BITS);
        let digest = hash(
            "orthant v1 network fingerprint",
            &[&id, &[puzzle_bits, private.into()]],
        );
        let fingerprint = split_id(digest).1 as u64 | 1;
        Self(Arc::new(Params {
            id,
            puzzle_bits,
            private,
            psk,
            min_protocol: 1,
            work_unit: WORK_UNIT,
            fingerprint,
        }))
    }

    /// The same network with another floor. IDs, contacts and profiles hold as before.
    pub fn with_min_protocol(&self, min_protocol: u8) -> Self {
        Self(Arc::new(Params {
            psk: self.psk().map(|psk| Secret::new(*psk.expose())),
            min_protocol,
            ..*self.0
        }))
    }

    /// The same network with every price scaled. For simulations, whose cores are slow in proportion.
    pub fn with_work_unit(&self, work_unit: u64) -> Self {
        Self(Arc::new(Params {
            psk: self.psk().map(|psk| Secret::new(*psk.expose())),
            work_unit,
            ..*self.0
        }))
    }

    pub(crate) fn work_unit(&self) -> u64 {
        self.0.work_unit
    }

    /// The floor: the oldest protocol that a node speaks here, whatever a peer says or withholds.
    pub fn min_protocol(&self) -> u8 {
        self.0.min_protocol
    }

    /// The random bytes that tell this network from all others.
    pub fn id(&self) -> &[u8; 32] {
        &self.0.id
    }

    /// How many zero bits a relay's key must hash to.
    pub fn puzzle_bits(&self) -> u8 {
        self.0.puzzle_bits
    }

    /// Whether private addresses are allowed, and limits per IP prefix off.
    pub fn is_private(&self) -> bool {
        self.0.private
    }

    /// The pre-shared key of a closed network.
    pub fn psk(&self) -> Option<&Secret> {
        self.0.psk.as_ref()
    }

    /// The ID that `key` has here.
    pub fn node_id(&self, key: &PublicKey) -> Id {
        self.id_and_work(key).0
    }

    /// Whether `key` may be a relay's.
    pub fn meets_puzzle(&self, key: &PublicKey) -> bool {
        self.id_and_work(key).1.leading_zeros() >= self.0.puzzle_bits.into()
    }

    /// Tries keys until one meets the puzzle.
    pub fn generate_identity(&self, rng: &mut Random) -> Identity {
        loop {
            let identity = Identity::generate(rng);
            if self.meets_puzzle(&identity.public()) {
                return identity;
            }
        }
    }

    /// Signs a contact with one or two addresses.
    pub fn sign_contact(
        &self,
        identity: &Identity,
        sequence: u64,
        addresses: Vec<SocketAddr>,
    ) -> Contact {
        let key = identity.public();
        let link_key = *identity.link_secret().public();
        let body = ContactBody {
            id: self.node_id(&key),
            key: key.0,
            link_key,
            sequence,
            addresses,
        };
        let signature = identity.sign(CONTACT_CONTEXT, &[self.id(), &body.encode()]);
        Contact::new(body, signature)
    }

    /// Checks a contact's addresses, ID, puzzle and signature. A pass is remembered in the contact.
    pub fn verify(&self, contact: &Contact) -> bool {
        contact.verify_once(self.0.fingerprint, || {
            let body = contact.body();
            let key = PublicKey(body.key);
            body.addresses
                .iter()
                .all(|&address| is_dialable(address, self.is_private()))
                && self.node_id(&key) == body.id
                && self.meets_puzzle(&key)
                && key
                    .verify(
                        CONTACT_CONTEXT,
                        &[self.id(), &body.encode()],
                        contact.signature(),
                    )
                    .is_ok()
        })
    }

    /// Signs a profile. Fails if peers could not decode it, as when it is over its cap.
    pub fn sign_profile(
        &self,
        identity: &Identity,
        body: &ProfileBody,
    ) -> Result<RelayProfile, WireError> {
        let body = body.encode();
        let signature = identity.sign(PROFILE_CONTEXT, &[self.id(), &body]);
        RelayProfile::decode(&[&body[..], &signature].concat())
    }

    /// Whether the key in `contact` signed `profile`. A pass is remembered in the profile.
    pub fn verify_profile(&self, contact: &Contact, profile: &RelayProfile) -> bool {
        let key = contact.body().key;
        profile.verify_once(self.0.fingerprint, key, || {
            let parts: [&[u8]; 2] = [self.id(), &profile.body().encode()];
            PublicKey(key)
                .verify(PROFILE_CONTEXT, &parts, profile.signature())
                .is_ok()
        })
    }

    /// The ID and the puzzle take different halves of one hash, so that IDs stay uniform.
    fn id_and_work(&self, key: &PublicKey) -> (Id, u128) {
        split_id(hash("orthant v1 node id", &[self.id(), &key.0]))
    }
}

fn split_id(digest: [u8; 32]) -> (Id, u128) {
    let (halves, _) = digest.as_chunks::<16>();
    (Id::from_bytes(halves[0]), u128::from_be_bytes(halves[1]))
}
