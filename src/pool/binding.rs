//! What the Python package needs of a pool beyond the API. None of it is API.

use std::fs::Metadata;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Pool;
use super::acquisition::Caller;
use super::guard::{PoolGuard, PoolHold};
use crate::format::layout::SINCE;
use crate::format::{Mode, timestamp};
use crate::lock::Lock;
use crate::member::Outcome;
use crate::sys::range_lock::{self, FlockOperation};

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

    /// Takes a free slot whoever waits, and never blocks. It is for a caller that has a slot already,
    /// since a writer in the queue may be waiting for that one.
    pub fn overtake(&self, slots: usize) -> Option<PoolGuard<Lock>> {
        let (attacher, gate) = (&self.state.attacher, &self.state.ours().gate);
        let mode = attacher.slot_mode(slots).ok()?;
        let lend = || gate.update(|state| state.lend_idle(mode));
        let mut loan = lend().or_else(|| {
            gate.add(Lock::new(attacher.attach_within(Duration::ZERO).ok()??));
            lend()
        })?;
        let member = &mut loan.get_mut().lock.member;
        let is_worth_it = member.table().records_intact() && member.looks_free(mode);
        let Outcome::Granted(grant) = is_worth_it.then(|| member.attempt(mode))? else {
            return None;
        };
        loan.get_mut().owner_died = grant.owner_died;
        Some(PoolGuard::new(PoolHold::Own(loan)))
    }

    /// The lock file as it was when the pool's first member opened it.
    pub fn metadata(&self) -> &Metadata {
        &self.state.attacher.file.metadata
    }
}

#[doc(hidden)]
impl PoolGuard<Lock> {
    /// Takes a `flock(2)` without waiting, on the member's own description, which a forked child
    /// closes. The caller must call [`Self::end_flock`] before the hold ends.
    pub fn try_flock(&self, exclusive: bool) -> io::Result<()> {
        self.flock(match exclusive {
            true => FlockOperation::NonBlockingLockExclusive,
            false => FlockOperation::NonBlockingLockShared,
        })
    }

    pub fn end_flock(&self) {
        let _ = self.flock(FlockOperation::Unlock);
    }

    fn flock(&self, operation: FlockOperation) -> io::Result<()> {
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
