//! What the Python package needs of a pool beyond the API. None of it is API.

use std::fs::Metadata;
use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::Pool;
use super::acquisition::Caller;
use super::guard::PoolGuard;
use crate::format::layout::SINCE;
use crate::format::{Mode, timestamp};
use crate::lock::Lock;
use crate::sys::range_lock;

#[doc(hidden)]
impl Pool<Lock> {
    /// The first attempt of an `_async` form, without the cost of a future. It never blocks, and
    /// may fail although the lock is free. Benchmark row: Python's "`with lock:`".
    #[inline(always)]
    pub fn first_attempt(&self, shared: bool, slots: Option<usize>) -> Option<PoolGuard<Lock>> {
        let mode = match slots {
            Some(slots) => self.state.attacher.slot_mode(slots).ok()?,
            None if shared => Mode::Shared,
            None => Mode::Exclusive,
        };
        self.state.first_attempt(mode, Caller::Task, true).map(PoolGuard::new)
    }

    /// The lock file as it was when the pool's first member opened it.
    pub fn metadata(&self) -> &Metadata {
        &self.state.attacher.file.metadata
    }
}

#[doc(hidden)]
impl PoolGuard<Lock> {
    /// Calls `flock(2)` on the member's own description, which a forked child closes. The caller
    /// must unlock it before the hold ends.
    pub fn flock(&self, operation: libc::c_int) -> io::Result<()> {
        let liveness = self.hold.loan().member().liveness();
        let own = liveness.lasts().then(|| liveness.description()).flatten();
        range_lock::flock(own.ok_or(nix::Error::EACCES)?, operation)
    }

    /// Lets `dump` show the time from now on, or no longer.
    pub fn show_time(&self, is_shown: bool) {
        let member = self.hold.loan().member();
        if member.attached() && member.table().records_intact() {
            let since = if is_shown { timestamp() } else { 0 };
            member.table().record(member.id())[SINCE].store(since, Relaxed);
        }
    }
}
