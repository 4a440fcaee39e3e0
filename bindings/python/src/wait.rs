//! An acquisition that may have to sleep.

use std::task::{self, Context, Poll};
use std::time::{Duration, Instant};

use pyo3::prelude::*;

use crate::hold::Hold;
use crate::hold_table::{Grant, LockFuture, Mode, WaitKey};
use crate::interpreter::call;
use crate::open_lock::{Claim, OpenLock};
use crate::owner::{Thread, unique_number};
use crate::wake::Waker;

/// A negative number of seconds has no limit.
#[inline(always)]
pub fn duration(seconds: f64) -> Duration {
    if seconds < 0.0 {
        return Duration::MAX;
    }
    Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
}

/// Between polls, its future is in [`HoldTable::pending`](crate::hold_table::HoldTable::pending).
#[pyclass(frozen, module = "anonlock._native")]
pub struct Wait {
    lock: Py<OpenLock>,
    claim: Claim,
    key: WaitKey,
    began: Instant,
    timeout: Duration,
    /// Why a wait without a limit might never end. It then makes one try instead.
    deadlock: Option<&'static str>,
}

impl Wait {
    /// `future` is one that has been polled already.
    #[cold]
    pub fn new(
        lock: &Bound<'_, OpenLock>,
        claim: Claim,
        timeout: Duration,
        future: Option<LockFuture>,
    ) -> PyResult<Self> {
        let Claim { owner, mode } = claim;
        let cooperative =
            owner.task.is_none() && lock.get().interpreter().is_cooperative(lock.py())?;
        let key = (owner.thread, owner.greenlet, unique_number());
        let mut holds = lock.get().holds(lock.py());
        if owner.task.is_none() {
            holds.withdraw_waits_behind(&owner, cooperative);
        }
        let deadlock =
            holds.deadlock(&owner, mode, cooperative).filter(|_| timeout == Duration::MAX);
        if let (Some(future), None) = (future, deadlock) {
            holds.pending.insert(key, (future, task::Waker::noop().clone()));
        }
        let timeout = if deadlock.is_some() { Duration::ZERO } else { timeout };
        Ok(Self {
            lock: lock.clone().unbind(),
            claim,
            key,
            began: Instant::now(),
            timeout,
            deadlock,
        })
    }

    /// Sleeps until `future` is ready, or a signal's handler raises an exception.
    #[cold]
    pub fn block(
        lock: &Bound<'_, OpenLock>,
        claim: Claim,
        timeout: Duration,
        future: LockFuture,
    ) -> PyResult<Grant> {
        let py = lock.py();
        let wait = Bound::new(py, Self::new(lock, claim, timeout, Some(future))?)?;
        let hold = call(lock.get().interpreter().block.bind(py), (&wait,));
        wait.get().close(py);
        if hold.is_err() {
            // A signal's handler may have raised it just after the lock was won.
            let mut holds = lock.get().holds(py);
            if let Some(index) = holds.find(lock.get().number, &claim.owner) {
                let owner_died = holds.entries[index].guard.owner_died();
                holds.leave(index, 1, !owner_died);
            }
        }
        Ok(hold?.cast::<Hold>()?.get().grant)
    }
}

#[pymethods]
impl Wait {
    /// For a `FileLock`: an exclusive hold, which only `OpenLock.close` ends.
    #[new]
    fn exclusive(lock: &Bound<'_, OpenLock>, timeout: f64, task: Option<u64>) -> PyResult<Self> {
        let owner = lock.get().interpreter().caller(lock.py(), task);
        Self::new(lock, Claim { owner, mode: Mode::Exclusive }, duration(timeout), None)
    }

    /// The hold, or else `None`, and `waker` will be woken when it is time to poll again.
    fn poll(&self, py: Python<'_>, waker: Option<&Waker>) -> PyResult<Option<Hold>> {
        let (lock, waker) = (self.lock.get(), waker.map_or(task::Waker::noop(), |waker| &waker.0));
        let pending = lock.holds(py).pending.remove(&self.key);
        let remaining = self.timeout.saturating_sub(self.began.elapsed());
        let anew = || lock.future(py, self.claim.mode, remaining);
        let mut future = pending.map_or_else(anew, |(future, _)| Ok(future))?;
        let Poll::Ready(result) = future.as_mut().poll(&mut Context::from_waker(waker)) else {
            lock.holds(py).pending.insert(self.key, (future, waker.clone()));
            return Ok(None);
        };
        if let (Ok(None), Some(problem)) = (&result, self.deadlock) {
            return Err(lock.refusal(problem));
        }
        // A signal's handler may have forked.
        let mut claim = self.claim;
        claim.owner.thread = Thread::current();
        Ok(Some(Hold::new(self.lock.bind(py), lock.record(py, claim, result)?, false)))
    }

    /// The longest time between polls. There is none, since the waker is always woken.
    #[getter]
    fn interval(&self) -> Option<f64> {
        None
    }

    /// Leaves the queue. An exception's traceback may keep this object for long.
    fn close(&self, py: Python<'_>) {
        self.lock.get().holds(py).pending.remove(&self.key);
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        Python::try_attach(|py| self.close(py));
    }
}
