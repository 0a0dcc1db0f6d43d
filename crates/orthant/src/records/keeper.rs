//! Keeps a relay's database in step with its store, off the threads that forward.

use std::sync::Arc;
use std::time::Duration;

use orthant_store::Store;
use tokio::sync::Notify;

use super::database::Database;
use crate::persist::blocking;
use crate::shared::Shared;
use crate::{Error, ErrorKind, Result};

/// How long a disk that has failed is left alone.
const RETRY: Duration = Duration::from_secs(1);

/// Lives in the node's state, so that the file is closed when the node stops.
pub(crate) struct Disk {
    /// `None` after a failed write, which leaves redb refusing all others until it is opened again.
    pub(super) database: Option<Arc<Database>>,
    work: Arc<Notify>,
}

impl Disk {
    /// Wakes the writer if the store has something for it.
    pub(crate) fn attend(&self, store: &Store) {
        if store.has_batch() {
            self.work.notify_one();
        }
    }
}

/// Loads what a relay with a state folder held, and from then on writes its changes.
pub(crate) async fn attach(shared: &Arc<Shared>) -> Result<()> {
    let (loading, work) = (shared.clone(), Arc::new(Notify::new()));
    let database = Some(blocking(move || load(&loading)).await?);
    shared.spawn(keep_writing(shared.clone(), work.clone()));
    shared.access(|state| state.disk = Some(Disk { database, work }))
}

fn open(shared: &Shared) -> Result<Arc<Database>> {
    let folder = shared.look(|state| state.state_dir.clone())?;
    let folder = folder.ok_or_else(|| Error::new(ErrorKind::InvalidInput, "no state folder"))?;
    Database::open(folder.path()).map(Arc::new)
}

fn load(shared: &Shared) -> Result<Arc<Database>> {
    let (database, mut damaged) = (open(shared)?, 0);
    let loaded = database.for_each(|key, value| {
        let whole = shared.access(|state| state.machine.stack.store.load(&state.env, key, value));
        damaged += usize::from(matches!(whole, Ok(false)));
    });
    loaded.map_err(|cause| failure("read", &cause))?;
    if damaged > 0 {
        tracing::warn!("{damaged} rows of the record database are damaged, and are not served");
    }
    Ok(database)
}

fn failure(verb: &str, cause: &redb::Error) -> Error {
    let message = format!("cannot {verb} the record database: {cause}");
    Error::new(ErrorKind::Io, message)
}

async fn keep_writing(shared: Arc<Shared>, work: Arc<Notify>) {
    let mut failing = false;
    loop {
        work.notified().await;
        let writing = shared.clone();
        let written = blocking(move || write_batch(&writing)).await;
        let reported = shared.with(|state| {
            let stack = &mut state.machine.stack;
            (stack.store).written(&mut state.env, &mut stack.overlay, written.is_ok());
        });
        if reported.is_err() {
            return;
        }
        if let Err(error) = &written {
            if !failing {
                tracing::warn!("{error}; puts are refused until that is mended");
            }
            tokio::time::sleep(RETRY).await;
        }
        failing = written.is_err();
    }
}

fn write_batch(shared: &Shared) -> Result<()> {
    let (rows, database) = shared.with(|state| {
        let rows = state.machine.stack.store.poll_write(&state.env);
        (
            rows,
            state.disk.as_ref().and_then(|disk| disk.database.clone()),
        )
    })?;
    let Some(rows) = rows else { return Ok(()) };
    let database = database.map_or_else(|| open(shared), Ok)?;
    let written = database.write(rows);
    shared.access(|state| {
        if let Some(disk) = &mut state.disk {
            disk.database = written.is_ok().then(|| database.clone());
        }
    })?;
    written.map_err(|cause| failure("write", &cause))
}
