//! The pools that this process has open, and what the objects on one file share.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Weak};

use anonlock::{Lock, Pool, fork_count};
use pyo3::prelude::*;

use crate::hold_table::HoldTable;
use crate::state_cell::StateCell;

/// Each with the fork count and the group for which [`SharedPool::find`] gives it, if any.
type Listed = (Weak<SharedPool>, Option<(u64, usize)>);

static POOLS: StateCell<Vec<Listed>> = StateCell::new(Vec::new());

pub struct SharedPool {
    pub pool: Pool<Lock>,
    /// The same for every pool on this file, however its path was spelled.
    pub holds: Arc<StateCell<HoldTable>>,
}

impl SharedPool {
    /// Others of its `group` may use it too. A thousand waiters then need no more descriptors than one.
    pub fn new(py: Python<'_>, lock: Lock, group: Option<usize>) -> Arc<Self> {
        let pool = Pool::new(lock);
        let mut pools = POOLS.get(py);
        pools.retain(|(pool, _)| pool.strong_count() > 0);
        let mut open = pools.iter().filter_map(|(pool, _)| pool.upgrade());
        let holds = open.find(|it| it.is_on(pool.metadata())).map(|it| Arc::clone(&it.holds));
        let new = Arc::new(Self { pool, holds: holds.unwrap_or_default() });
        pools.push((Arc::downgrade(&new), group.map(|group| (fork_count(), group))));
        new
    }

    pub fn find(py: Python<'_>, path: &Path, group: usize) -> Option<Arc<Self>> {
        let pools = POOLS.get(py);
        let ours = pools.iter().filter(|(_, users)| *users == Some((fork_count(), group)));
        let mut open = ours.filter_map(|(pool, _)| pool.upgrade());
        open.find(|it| it.pool.path().as_os_str() == path.as_os_str())
    }

    /// Whether its path still leads to it. If not, it is no longer shared, so that it gets closed.
    pub fn check_path(&self, py: Python<'_>) -> bool {
        // Nobody can set an emptied file up again while we have it open.
        let now = self.pool.path().metadata();
        let is_there = now.is_ok_and(|now| now.len() > 0 && self.is_on(&now));
        if !is_there {
            let mut pools = POOLS.get(py);
            let ours = pools.iter_mut().filter(|(pool, _)| std::ptr::eq(pool.as_ptr(), self));
            ours.for_each(|(_, users)| *users = None);
        }
        is_there
    }

    fn is_on(&self, file: &Metadata) -> bool {
        (file.dev(), file.ino()) == (self.pool.metadata().dev(), self.pool.metadata().ino())
    }
}
