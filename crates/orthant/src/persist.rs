//! What a node with a state folder remembers between runs: its guards, its view, some peers, and its contact.

use std::net::SocketAddr;
use std::sync::Arc;

use orthant_crypto::{Identity, NetworkParams};
use orthant_node::{MAX_SAVED_PEERS, Saved};
use orthant_wire::{Codec, Contact, Reader, Writer};

use crate::Result;
use crate::driver::{Driver, blocking};
use crate::files::{StateDir, unix_time};

const GUARDS: &str = "guards";
const PEERS: &str = "peers";
const VIEW: &str = "view";
const CONTACT: &str = "contact";

/// What an earlier run left. Whatever is damaged counts as absent.
pub(crate) fn load(folder: &StateDir) -> Saved {
    let peers = folder.read_cache(PEERS);
    Saved {
        guards: folder.read_cache(GUARDS),
        peers: peers.and_then(|it| Reader::new(&it).list(MAX_SAVED_PEERS, "peers").ok()),
        view: folder.read_cache(VIEW),
    }
}

/// A relay's contact. A changed one outranks the last, even if the clock went back.
pub(crate) fn own_contact(
    folder: Option<&StateDir>,
    network: &NetworkParams,
    identity: &Identity,
    addresses: Vec<SocketAddr>,
) -> Result<Contact> {
    let last = folder.and_then(|folder| Contact::decode(&folder.read_cache(CONTACT)?).ok());
    let last = last.filter(|last| last.body().key == identity.public().0 && network.verify(last));
    if let Some(same) = last.clone().filter(|last| last.addresses() == addresses) {
        return Ok(same);
    }
    let sequence = last
        .map_or(0, |last| last.body().sequence.saturating_add(1))
        .max(unix_time());
    let contact = network.sign_contact(identity, sequence, addresses);
    folder
        .map(|folder| folder.write_cache(CONTACT, &contact.encode()))
        .transpose()?;
    Ok(contact)
}

/// Writes what has changed. A failure is logged: the node works on without it.
pub(crate) async fn save(driver: &Driver) {
    let saved = driver.access(|state| Some((state.state_dir.clone()?, state.node.saved())));
    let Ok(Some((folder, saved))) = saved else {
        return;
    };
    let write = move || {
        let peers = (saved.peers).map(|peers| Writer::default().list(&peers).as_bytes().to_vec());
        for (name, contents) in [(GUARDS, saved.guards), (PEERS, peers), (VIEW, saved.view)] {
            if let Some(contents) =
                contents.filter(|it| folder.read_cache(name).as_ref() != Some(it))
            {
                folder.write_cache(name, &contents)?;
            }
        }
        Ok(())
    };
    if let Err(error) = blocking(write).await {
        tracing::warn!("guards and peers were not saved: {error}");
    }
}

pub(crate) async fn keep_saving(driver: Arc<Driver>) {
    loop {
        driver.save.notified().await;
        save(&driver).await;
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use orthant_onion::{Onion, OnionConfig};
    use orthant_routing::Time;

    use super::*;
    use crate::Network;

    #[test]
    fn a_version_1_state_folder_is_read_and_written_back_unchanged() {
        let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1");
        let network = Network::load(fixtures.join("network.toml")).unwrap();
        let (network, scratch) = (network.params(), tempfile::tempdir().unwrap());
        let folder = StateDir::open(scratch.path()).unwrap();
        for name in ["guards.cache", "peers.cache", "contact.cache"] {
            std::fs::copy(fixtures.join(name), scratch.path().join(name)).unwrap();
        }
        let key = std::fs::read(fixtures.join("node-11111111.key")).unwrap();
        crate::Identity::parse(&key)
            .unwrap()
            .save(scratch.path().join("node-11111111.key"))
            .unwrap();

        let Saved {
            guards,
            peers,
            view,
        } = load(&folder);
        assert_eq!(view, None);
        let peers = peers.unwrap();
        assert_eq!(peers.iter().filter(|peer| network.verify(peer)).count(), 5);
        assert_eq!(
            Writer::default().list(&peers).as_bytes(),
            folder.read_cache(PEERS).unwrap()
        );

        let (guards, mut onion) = (
            guards.unwrap(),
            Onion::new(Time::ZERO, OnionConfig::default(), network.clone(), None),
        );
        onion.restore_guards(&guards).unwrap();
        let (old, saved) = (onion.all_guards(), onion.save_guards());
        let places: Vec<_> = (old.iter().map(Contact::encode))
            .map(|it| {
                guards
                    .windows(it.len())
                    .position(|bytes| bytes == it)
                    .unwrap()
            })
            .collect();
        assert!(old.len() == 3 && places.is_sorted());
        onion.restore_guards(&saved).unwrap();
        assert_eq!((onion.all_guards(), onion.save_guards()), (old, saved));

        let stored = Contact::decode(&folder.read_cache(CONTACT).unwrap()).unwrap();
        let identity = folder.node_key(network).unwrap();
        let contact_at =
            |addresses| own_contact(Some(&folder), network, &identity, addresses).unwrap();
        assert_eq!(contact_at(stored.addresses().to_vec()), stored);
        let moved = contact_at(vec![([127, 0, 0, 2], 7100).into()]);
        assert!(moved.body().sequence > stored.body().sequence);
    }
}
