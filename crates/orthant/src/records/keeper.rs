//! Keeps a relay's database in step with its store, off the threads that forward.

use std::sync::Arc;

use orthant_routing::Env;

use crate::driver::{Driver, blocking};
use crate::files::{Database, StateDir};
use crate::{Error, ErrorKind, Result};

/// Opens the database, and gives `node` the records that it held.
pub(crate) fn load(
    folder: &StateDir,
    env: &Env,
    node: &mut orthant_node::Node,
) -> Result<Arc<Database>> {
    let (database, store) = (Database::open(folder.path())?, &mut node.stack_mut().store);
    let mut damaged = 0;
    let loaded =
        database.for_each(|key, value| damaged += usize::from(!store.load(env, key, value)));
    loaded.map_err(|cause| failure("read", cause))?;
    if damaged > 0 {
        tracing::warn!("{damaged} rows of the record database are damaged, and are not served");
    }
    Ok(Arc::new(database))
}

fn failure(verb: &str, cause: redb::Error) -> Error {
    let message = format!("cannot {verb} the record database: {cause}");
    Error::new(ErrorKind::Io, message).because(cause)
}

pub(crate) async fn keep_writing(driver: Arc<Driver>) {
    let mut failing = false;
    loop {
        driver.write_records.notified().await;
        let writing = driver.clone();
        let written = blocking(move || write_batch(&writing)).await;
        let reported = driver.with(|it| it.node.records_written(&mut it.env, written.is_ok()));
        match (&written, reported) {
            (_, Err(_stopped)) => return,
            (Err(error), _) if !failing => {
                tracing::warn!("{error}; puts are refused until that is mended")
            }
            _ => {}
        }
        failing = written.is_err();
    }
}

fn write_batch(driver: &Driver) -> Result<()> {
    let (rows, database, folder) = driver.with(|state| {
        let rows = state.node.stack_mut().store.poll_write(&state.env);
        (rows, state.database.clone(), state.state_dir.clone())
    })?;
    let Some((rows, folder)) = rows.zip(folder) else {
        return Ok(());
    };
    let database = database.map_or_else(|| Database::open(folder.path()).map(Arc::new), Ok)?;
    drop(folder);
    let written = database.write(rows);
    driver.access(|state| state.database = written.is_ok().then_some(database))?;
    written.map_err(|cause| failure("write", cause))
}
