//! What a node with a state folder remembers between runs: its guards, some peers, and its contact.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use orthant_crypto::{Identity, NetworkParams};
use orthant_wire::{Codec, Contact, Reader, Writer};

use crate::Result;
use crate::files::StateDir;
use crate::shared::{Shared, State, stopped, unix_time};

const GUARDS: &str = "guards";
const PEERS: &str = "peers";
const CONTACT: &str = "contact";
const MAX_PEERS: usize = 255;
/// A young node saves often, so that even a short run leaves it peers; then less and less.
const FIRST_SAVE: Duration = Duration::from_secs(1);
const SAVE_EVERY: Duration = Duration::from_secs(600);

/// Runs disk work, or a puzzle, off the threads that forward.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    #[cfg(test)]
    if crate::scenarios::is_running() {
        return work();
    }
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| stopped())?
}

/// What an earlier run left. Whatever is damaged counts as absent.
#[derive(Default)]
pub(crate) struct Remembered {
    pub(crate) guards: Option<Vec<u8>>,
    pub(crate) peers: Vec<Contact>,
}

impl Remembered {
    pub(crate) fn load(folder: &StateDir) -> Self {
        let peers = folder
            .read_cache(PEERS)
            .and_then(|stored| Reader::new(&stored).list(MAX_PEERS, "peers").ok());
        Self {
            guards: folder.read_cache(GUARDS),
            peers: peers.unwrap_or_default(),
        }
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

/// A cache's name and contents.
type Cache = (&'static str, Vec<u8>);

fn snapshot(state: &State) -> Option<(Arc<StateDir>, Vec<Cache>)> {
    let stack = &state.machine.stack;
    let view = stack.overlay.view();
    let peers: Vec<Contact> = view
        .iter()
        .step_by(view.len().div_ceil(MAX_PEERS).max(1))
        .cloned()
        .collect();
    let mut files = Vec::new();
    if !stack.onion.all_guards().is_empty() {
        files.push((GUARDS, stack.onion.save_guards()));
    }
    // An outage empties the view, and the peers from before it are then the way back.
    if peers.len() > usize::from(stack.overlay.membership().is_some()) {
        files.push((PEERS, Writer::default().list(&peers).as_bytes().to_vec()));
    }
    Some((state.state_dir.clone()?, files))
}

/// Writes what has changed. A failure is logged: the node works on without it.
pub(crate) async fn save(shared: &Shared) {
    let Ok(Some((folder, files))) = shared.look(snapshot) else {
        return;
    };
    let write = move || {
        let mut changed = files
            .iter()
            .filter(|(name, contents)| folder.read_cache(name).as_ref() != Some(contents));
        changed.try_for_each(|(name, contents)| folder.write_cache(name, contents))
    };
    if let Err(error) = blocking(write).await {
        tracing::warn!("guards and peers were not saved: {error}");
    }
}

pub(crate) async fn keep_saving(shared: Arc<Shared>) {
    let Ok(guards_changed) = shared.look(|state| state.save.clone()) else {
        return;
    };
    let mut pause = FIRST_SAVE;
    loop {
        if tokio::time::timeout(pause, guards_changed.notified())
            .await
            .is_err()
        {
            pause = (pause * 2).min(SAVE_EVERY);
        }
        save(&shared).await;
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

        let Remembered { guards, peers } = Remembered::load(&folder);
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
        assert_eq!((onion.all_guards().len(), onion.save_guards()), (3, guards));

        let stored = Contact::decode(&folder.read_cache(CONTACT).unwrap()).unwrap();
        let identity = folder.node_key(network).unwrap();
        let contact_at =
            |addresses| own_contact(Some(&folder), network, &identity, addresses).unwrap();
        assert_eq!(contact_at(stored.addresses().to_vec()), stored);
        let moved = contact_at(vec![([127, 0, 0, 2], 7100).into()]);
        assert!(moved.body().sequence > stored.body().sequence);
    }
}
