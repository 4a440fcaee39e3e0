//! Finding the lock files under a path.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::dir::Dir;

use super::location::Location;
use super::path::{keeping_access_time, open_existing};
use crate::error::{NotReady, Result};
use crate::format::layout::MAGIC;
use crate::sys::{Descriptors, PrivateFile};

/// A file, and whether it starts as a lock does. Or a file or a directory that could not be read.
pub type Found = (PathBuf, Result<bool>);

/// The file at `path`, whatever it is, or the locks in that directory to any depth, sorted. It
/// follows `path` itself, but no link that it meets on the way down.
pub fn search(path: &Path) -> Vec<Found> {
    if !path.is_dir() {
        let error = |source: io::Error| match source.kind() {
            io::ErrorKind::WouldBlock => NotReady::Leased.at(path),
            _ => Location::file(path).cannot("read it")(source),
        };
        let is_lock = path.metadata().and_then(|file| starts_as_lock(path, &file, 0));
        return vec![(path.to_owned(), is_lock.map_err(error))];
    }
    let (mut pending, mut found) = (vec![path.to_owned()], Vec::<Found>::new());
    while let Some(directory) = pending.pop() {
        let entries = entries(&directory).unwrap_or_else(|source| {
            let error = Location::file(&directory).cannot("list the directory")(source);
            found.push((directory.clone(), Err(error)));
            Vec::new()
        });
        for path in entries {
            let Ok(metadata) = path.symlink_metadata() else { continue };
            if metadata.is_dir() {
                pending.push(path);
            // A shared directory has other users' files, which we cannot tell from locks.
            } else if starts_as_lock(&path, &metadata, libc::O_NOFOLLOW).unwrap_or(false) {
                found.push((path, Ok(true)));
            }
        }
    }
    found.sort_unstable_by(|one, other| one.0.cmp(&other.0));
    found
}

/// Unlike `read_dir`, it leaves the directory's access time.
fn entries(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let open = |flags: libc::c_int| {
        File::options().read(true).custom_flags(flags | libc::O_DIRECTORY).open(directory)
    };
    let mut paths: Vec<PathBuf> = Vec::new();
    for entry in Dir::from_fd(keeping_access_time(open)?.into())? {
        match entry?.file_name().to_bytes() {
            b"." | b".." => {}
            name => paths.push(directory.join(OsStr::from_bytes(name))),
        }
    }
    Ok(paths)
}

/// Whether the file starts with the magic number. It is opened read-only and not locked, since it
/// may be another program's.
pub fn starts_as_lock(path: &Path, metadata: &Metadata, flags: libc::c_int) -> io::Result<bool> {
    let mut start: [u8; MAGIC.len()] = [0; MAGIC.len()];
    if metadata.is_file() && metadata.len() > 0 {
        // In a forked child, the descriptor would make the lock look in use.
        let private = PrivateFile::open(Descriptors::Private, |more| {
            open_existing(path, false, flags | more)
        })?;
        private.file().read_at(&mut start, 0)?;
    }
    Ok(start == MAGIC)
}
