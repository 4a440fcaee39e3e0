//! Which threads and tasks of this process hold one lock, and how deeply. This only gives
//! reentrancy: each owner's first hold comes from the pool.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anonlock::{Lock, PoolGuard};

/// It changes only in a new child, which has one thread.
static GENERATION: AtomicU64 = AtomicU64::new(0);

pub fn count_forks() -> io::Result<()> {
    extern "C" fn in_child() {
        GENERATION.fetch_add(1, Relaxed);
    }
    // SAFETY: the handler only adds to an atomic.
    match unsafe { libc::pthread_atfork(None, None, Some(in_child)) } {
        0 => Ok(()),
        errno => Err(io::Error::from_raw_os_error(errno)),
    }
}

/// A thread of one process. Unlike `threading.get_ident()`, no later thread or child has the same.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Thread {
    generation: u64,
    number: u64,
}

impl Thread {
    pub fn current() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        thread_local!(static NUMBER: u64 = NEXT.fetch_add(1, Relaxed));
        Self { generation: GENERATION.load(Relaxed), number: NUMBER.with(|number| *number) }
    }
}

/// A hold that began with `async with` is its task's, and any other is its thread's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Owner {
    pub thread: Thread,
    pub task: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Exclusive,
    Shared,
    Slot(usize),
}

/// How a hold is entered or left. `release()` must not end an `async with`, so they are counted apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Plain,
    Async,
}

pub struct Entry {
    pub owner: Owner,
    pub mode: Mode,
    /// The address of the request of each `async with` that is in it, only to compare.
    pub requests: Vec<usize>,
    pub guard: PoolGuard<Lock>,
    /// By [`Way`].
    pub depth: [usize; 2],
}

impl Entry {
    /// If this hold covers one in `mode`, the slot of that one.
    pub fn cover(&self, mode: Mode) -> Option<Option<usize>> {
        match (self.mode, mode) {
            (_, Mode::Shared) | (Mode::Exclusive, Mode::Exclusive) => Some(None),
            (Mode::Exclusive, Mode::Slot(_)) => Some(Some(0)),
            (_, Mode::Slot(slots)) => self.guard.slot().filter(|&slot| slot < slots).map(Some),
            (_, Mode::Exclusive) => None,
        }
    }
}

/// The entries that a forked child inherits match none of its owners, and release nothing.
#[derive(Default)]
pub struct Holds(pub Vec<Entry>);

impl Holds {
    pub fn find(&self, owner: Owner) -> Option<usize> {
        self.0.iter().position(|entry| entry.owner == owner)
    }

    pub fn has_task_in(&self, thread: Thread) -> bool {
        self.0.iter().any(|entry| entry.owner.thread == thread && entry.owner.task.is_some())
    }

    /// Leaves an `async with` on `request`. It may be another task's, as when a generator is closed.
    /// If several could be meant, to end the wrong one would let a writer in beside its task.
    pub fn leave_block(&mut self, leaver: Owner, request: usize, finished: bool) {
        let level = |index: usize| {
            let Entry { owner, requests, .. } = &self.0[index];
            let level = requests.iter().rposition(|&entered| entered == request)?;
            (owner.thread.generation == leaver.thread.generation).then_some((index, level))
        };
        let mut all = (0..self.0.len()).filter_map(level);
        let only = || all.next().filter(|_| all.next().is_none());
        if let Some((index, level)) = self.find(leaver).and_then(level).or_else(only) {
            self.0[index].requests.remove(level);
            self.leave(index, Way::Async, 1, finished);
        }
    }

    /// Goes out by `levels`. The way out of the last level says whether the work was `finished`.
    pub fn leave(&mut self, index: usize, way: Way, levels: usize, finished: bool) {
        let depth = &mut self.0[index].depth;
        depth[way as usize] = depth[way as usize].saturating_sub(levels);
        if *depth == [0, 0] {
            let guard = self.0.swap_remove(index).guard;
            if !finished {
                PoolGuard::abandon(guard);
            }
        }
    }
}

impl Drop for Holds {
    fn drop(&mut self) {
        self.0.drain(..).for_each(|entry| PoolGuard::abandon(entry.guard));
    }
}
