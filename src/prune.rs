//! Removing lock files that nobody needs.
//!
//! A lock that is removed while somebody uses it, or is about to, could have two holders: one on
//! the old file and one on its successor. So a file goes only while we have both of these:
//!
//! - a lock on every byte, so that it has no member, and no other pruner removes it;
//! - a write lease, so that nobody else has it open: no `flock(1)`, and no shell that has yet to call
//!   `hold`.
//!
//! An `open` that is already under way can still get the removed file. `LockFile::open` then opens
//! the path again. A shell cannot, so the removed file is also made unusable as a lock.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, io};

use nix::fcntl::{AtFlags, OFlag, openat};
use nix::sys::stat::{Mode, fstatat};
use nix::unistd::{UnlinkatFlags, unlinkat};

use crate::error::{Error, Result};
use crate::file::path::{keeping_access_time, link_chain};
use crate::file::{
    Location, appended, check_file_system, decode_header, names, search, starts_as_lock,
};
use crate::format::HoldWord;
use crate::format::layout::{HEADER_BYTES, HOLD, MAGIC};
use crate::sys::range_lock::{self, EVERYTHING, Lease};
use crate::sys::{Descriptors, PrivateFile, open_path};

/// What [`prune`] did with one file. It prints as a few words.
#[derive(Debug)]
#[non_exhaustive]
pub enum Pruned {
    /// It was an idle lock. In a dry run, it would have been removed.
    Removed,
    /// Kept: some process has it open, even if only to look at it.
    InUse,
    /// Kept: its last exclusive holder never finished, and the next must be told.
    OwnerDied,
    /// Kept: it has the value of a [`Mutex`](crate::Mutex).
    HasValue,
    /// Kept: it has several names, which would become separate locks.
    HardLinked,
    /// Kept: it was modified too recently.
    TooRecent,
    /// Kept: it is empty, has other contents, or is no regular file.
    NotALock,
    /// Kept: this file or directory could not be examined or removed.
    Failed(Error),
    /// Kept: bytes that are not the lock's own were added to it, or it was cut short.
    HasOtherData,
}

impl fmt::Display for Pruned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Removed => "removed",
            Self::InUse => "in use",
            Self::OwnerDied => "its last exclusive holder never finished",
            Self::HasValue => "it has a Mutex's value",
            Self::HardLinked => "it has several hard links",
            Self::TooRecent => "used too recently",
            Self::HasOtherData => "it has bytes that are not the lock's own",
            Self::NotALock => "not a lock",
            Self::Failed(error) => return error.fmt(f),
        })
    }
}

/// Removes the lock at `path` if it is idle, or the idle locks in that directory, to any depth.
/// With `None` it takes this user's named locks. It follows `path` if that is a symbolic link, but
/// no link in a directory. It never waits.
///
/// It keeps a lock that was modified less than `older_than` ago. A lock is modified whenever a
/// process opens it and finds no other attached. A `dry_run` removes nothing.
///
/// It returns what became of each lock, sorted by path. Other files that it finds in a directory are
/// left out. It fails only if `path` itself cannot be reached.
///
/// ```
/// # let directory = tempfile::tempdir()?;
/// # let directory = directory.path();
/// use anonlock::{Lock, Pruned};
///
/// let _busy = Lock::open(directory.join("busy"))?;
/// drop(Lock::open(directory.join("idle"))?);
///
/// let found = anonlock::prune(Some(directory), std::time::Duration::ZERO, false)?;
/// assert!(matches!(found[..], [(_, Pruned::InUse), (_, Pruned::Removed)]));
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// It is safe beside any use of those locks: an `open` that races with it gets a new file. If one
/// comes at the moment of removal, this process is sent SIGURG, which is ignored by default.
///
/// It opens files in a thread of its own, so this process keeps any `fcntl` locks that it has on them.
pub fn prune(
    path: Option<&Path>,
    older_than: Duration,
    dry_run: bool,
) -> Result<Vec<(PathBuf, Pruned)>> {
    let (place, is_given) =
        (Location::file(path.unwrap_or(Path::new("named locks"))), path.is_some());
    place
        .sparing_fcntl_locks(move |it| prune_all(is_given.then_some(&it.path), older_than, dry_run))
}

fn prune_all(
    path: Option<&Path>,
    older_than: Duration,
    dry_run: bool,
) -> Result<Vec<(PathBuf, Pruned)>> {
    let candidates: Vec<(PathBuf, Result<bool>)> = match path {
        Some(path) => {
            path.symlink_metadata().map_err(Location::file(path).cannot("prune it"))?;
            search(path)
        }
        None => {
            let is_lock =
                |path: &Path| starts_as_lock(path, &path.symlink_metadata()?, libc::O_NOFOLLOW);
            let named =
                names()?.into_iter().filter_map(|name| Some(Location::named(&name).ok()?.path));
            named.filter(|path| is_lock(path).unwrap_or(false)).map(|it| (it, Ok(true))).collect()
        }
    };
    let mut found: Vec<(PathBuf, Pruned)> = Vec::new();
    for (mut file, is_lock) in candidates {
        let given = path == Some(&file);
        let outcome = is_lock.and_then(|is_lock| {
            if !is_lock {
                return Ok(Pruned::NotALock);
            }
            if given && file.is_symlink() {
                file = link_chain(&file).pop().unwrap_or_default();
            }
            remove_if_idle(&Location::file(&file), older_than, dry_run)
        });
        match outcome {
            Ok(Pruned::NotALock) if !given => {}
            Err(error) if error.errno() == libc::ENOENT && file.is_symlink() => {
                found.push((file, Pruned::NotALock));
            }
            // Another process removed it first.
            Err(error) if error.errno() == libc::ENOENT => {}
            Err(error) if error.not_ready().is_some() => found.push((file, Pruned::InUse)),
            outcome => found.push((file, outcome.unwrap_or_else(Pruned::Failed))),
        }
    }
    Ok(found)
}

