//! The state folder: one node's keys and caches.

use std::fs::{File, TryLockError};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use data_encoding::HEXLOWER;
use orthant_crypto::{NetworkParams, hash};

use super::cache::{self, MAX_CACHE_BYTES};
use super::disk::{self, Readers};
use super::os_random;
use super::text::shown;
use crate::{Error, ErrorKind, Identity, Result};

const WHAT: &str = "state folder";
const LOCK_FILE: &str = "lock";

/// The longest service name that stands in a file name as it is.
const MAX_PLAIN_NAME: usize = 64;

/// A state folder that this node alone may use until it is dropped. Every call blocks on the disk.
pub(crate) struct StateDir {
    path: PathBuf,
    /// The system frees the lock when this closes, however the process ends.
    _lock: File,
}

impl StateDir {
    /// Makes the folder if need be, and locks it. If another node holds it, nothing is written.
    pub fn open(path: &Path) -> Result<Self> {
        let refused = |cause: io::Error| disk::write_error(WHAT, path, cause);
        // The program may change its working directory later.
        let absolute = std::path::absolute(path).map_err(refused)?;
        if path.exists() && !path.is_dir() {
            return Err(refused(io::ErrorKind::NotADirectory.into()));
        }
        disk::create_private_folder(path).map_err(refused)?;
        disk::check_folder_is_safe(path)?;

        let lock = disk::options(Readers::Owner)
            .create(true)
            .open(path.join(LOCK_FILE))
            .map_err(refused)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::new(
                ErrorKind::StateInUse,
                format!("{WHAT} {} is in use: another node has it locked; stop that one, or choose another folder", shown(path)),
            ),
            TryLockError::Error(cause) => Error::new(ErrorKind::Io, format!("cannot lock {WHAT} {}: {cause}", shown(path))).because(cause),
        })?;
        disk::remove_unfinished(path).map_err(refused)?;
        Ok(Self {
            path: absolute,
            _lock: lock,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The relay's key in `network`. Making one solves the puzzle, which may take seconds.
    ///
    /// Each network has a file of its own, since a key meets one network's puzzle only.
    pub fn node_key(&self, network: &NetworkParams) -> Result<Arc<orthant_crypto::Identity>> {
        let path = self
            .path
            .join(format!("node-{}.key", HEXLOWER.encode(&network.id()[..4])));
        let key = load_or_create(&path, || {
            Identity(Arc::new(network.generate_identity(&mut os_random())))
        })?;
        if !network.meets_puzzle(&key.public()) {
            let message = format!(
                "key file {} does not meet this network's puzzle; move it away to get a new key",
                shown(&path)
            );
            return Err(Error::new(ErrorKind::InvalidFile, message));
        }
        Ok(key)
    }

    /// The key of the service called `name`, which may be any text.
    pub fn service_key(&self, name: &str) -> Result<Arc<orthant_crypto::Identity>> {
        load_or_create(&self.path.join(service_file(name)), Identity::generate)
    }

    /// What was last written as `name`, or `None` if that is missing or damaged and must be rebuilt.
    pub fn read_cache(&self, name: &str) -> Option<Vec<u8>> {
        let mut file = Vec::new();
        let read = File::open(self.cache_path(name))
            .and_then(|opened| opened.take(MAX_CACHE_BYTES).read_to_end(&mut file));
        if read.is_err_and(|cause| cause.kind() == io::ErrorKind::NotFound) {
            return None;
        }
        let contents = cache::decode(name, &file).map(<[u8]>::to_vec);
        if contents.is_none() {
            tracing::warn!("{name}.cache in the state folder is damaged, and will be rebuilt");
        }
        contents
    }

    /// Stores `contents` as `name`, whole or not at all. `name` is a plain word of ours, never a user's.
    pub fn write_cache(&self, name: &str, contents: &[u8]) -> Result<()> {
        let path = self.cache_path(name);
        disk::replace(&path, &cache::encode(name, contents), Readers::Owner)
            .map_err(|cause| disk::write_error("cache", &path, cause))
    }

    fn cache_path(&self, name: &str) -> PathBuf {
        self.path.join(format!("{name}.cache"))
    }
}

/// Makes a key only where there is no file at all: a damaged one may yet be restored.
fn load_or_create(
    path: &Path,
    generate: impl FnOnce() -> Identity,
) -> Result<Arc<orthant_crypto::Identity>> {
    if path
        .symlink_metadata()
        .is_err_and(|cause| cause.kind() == io::ErrorKind::NotFound)
    {
        let identity = generate();
        match identity.save(path) {
            Ok(()) => return Ok(identity.0),
            // Another task of this node was quicker, and its key stands.
            Err(_) if path.exists() => {}
            Err(error) => return Err(error),
        }
    }
    Identity::load(path).map(|identity| identity.0)
}

/// A file name that is safe, and different for each `name`, even where letter case is ignored.
fn service_file(name: &str) -> String {
    let is_plain = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_');
    if name.len() <= MAX_PLAIN_NAME && name.bytes().all(is_plain) {
        format!("service-{name}.key")
    } else {
        format!(
            "service.{}.key",
            HEXLOWER.encode(&hash("orthant v1 service file", &[name.as_bytes()])[..16])
        )
    }
}
