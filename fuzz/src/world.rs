//! The keys and contacts that all runs share, since making them would take most of each run.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};

use orthant_crypto::{Identity, NetworkParams, Secret};
use orthant_wire::{Contact, ContactBody};

/// How many relays have keys.
pub const KEYED: usize = 12;

pub static NETWORK: LazyLock<NetworkParams> =
    LazyLock::new(|| NetworkParams::new([7; 32], 0, false, None));

pub static RELAYS: LazyLock<Vec<(Arc<Identity>, Contact)>> = LazyLock::new(|| {
    let relay = |index| {
        let identity = identity(index as u8);
        let contact = NETWORK.sign_contact(&identity, 1, vec![address(index)]);
        (Arc::new(identity), contact)
    };
    (0..KEYED).map(relay).collect()
});

/// Every relay's contact, and then some that a hostile node would try.
pub static CONTACTS: LazyLock<Vec<Contact>> = LazyLock::new(|| {
    let (identity, real) = &RELAYS[1];
    let stolen = ContactBody {
        sequence: 2,
        addresses: vec![address(99)],
        ..real.body().clone()
    };
    let odd = [
        Contact::new(stolen, *real.signature()),
        NETWORK.sign_contact(identity, 0, vec![address(98)]),
        NETWORK.sign_contact(identity, u64::MAX, vec![address(1), address(2)]),
        NETWORK.sign_contact(identity, 3, vec![([10, 0, 0, 1], 1).into()]),
    ];
    RELAYS
        .iter()
        .map(|(_, contact)| contact.clone())
        .chain(odd)
        .collect()
});

pub fn identity(seed: u8) -> Identity {
    Identity::from_seed(&Secret::new([seed; 32]))
}

/// A public address in a prefix of its own. No target opens a socket.
pub fn address(index: usize) -> SocketAddr {
    ([11, index as u8, 0, 1], 7100).into()
}