/// Every step goes through one descriptor of the directory, so that a directory which is renamed or
/// replaced by a link meanwhile cannot lead us to remove another file.
fn remove_if_idle(location: &Location, older_than: Duration, dry_run: bool) -> Result<Pruned> {
    let (path, failed) = (Path::new(".").join(&location.path), location.cannot("prune it"));
    let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
        return Ok(Pruned::NotALock);
    };
    let directory = open_path(parent).map_err(&failed)?;
    let access = OFlag::O_RDWR | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
    let open = |flags: libc::c_int| {
        let flags = access | OFlag::O_NOCTTY | OFlag::from_bits_retain(flags);
        Ok(openat(&directory, name, flags, Mode::empty())?.into())
    };
    let description = match PrivateFile::open(Descriptors::Private, |flags| {
        keeping_access_time(|more| open(flags | more))
    }) {
        // Another pruner has its lease.
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(Pruned::InUse),
        opened => opened.map_err(&failed)?,
    };
    let file = description.file();
    check_file_system(location, file)?;
    if !range_lock::take(file, EVERYTHING).map_err(&failed)? {
        return Ok(Pruned::InUse);
    }
    let metadata = file.metadata().map_err(&failed)?;
    if let Some(kept) = reason_to_keep(location, file, &metadata, older_than)? {
        return Ok(kept);
    }
    // Taken last, because every other `open` of the file waits or fails while the lease lasts.
    let lease = Lease::take(file).map_err(|error| no_lease(location, error))?;
    let remove = || {
        // Before we had every byte, another pruner may have removed it, and a job made a new one.
        if lease.is_none() || !is_only_name(&directory, name, &metadata).map_err(&failed)? {
            return Ok(Pruned::InUse);
        }
        // Checked under the lease, so that nobody can append after the check.
        if has_other_data(location, file)? {
            return Ok(Pruned::HasOtherData);
        }
        if !dry_run {
            let removed = unlinkat(&directory, name, UnlinkatFlags::NoRemoveDir);
            removed.map_err(|errno| location.cannot("remove it")(errno.into()))?;
            // A shell may have just opened the removed file. Cut to one byte, it is refused as a
            // lock, whereas an empty file would be set up anew.
            let _ = file.set_len(1);
        }
        Ok(Pruned::Removed)
    };
    let outcome = remove();
    // The end of a lease clears `O_ASYNC`, by which a forked child knows the descriptors that it
    // must close. So no other lock may outlast the lease.
    range_lock::release(file, EVERYTHING);
    outcome
}

fn no_lease(location: &Location, error: io::Error) -> Error {
    let action = "take a lease to see if it is open";
    if error.raw_os_error() == Some(libc::EINVAL) {
        let cause = "leases are turned off; set fs.leases-enable to 1, or keep locks on a file system that has them";
        let source = io::Error::new(io::ErrorKind::InvalidInput, cause);
        return Error::io(&location.path, action, source);
    }
    Error::io(&location.path, &format!("{action}, which only its owner or root may"), error)
}

/// Whether something was appended to the file, or it ends where no lock does.
fn has_other_data(location: &Location, file: &File) -> Result<bool> {
    let failed = location.cannot("read the lock file");
    let mut header: [u8; HEADER_BYTES] = [0; HEADER_BYTES];
    file.read_at(&mut header, 0).map_err(&failed)?;
    let (layout, length) =
        (decode_header(location, &header)?, file.metadata().map_err(&failed)?.len());
    Ok(length != layout.file_bytes(layout.capacity(length).max(1)) as u64
        || appended::first_byte(file, &layout, length).map_err(failed)?.is_some())
}

fn reason_to_keep(
    location: &Location,
    file: &File,
    metadata: &Metadata,
    older_than: Duration,
) -> Result<Option<Pruned>> {
    let mut words: [u64; HOLD + 1] = [0; HOLD + 1];
    let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut words);
    let length = file.read_at(bytes, 0).map_err(location.cannot("read the lock file"))?;
    if !bytes.starts_with(&MAGIC) {
        return Ok(Some(Pruned::NotALock));
    }
    let layout = decode_header(location, &bytes[..length])?;
    let age = metadata.modified().ok().and_then(|time| time.elapsed().ok()).unwrap_or_default();
    Ok(match () {
        _ if layout.data.size > 0 => Some(Pruned::HasValue),
        _ if HoldWord(words[HOLD]).orphaned().owner_died() => Some(Pruned::OwnerDied),
        _ if metadata.nlink() > 1 => Some(Pruned::HardLinked),
        _ if age < older_than => Some(Pruned::TooRecent),
        _ => None,
    })
}

fn is_only_name(directory: &File, name: &OsStr, file: &Metadata) -> io::Result<bool> {
    let named = fstatat(directory, name, AtFlags::AT_SYMLINK_NOFOLLOW)?;
    Ok((named.st_dev, named.st_ino, named.st_nlink) == (file.dev(), file.ino(), 1))
}
