//! A shared word, with two repairs to loom's atomics.
//!
//! Loom treats `SeqCst` accesses as acquire and release, which is too weak for Algorithm 1 and for
//! a reader's mark. So a `SeqCst` store is a swap and a fence here, as on x86: the swap puts racing
//! stores in one order. Other accesses get no fence. Loom's fence orders everything, and would hide
//! a missing `Release` in Algorithm 2.
//!
//! Loom reorders a write only with the last access to its word. If the writer has just read the
//! word itself, others' reads are forgotten. So each thread's reads leave a trace of their own.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::{self, Relaxed, SeqCst};

use loom::sync::atomic::{AtomicU64, fence};
use loom::thread::{self, ThreadId};

thread_local! {
    static AFTER_WRITE: RefCell<Box<dyn Fn()>> = RefCell::new(Box::new(|| ()));
}

/// Sets a check to run after each write that loom sees.
pub fn after_each_write(check: impl Fn() + 'static) {
    AFTER_WRITE.set(Box::new(check));
}

/// By default it is plain memory, which costs loom nothing, and allows only loads and stores.
#[derive(Default)]
pub struct Word {
    latest: Cell<u64>,
    atomic: Option<AtomicU64>,
    traces: Vec<Trace>,
}

/// An atomic that one reader and all later writers store to, so that loom sees them conflict.
struct Trace {
    reader: Cell<Option<ThreadId>>,
    atomic: AtomicU64,
}

impl Word {
    pub fn modelled(value: u64, threads: usize) -> Self {
        let trace = |_| Trace { reader: Cell::new(None), atomic: AtomicU64::new(0) };
        Self {
            latest: Cell::new(value),
            atomic: Some(AtomicU64::new(value)),
            traces: (0..threads).map(trace).collect(),
        }
    }

    /// The value last written, unseen by loom.
    pub fn latest(&self) -> u64 {
        self.latest.get()
    }

    pub fn load(&self, order: Ordering) -> u64 {
        let Some(atomic) = &self.atomic else {
            return self.latest();
        };
        let me = thread::current().id();
        let mine = |trace: &&Trace| trace.reader.get().is_none_or(|reader| reader == me);
        let trace = self.traces.iter().find(mine).expect("more threads than members");
        trace.reader.set(Some(me));
        trace.atomic.store(0, Relaxed);
        atomic.load(order)
    }

    pub fn store(&self, value: u64, order: Ordering) {
        if self.atomic.is_none() {
            return self.latest.set(value);
        }
        if order == SeqCst {
            self.before_write().swap(value, order);
            fence(SeqCst);
        } else {
            self.before_write().store(value, order);
        }
        self.after_write(value);
    }

    pub fn fetch_update(
        &self,
        set: Ordering,
        fetch: Ordering,
        mut change: impl FnMut(u64) -> Option<u64>,
    ) -> Result<u64, u64> {
        let mut old = self.load(fetch);
        while let Err(found) = self.compare_exchange(old, change(old).ok_or(old)?, set, fetch) {
            old = found;
        }
        Ok(old)
    }

    pub fn compare_exchange(
        &self,
        old: u64,
        new: u64,
        success: Ordering,
        failure: Ordering,
    ) -> Result<u64, u64> {
        let result = self.before_write().compare_exchange(old, new, success, failure);
        result.inspect(|_| self.after_write(new))
    }

    pub fn swap(&self, value: u64, order: Ordering) -> u64 {
        self.modify(|atomic| atomic.swap(value, order), |_| value)
    }

    pub fn fetch_add(&self, value: u64, order: Ordering) -> u64 {
        self.modify(|atomic| atomic.fetch_add(value, order), |old| old.wrapping_add(value))
    }

    pub fn fetch_and(&self, value: u64, order: Ordering) -> u64 {
        self.modify(|atomic| atomic.fetch_and(value, order), |old| old & value)
    }

    pub fn fetch_or(&self, value: u64, order: Ordering) -> u64 {
        self.modify(|atomic| atomic.fetch_or(value, order), |old| old | value)
    }

    pub fn fetch_max(&self, value: u64, order: Ordering) -> u64 {
        self.modify(|atomic| atomic.fetch_max(value, order), |old| old.max(value))
    }

    fn modify(&self, access: impl Fn(&AtomicU64) -> u64, new: impl Fn(u64) -> u64) -> u64 {
        let old = access(self.before_write());
        self.after_write(new(old));
        old
    }

    fn before_write(&self) -> &AtomicU64 {
        let me = thread::current().id();
        for trace in &self.traces {
            if trace.reader.get().is_some_and(|reader| reader != me) {
                trace.atomic.store(0, Relaxed);
            }
        }
        self.atomic.as_ref().expect("a read-modify-write on a word that is not modelled")
    }

    fn after_write(&self, value: u64) {
        self.latest.set(value);
        AFTER_WRITE.with_borrow(|check| check());
    }
}
