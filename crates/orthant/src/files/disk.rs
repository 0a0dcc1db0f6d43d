//! Writes that survive a power failure, and files that only their owner can read.

use std::fs::{self, DirBuilder};
use std::io::{self, Write};
use std::path::Path;

use tempfile::NamedTempFile;

use super::text::shown;
use crate::{Error, ErrorKind};

/// Starts the name of every file that is still being written.
const UNFINISHED_PREFIX: &str = ".orthant-unfinished-";

/// Who may read a file, from the moment it exists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Readers {
    Owner,
    Anyone,
}

/// Writes a file whole or not at all, in place of any that is there.
pub(super) fn replace(path: &Path, bytes: &[u8], readers: Readers) -> io::Result<()> {
    write_beside(path, bytes, readers)?.persist(path)?;
    sync_folder(folder_of(path));
    Ok(())
}

/// Writes a file for its owner alone, whole or not at all, and fails if the name is taken.
pub(super) fn create(path: &Path, bytes: &[u8]) -> io::Result<()> {
    write_beside(path, bytes, Readers::Owner)?.persist_noclobber(path)?;
    sync_folder(folder_of(path));
    Ok(())
}

fn write_beside(path: &Path, bytes: &[u8], readers: Readers) -> io::Result<NamedTempFile> {
    // `make_in` reports the cause alone, where `tempfile_in` adds the temporary name to it.
    let mut file = tempfile::Builder::new()
        .prefix(UNFINISHED_PREFIX)
        .make_in(folder_of(path), |name| {
            options(readers).create_new(true).open(name)
        })?;
    file.as_file_mut().write_all(bytes)?;
    file.as_file().sync_all()?;
    Ok(file)
}

/// Options for writing a file that, if it is new, only `readers` can read.
#[cfg_attr(not(unix), allow(unused_variables))]
pub(super) fn options(readers: Readers) -> fs::OpenOptions {
    let mut options = fs::OpenOptions::new();
    options.write(true);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(
        &mut options,
        if readers == Readers::Owner {
            0o600
        } else {
            0o644
        },
    );
    options
}

fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

/// Makes a rename durable where the system can: Windows and some file systems cannot sync a folder.
fn sync_folder(folder: &Path) {
    let _ = fs::File::open(folder).and_then(|folder| folder.sync_all());
}

/// Deletes what writes that were cut short have left in `folder`.
pub(super) fn remove_unfinished(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry
            .file_name()
            .to_string_lossy()
            .starts_with(UNFINISHED_PREFIX)
        {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}

/// Makes a folder for its owner alone, or takes over an empty one.
///
/// A folder that holds files already may be shared on purpose, so its mode is left as it is.
pub(super) fn create_private_folder(path: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)?;
    #[cfg(unix)]
    if mode(path) & 0o077 != 0 && fs::read_dir(path)?.next().is_none() {
        fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o700))?;
    }
    Ok(())
}

/// Refuses a key file that other users can read or change.
pub(super) fn check_key_is_private(path: &Path) -> Result<(), Error> {
    if !path.is_file() || mode(path) & 0o077 == 0 {
        return Ok(());
    }
    let path = shown(path);
    let message = format!("key file {path} is open to other users; run: chmod 600 {path}");
    Err(Error::new(ErrorKind::InvalidFile, message))
}

/// Refuses a state folder in which any user could swap the keys.
pub(super) fn check_folder_is_safe(path: &Path) -> Result<(), Error> {
    if mode(path) & 0o002 == 0 {
        return Ok(());
    }
    let path = shown(path);
    let message = format!(
        "any user can write to state folder {path}; choose another, or run: chmod 700 {path}"
    );
    Err(Error::new(ErrorKind::InvalidFile, message))
}

#[cfg(unix)]
fn mode(path: &Path) -> u32 {
    fs::metadata(path).map_or(0, |metadata| {
        std::os::unix::fs::MetadataExt::mode(&metadata)
    })
}

/// Elsewhere a file inherits the access list of its folder, which is not checked.
#[cfg(not(unix))]
fn mode(_: &Path) -> u32 {
    0
}

/// The error for a write to `what` that the system refused.
pub(super) fn write_error(what: &str, path: &Path, cause: io::Error) -> Error {
    use io::ErrorKind::*;
    let kind = match cause.kind() {
        AlreadyExists | InvalidFilename | InvalidInput | IsADirectory | NotADirectory
        | NotFound | PermissionDenied => ErrorKind::InvalidFile,
        _ => ErrorKind::Io,
    };
    Error::new(
        kind,
        format!("cannot write {what} {}: {cause}", shown(path)),
    )
    .because(cause)
}
