//! A relay's records on disk. Every call blocks.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use orthant_store::Row;
use redb::{ReadableDatabase, ReadableTable, TableDefinition};

use super::unix_time;
use crate::{Error, ErrorKind, Result};

const FILE: &str = "records.redb";
const VERSION: u32 = 1;
const META: TableDefinition<&str, u32> = TableDefinition::new("meta");
const ENTRIES: TableDefinition<&[u8], &[u8]> = TableDefinition::new("entries");
/// Reads are served from memory, so the cache only speeds up writes.
const CACHE_BYTES: usize = 512 << 10;
/// How long a stopped node of this process gets to finish its last write.
const HANDOVER: Duration = Duration::from_secs(5);
const HANDOVER_POLL: Duration = Duration::from_millis(20);

pub(crate) struct Database(redb::Database);

impl Database {
    /// Opens or makes the database in a locked state folder. A damaged one is set aside.
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        let path = folder.join(FILE);
        let failed = |cause: redb::Error| {
            let message = format!(
                "cannot open the record database {}: {cause}",
                path.display()
            );
            Error::new(ErrorKind::Io, message).because(cause)
        };
        let (database, version) = match open_checked(&path) {
            Err(cause) if is_damage(&cause) => {
                let kept = set_aside(&path).map_err(|cause| failed(cause.into()))?;
                tracing::warn!(
                    "the record database is damaged ({cause}); it is kept as {}, and other holders will fill a new one",
                    kept.display()
                );
                open_checked(&path)
            }
            opened => opened,
        }
        .map_err(failed)?;
        if version != VERSION {
            let message = format!(
                "the record database {} is of version {version}, but this release reads version {VERSION}",
                path.display()
            );
            return Err(Error::new(ErrorKind::InvalidFile, message));
        }
        // Without this a power cut could lose a new file's name. Not every system can do it.
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
        Ok(Self(database))
    }

    pub(crate) fn for_each(&self, mut visit: impl FnMut(&[u8], &[u8])) -> Result<(), redb::Error> {
        for row in self.0.begin_read()?.open_table(ENTRIES)?.iter()? {
            let (key, value) = row?;
            visit(key.value(), value.value());
        }
        Ok(())
    }

    /// Returns once the rows would survive a power cut.
    pub(crate) fn write(&self, rows: impl IntoIterator<Item = Row>) -> Result<(), redb::Error> {
        let transaction = self.0.begin_write()?;
        let mut table = transaction.open_table(ENTRIES)?;
        for Row { key, value } in rows {
            match value {
                Some(value) => table.insert(&key[..], &value[..])?,
                None => table.remove(&key[..])?,
            };
        }
        drop(table);
        Ok(transaction.commit()?)
    }
}

/// The database, with every page's checksum verified, and the version of its format.
fn open_checked(path: &Path) -> Result<(redb::Database, u32), redb::Error> {
    if fs::metadata(path).is_ok_and(|file| file.is_file() && file.len() == 0) {
        return Err(redb::Error::Corrupted("the file is empty".to_owned()));
    }
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.append(true).create(true).open(path)?;

    let mut builder = redb::Database::builder();
    builder.set_cache_size(CACHE_BYTES);
    builder.set_check_integrity_on_open(true);
    let mut waited = Duration::ZERO;
    let database = loop {
        match builder.create(path) {
            Err(redb::DatabaseError::DatabaseAlreadyOpen) if waited < HANDOVER => {
                std::thread::sleep(HANDOVER_POLL);
                waited += HANDOVER_POLL;
            }
            opened => break opened?,
        }
    };
    let version = match database.begin_read()?.open_table(META) {
        Ok(meta) => meta.get("version")?.map(|version| version.value()),
        Err(redb::TableError::TableDoesNotExist(_)) => None,
        Err(cause) => return Err(cause.into()),
    };
    if version.is_none() {
        let transaction = database.begin_write()?;
        transaction.open_table(META)?.insert("version", VERSION)?;
        transaction.open_table(ENTRIES)?;
        transaction.commit()?;
    }
    Ok((database, version.unwrap_or(VERSION)))
}

fn is_damage(cause: &redb::Error) -> bool {
    use io::ErrorKind::{InvalidData, UnexpectedEof};
    match cause {
        redb::Error::Io(cause) => matches!(cause.kind(), InvalidData | UnexpectedEof),
        cause => matches!(cause, redb::Error::Corrupted(_)),
    }
}

/// Moves the file to a name that nothing has yet.
fn set_aside(path: &Path) -> io::Result<PathBuf> {
    let names = (unix_time()..).map(|time| path.with_extension(format!("redb.damaged-{time}")));
    let unused = { names }.find(|name| name.symlink_metadata().is_err());
    let kept = unused.ok_or(io::ErrorKind::AlreadyExists)?;
    fs::rename(path, &kept)?;
    Ok(kept)
}

#[cfg(test)]
mod tests;
