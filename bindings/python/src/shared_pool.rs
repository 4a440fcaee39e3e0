//! The pools that this process has open, and what the objects on one file share.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::{Arc, Weak};

use anonlock::{Lock, Pool, fork_count};
use pyo3::prelude::*;

use crate::flock::Flock;
use crate::hold_table::HoldTable;
use crate::state_cell::StateCell;

/// A device and an inode.
type FileId = (u64, u64);

/// Each with the fork count and the group for which [`SharedPool::find`] gives it, if any.
type Listed = (Weak<SharedPool>, Option<(u64, usize)>);

static POOLS: StateCell<Vec<Listed>> = StateCell::new(Vec::new());

pub struct SharedPool {
    pub pool: Pool<Lock>,
    /// The same for every pool on this file, however its path was spelled.
    pub holds: Arc<StateCell<HoldTable>>,
    /// Only a `FileLock` has one. It is opened before the wait, which keeps the hold short.
    pub flock: StateCell<Option<Flock>>,
    /// `None` if the file was deleted or emptied as soon as it was opened.
    id: Option<FileId>,
}

impl SharedPool {
    /// Others of its `group` may use it too. A thousand waiters then need no more descriptors than one.
    pub fn new(py: Python<'_>, lock: Lock, group: Option<usize>) -> io::Result<Arc<Self>> {
        // We stay attached until `file` is listed, so that no `os.fork()` copies it unseen.
        let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
        let file =
            match group.map(|_| File::options().read(true).custom_flags(flags).open(lock.path())) {
                Some(Err(error)) if error.kind() == io::ErrorKind::NotFound => None,
                file => file.transpose()?,
            };
        let id = file_id(file.as_ref().map_or_else(|| lock.path().metadata(), File::metadata));
        let flock = StateCell::new(file.map(Flock::new));
        let mut pools = POOLS.get(py);
        pools.retain(|(pool, _)| pool.strong_count() > 0);
        let mut open = pools.iter().filter_map(|(pool, _)| pool.upgrade());
        let holds = open.find(|it| id.is_some() && it.id == id).map(|it| Arc::clone(&it.holds));
        let new =
            Arc::new(Self { pool: Pool::new(lock), holds: holds.unwrap_or_default(), flock, id });
        pools.push((Arc::downgrade(&new), group.map(|group| (fork_count(), group))));
        Ok(new)
    }

    pub fn find(py: Python<'_>, path: &Path, group: usize) -> Option<Arc<Self>> {
        let pools = POOLS.get(py);
        let ours = pools.iter().filter(|(_, users)| *users == Some((fork_count(), group)));
        let mut open = ours.filter_map(|(pool, _)| pool.upgrade());
        open.find(|it| it.pool.path().as_os_str() == path.as_os_str())
    }

    /// Whether its path still leads to it. If not, it is no longer shared, so that it gets closed.
    pub fn check_path(&self, py: Python<'_>) -> bool {
        let is_there = self.id.is_some() && self.id == file_id(self.pool.path().metadata());
        if !is_there {
            let mut pools = POOLS.get(py);
            let ours = pools.iter_mut().filter(|(pool, _)| std::ptr::eq(pool.as_ptr(), self));
            ours.for_each(|(_, users)| *users = None);
        }
        is_there
    }
}

/// For a forked child, whose copies would keep filelock out after the parent was killed.
#[pyfunction]
pub fn close_inherited_flocks(py: Python<'_>) {
    for shared in POOLS.get(py).iter().filter_map(|(pool, _)| pool.upgrade()) {
        shared.flock.get(py).take_if(|flock| flock.is_inherited());
    }
}

/// An empty file is of no use: it was emptied, or made after ours was deleted. Either way, nobody
/// can set it up while we have ours open.
fn file_id(metadata: io::Result<Metadata>) -> Option<FileId> {
    metadata.ok().filter(|it| it.len() > 0).map(|it| (it.dev(), it.ino()))
}
