//! The pools that this process has open, and what the objects on one file share.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::{Arc, Weak};

use anonlock::{Lock, Pool, fork_count};
use pyo3::Python;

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
    /// `None` if the file was deleted or emptied as soon as it was opened.
    id: Option<FileId>,
}

impl SharedPool {
    /// Others of its `group` may use it too. A thousand waiters then need no more descriptors than one.
    pub fn new(py: Python<'_>, lock: Lock, group: Option<usize>) -> Arc<Self> {
        let id = file_id(lock.path().metadata());
        let mut pools = POOLS.get(py);
        pools.retain(|(pool, _)| pool.strong_count() > 0);
        let mut open = pools.iter().filter_map(|(pool, _)| pool.upgrade());
        let holds = open.find(|it| id.is_some() && it.id == id).map(|it| Arc::clone(&it.holds));
        let new = Arc::new(Self { pool: Pool::new(lock), holds: holds.unwrap_or_default(), id });
        pools.push((Arc::downgrade(&new), group.map(|group| (fork_count(), group))));
        new
    }

    pub fn find(py: Python<'_>, path: &Path, group: usize) -> Option<Arc<Self>> {
        let pools = POOLS.get(py);
        let ours = pools.iter().filter(|(_, users)| *users == Some((fork_count(), group)));
        let mut open = ours.filter_map(|(pool, _)| pool.upgrade());
        open.find(|it| it.pool.path().as_os_str() == path.as_os_str())
    }

    /// A new description of the file, unless its path now leads to another.
    pub fn reopen(&self) -> io::Result<Option<File>> {
        let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
        match File::options().read(true).custom_flags(flags).open(self.pool.path()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            file => Ok(Some(file?).filter(|file| self.is_file(file.metadata()))),
        }
    }

    /// Whether its path still leads to it. If not, it is no longer shared, so that it gets closed.
    pub fn check_path(&self, py: Python<'_>) -> bool {
        let is_there = self.is_file(self.pool.path().metadata());
        if !is_there {
            let mut pools = POOLS.get(py);
            let ours = pools.iter_mut().filter(|(pool, _)| std::ptr::eq(pool.as_ptr(), self));
            ours.for_each(|(_, users)| *users = None);
        }
        is_there
    }

    fn is_file(&self, metadata: io::Result<Metadata>) -> bool {
        self.id.is_some() && self.id == file_id(metadata)
    }
}

/// An empty file is of no use: it was emptied, or made after ours was deleted. Either way, nobody
/// can set it up while we have ours open.
fn file_id(metadata: io::Result<Metadata>) -> Option<FileId> {
    metadata.ok().filter(|it| it.len() > 0).map(|it| (it.dev(), it.ino()))
}
