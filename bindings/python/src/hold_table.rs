//! What this process holds and waits for on one lock file, through any number of objects.
//!
//! The table gives reentrancy, and shows when a wait could never end. It excludes nobody: each
//! owner's first hold comes from the pool.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::task::Waker;

use anonlock::{Lock, PoolGuard};

use crate::owner::{Owner, Thread};

pub type LockResult = anonlock::Result<Option<PoolGuard<Lock>>>;
pub type LockFuture = Pin<Box<dyn Future<Output = LockResult> + Send>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Exclusive,
    Shared,
    Slot(usize),
}

/// What a new holder is told.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Grant {
    pub owner_died: bool,
    pub slot: Option<usize>,
}

/// One owner's hold through one object.
pub struct Entry {
    /// The number of the `OpenLock` that it was taken through.
    pub lock: u64,
    pub owner: Owner,
    pub mode: Mode,
    pub guard: PoolGuard<Lock>,
    /// How many `with` blocks and `acquire()` calls it is inside.
    pub plain_levels: usize,
    /// How many `async with` blocks. They are counted apart, since `release()` must not end one.
    pub async_levels: usize,
}

impl Entry {
    /// What a nested request in `mode` is told, if this hold covers it.
    pub fn cover(&self, mode: Mode) -> Option<Grant> {
        let slot = match (self.mode, mode) {
            (_, Mode::Shared) | (Mode::Exclusive, Mode::Exclusive) => None,
            (Mode::Exclusive, Mode::Slot(_)) => Some(0),
            (_, Mode::Slot(slots)) => Some(self.guard.slot().filter(|&slot| slot < slots)?),
            (_, Mode::Exclusive) => return None,
        };
        Some(Grant { owner_died: self.guard.owner_died(), slot })
    }
}

/// A waiter's thread and greenlet, and the number of its wait.
pub type WaitKey = (Thread, u64, u64);

/// The entries that a forked child inherits match none of its owners, and release nothing.
#[derive(Default)]
pub struct HoldTable {
    pub entries: Vec<Entry>,
    /// The futures of the waits that sleep. They are kept here so that another wait can drop them.
    pub pending: BTreeMap<WaitKey, (LockFuture, Waker)>,
}

impl HoldTable {
    #[inline(always)]
    pub fn find(&self, lock: u64, owner: &Owner) -> Option<usize> {
        self.entries.iter().position(|entry| entry.lock == lock && entry.owner.is(owner))
    }

    #[inline(always)]
    pub fn has_task_in(&self, thread: Thread) -> bool {
        self.entries.iter().any(|entry| entry.owner.task.is_some() && entry.owner.thread == thread)
    }

    /// Says why, if a wait could be for a hold whose owner cannot run until that wait has ended.
    ///
    /// A reader counts even for another reader, since a writer may be queued between the two.
    pub fn deadlock(&self, waiter: &Owner, mode: Mode, cooperative: bool) -> Option<&'static str> {
        let blocked = || self.entries.iter().filter(|it| waiter.blocks(&it.owner, cooperative));
        if let Some(entry) = blocked().find(|entry| !entry.owner.is(waiter)) {
            return Some(match entry.owner.task {
                Some(_) => "a task of this thread holds the lock; use `async with` to wait for it",
                None => {
                    "another greenlet of this thread holds the lock, and this wait would block it"
                }
            });
        }
        // Others may free one of the slots that the waiter does not have.
        let is_too_many = |(earlier, entry): (usize, &Entry)| match mode {
            Mode::Slot(slots) => entry.mode == Mode::Exclusive || earlier + 1 >= slots,
            _ => true,
        };
        let problem = "the caller already holds the lock through another object, and would wait for itself; use one object for both";
        blocked().enumerate().any(is_too_many).then_some(problem)
    }

    /// Takes out of the queue the waits that `waiter` is about to block: those of its event loop,
    /// or one that a signal interrupted. They could not use their turns, so they queue again later.
    pub fn withdraw_waits_behind(&mut self, waiter: &Owner, cooperative: bool) {
        let (first, last) =
            if cooperative { (waiter.greenlet, waiter.greenlet) } else { (0, u64::MAX) };
        let keys = (waiter.thread, first, 0)..=(waiter.thread, last, u64::MAX);
        while let Some(key) = self.pending.range(keys.clone()).next().map(|(key, _)| *key) {
            if let Some((_, waker)) = self.pending.remove(&key) {
                waker.wake();
            }
        }
    }

    /// Leaves plain levels. If no level of any kind is left, the hold ends, `finished` or not.
    #[inline(always)]
    pub fn leave(&mut self, index: usize, levels: usize, finished: bool) {
        let entry = &mut self.entries[index];
        entry.plain_levels = entry.plain_levels.saturating_sub(levels);
        if entry.plain_levels == 0 && entry.async_levels == 0 {
            self.end(index, finished);
        }
    }

    /// Ends every hold that was taken through one object. With `None`, `owner_died` stays as it was.
    pub fn end_all(&mut self, lock: u64, finished: Option<bool>) {
        while let Some(index) = self.entries.iter().position(|entry| entry.lock == lock) {
            self.end(index, finished.unwrap_or(!self.entries[index].guard.owner_died()));
        }
    }

    #[inline(always)]
    fn end(&mut self, index: usize, finished: bool) {
        let guard = self.entries.swap_remove(index).guard;
        if !finished {
            PoolGuard::abandon(guard);
        }
    }
}
