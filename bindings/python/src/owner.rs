//! Whom a hold belongs to: a thread, one of its greenlets, or one of its asyncio tasks.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::Python;

use crate::state_cell::StateCell;

/// A number that this process gives out only once. It is never 0.
pub fn unique_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

/// A thread of one process. Unlike `threading.get_ident()`, no later thread or child has the same.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Thread {
    pub fork_count: u64,
    pub number: u64,
}

impl Thread {
    #[inline(always)]
    pub fn current() -> Self {
        thread_local!(static NUMBER: Cell<u64> = const { Cell::new(0) });
        let number = NUMBER.with(|number| {
            if number.get() == 0 {
                number.set(unique_number());
            }
            number.get()
        });
        Self { fork_count: anonlock::fork_count(), number }
    }
}

/// A hold that began with `async with` is its task's, and any other is its greenlet's.
#[derive(Clone, Copy)]
pub struct Owner {
    pub thread: Thread,
    /// 0 for the thread's main greenlet, which is all that a program without greenlets has.
    pub greenlet: u64,
    pub task: Option<u64>,
}

impl Owner {
    /// A task stays itself in the greenlets that it switches to, as SQLAlchemy's tasks do.
    #[inline(always)]
    pub fn is(&self, other: &Self) -> bool {
        (self.thread, self.task) == (other.thread, other.task)
            && (self.task.is_some() || self.greenlet == other.greenlet)
    }

    /// Whether `other` cannot run while we wait. If the wait is `cooperative`, the thread's other
    /// greenlets run meanwhile.
    pub fn blocks(&self, other: &Self, cooperative: bool) -> bool {
        match self.task {
            Some(_) => self.is(other),
            None => {
                self.thread == other.thread && (!cooperative || self.greenlet == other.greenlet)
            }
        }
    }
}

/// The addresses of a Python frame and of its code, or of an object and 0. They tell apart the blocks
/// of one thread or task that need not end in order, such as those of two generators.
pub type Site = (usize, usize);

/// Who entered each of an object's open `with` blocks. A generator's may be left by another.
pub struct OpenBlocks<T>(StateCell<Vec<(Owner, Option<Site>, T)>>);

impl<T> OpenBlocks<T> {
    pub fn new() -> Self {
        Self(StateCell::new(Vec::new()))
    }

    #[inline(always)]
    pub fn enter(&self, py: Python<'_>, caller: Owner, site: Option<Site>, block: T) {
        self.0.get(py).push((caller, site, block));
    }

    /// Takes out the only open block, if there is just one. That spares finding out who the caller is.
    #[inline(always)]
    pub fn leave_only(&self, py: Python<'_>) -> Option<T> {
        let mut blocks = self.0.get(py);
        if blocks.len() == 1 { blocks.pop().map(|it| it.2) } else { None }
    }

    /// Takes out the innermost block of that site, or else the caller's, even one from before a fork,
    /// or else another's, unless the caller `has_acquired` something to end instead. It fails if several
    /// others could be meant: to end the wrong hold would let a writer in beside it.
    pub fn leave(
        &self,
        py: Python<'_>,
        caller: Owner,
        site: Option<Site>,
        has_acquired: bool,
    ) -> Result<Option<T>, &str> {
        let mut blocks = self.0.get(py);
        let place = |owner: &Owner| (owner.thread.number, owner.task.ok_or(owner.greenlet));
        let at_site = site.and_then(|_| blocks.iter().rposition(|it| it.1 == site));
        let own = || blocks.iter().rposition(|(owner, ..)| place(owner) == place(&caller));
        if let Some(index) = at_site.or_else(own) {
            return Ok(Some(blocks.remove(index).2));
        } else if has_acquired {
            return Ok(None);
        }
        blocks.retain(|(owner, ..)| owner.thread.fork_count == caller.thread.fork_count);
        let has_one_owner = blocks.iter().all(|(owner, ..)| owner.is(&blocks[0].0));
        let problem = "several threads or tasks have entered this block, so another cannot leave it; leave it where it was entered";
        if has_one_owner { Ok(blocks.pop().map(|it| it.2)) } else { Err(problem) }
    }
}
