//! Finding the processes behind kernel locks, in one look through `/proc`. A kernel lock belongs to
//! a description, and a *carrier* is a process that has a descriptor of it.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::fs::Metadata;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use crate::file::name_mark::Place;
use crate::sys::listed_locks::{self, ListedLock};
use crate::sys::process::{self, Process};

/// A cache of `/proc`: each process's state and descriptors are read once, when first needed.
#[derive(Default)]
pub struct ProcessScan {
    /// The stopped processes, and the keepers.
    notable: OnceCell<[Vec<Process>; 2]>,
    /// The processes whose descriptors were asked for, and whether we were allowed to look.
    read: RefCell<BTreeMap<u32, bool>>,
    all_read: OnceCell<()>,
    /// By inode number and pid.
    locks: RefCell<BTreeMap<(u64, u32), Vec<ListedLock>>>,
}

impl ProcessScan {
    /// The processes that a signal or a debugger has stopped.
    pub fn stopped(&self) -> &[Process] {
        &self.notable()[0]
    }

    /// The keepers of all jobs.
    pub fn keepers(&self) -> &[Process] {
        &self.notable()[1]
    }

    fn notable(&self) -> &[Vec<Process>; 2] {
        self.notable.get_or_init(|| {
            let all = Vec::from_iter(Process::all());
            let stopped = all.iter().filter(|process| process.stopped).cloned().collect();
            [stopped, all.into_iter().filter(Process::is_keeper).collect()]
        })
    }

    /// The bytes of `file` that one process has locked, or `None` if we may not look.
    pub fn locked_by(&self, pid: u32, file: &Metadata) -> Option<Vec<Range<i64>>> {
        Some(self.locks_of(pid, file)?.into_iter().filter_map(|lock| lock.bytes).collect())
    }

    /// Whether that process took the lock on these bytes, and did not inherit it through `exec`. A
    /// job's wrapper and keeper both count. `None` if we may not look.
    pub fn has_taken(&self, pid: u32, file: &Metadata, bytes: Range<i64>) -> Option<bool> {
        Some(self.taken_by(pid, file)?.contains(&bytes))
    }

    /// All the bytes that it has taken in that sense.
    pub fn taken_by(&self, pid: u32, file: &Metadata) -> Option<Vec<Range<i64>>> {
        let taken = self.locks_of(pid, file)?.into_iter().filter(|lock| lock.close_on_exec);
        Some(taken.filter_map(|lock| lock.bytes).collect())
    }

    /// Whether that process has a `flock(2)` on `file`. `None` if we may not look, or it has no lock
    /// there at all, as when the pid is of another PID namespace.
    pub fn has_flock(&self, pid: u32, file: &Metadata) -> Option<bool> {
        let locks = self.locks_of(pid, file).filter(|locks| !locks.is_empty())?;
        Some(locks.iter().any(|lock| lock.flock))
    }

    /// The locks on `file`, by pid, of the processes that a message should name: not ourselves,
    /// and not keepers.
    pub fn locks_on(&self, file: &Metadata) -> Vec<(u32, ListedLock)> {
        self.read_all();
        let mut found: Vec<(u32, ListedLock)> = Vec::new();
        for (&(_, pid), locks) in
            self.locks.borrow().range((file.ino(), 0)..=(file.ino(), u32::MAX))
        {
            if is_worth_naming(pid) {
                found.extend(locks.iter().filter(|it| it.is_on(file)).map(|it| (pid, it.clone())));
            }
        }
        found
    }

    /// The pids that have a lock in one of these places, without ourselves and keepers.
    pub(crate) fn carriers(&self, places: &[Place]) -> Vec<u32> {
        self.read_all();
        self.with_lock_in(places).into_iter().filter(|&pid| is_worth_naming(pid)).collect()
    }

    /// Of the processes that have been read, those that have a lock in one of these places.
    pub(crate) fn with_lock_in(&self, places: &[Place]) -> BTreeSet<u32> {
        let is_in = |lock: &ListedLock, place: &Place| {
            lock.bytes.as_ref().is_some_and(|bytes| place.contains(bytes))
                && place.file.as_ref().is_none_or(|file| lock.is_on(file))
        };
        let counts = |lock: &ListedLock| places.iter().any(|place| is_in(lock, place));
        let locks = self.locks.borrow();
        locks.iter().filter(|(_, locks)| locks.iter().any(counts)).map(|(key, _)| key.1).collect()
    }

    fn read_all(&self) {
        self.all_read
            .get_or_init(|| process::pids().into_iter().for_each(|pid| _ = self.read(pid)));
    }

    fn locks_of(&self, pid: u32, file: &Metadata) -> Option<Vec<ListedLock>> {
        self.read(pid).then(|| {
            let locks = self.locks.borrow();
            let locks = locks.get(&(file.ino(), pid)).into_iter().flatten();
            locks.filter(|lock| lock.is_on(file)).cloned().collect()
        })
    }

    /// Returns false if we may not look at that process.
    pub(crate) fn read(&self, pid: u32) -> bool {
        *self.read.borrow_mut().entry(pid).or_insert_with(|| {
            let Ok(locks) = listed_locks::of_process(pid) else { return false };
            for lock in locks {
                self.locks.borrow_mut().entry((lock.inode, pid)).or_default().push(lock);
            }
            true
        })
    }
}

fn is_worth_naming(pid: u32) -> bool {
    pid != std::process::id() && Process::living(pid).is_some_and(|it| !it.is_keeper())
}
