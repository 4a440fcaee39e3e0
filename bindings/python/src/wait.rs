//! An acquisition that may have to sleep.

use std::task::{self, Context, Poll};
use std::time::{Duration, Instant};

use pyo3::prelude::*;

use crate::hold::Hold;
use crate::hold_table::{Claim, Form, Mode, WaitKey};
use crate::interpreter::{call, exception};
use crate::open_lock::OpenLock;
use crate::owner::Thread;
use crate::wake::Waker;

/// A request for a slot inside a block keeps to the queue for this long, and then takes any slot that
/// it finds free. A writer ahead of it would be waiting for the outer block.
const OVERTAKE_AFTER: Duration = Duration::from_millis(10);
/// The same after the caller's own `acquire()`, unless one of its slots is released meanwhile. Then it
/// is a throttle, which would starve the writer.
const OVERTAKE_AFTER_ACQUIRE: Duration = Duration::from_secs(1);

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
    /// Why the wait might be for the caller itself. It then makes one try instead.
    deadlock: Option<&'static str>,
    /// When it may take a slot ahead of the queue, if its owner still has so many levels.
    overtakes: Option<(Duration, usize)>,
}

impl Wait {
    #[cold]
    pub fn new(lock: &Bound<'_, OpenLock>, claim: Claim, timeout: Duration) -> PyResult<Self> {
        let owner = claim.owner;
        let cooperative =
            owner.task.is_none() && lock.get().interpreter().is_cooperative(lock.py())?;
        let key = (owner.thread, owner.greenlet, claim.number);
        let mut holds = lock.get().holds(lock.py());
        if owner.task.is_none() {
            holds.withdraw_waits_behind(&owner, cooperative);
        }
        let deadlock = holds.deadlock(&claim, timeout, cooperative);
        let overtakes = match holds.levels_of(claim.lock, owner).count() {
            _ if !claim.is_slot() => None,
            _ if holds.blocked_by(&claim, cooperative).count() > 0 => Some((OVERTAKE_AFTER, 0)),
            levels => (levels > 0).then_some((OVERTAKE_AFTER_ACQUIRE, levels)),
        };
        let timeout = if deadlock.is_some() { Duration::ZERO } else { timeout };
        Ok(Self {
            lock: lock.clone().unbind(),
            claim,
            key,
            began: Instant::now(),
            timeout,
            deadlock,
            overtakes,
        })
    }

    /// Sleeps until the wait ends, or a signal's handler raises an exception.
    #[cold]
    pub fn block(self, py: Python<'_>) -> PyResult<Py<Hold>> {
        if let Some(hold) = self.poll(py, None)? {
            return Py::new(py, hold);
        }
        let (number, wait) = (self.claim.number, Bound::new(py, self)?);
        let lock = wait.get().lock.bind(py);
        let hold = call(lock.get().interpreter().block.bind(py), (&wait,));
        wait.get().close(py);
        // A signal's handler may have raised its exception just after the lock was won.
        let undo = |_: &PyErr| lock.get().holds(py).end_all(|it| it.number == number, None);
        Ok(hold.inspect_err(undo)?.cast_into::<Hold>()?.unbind())
    }
}

#[pymethods]
impl Wait {
    /// For a `FileLock`: an exclusive hold, which only `OpenLock.close` ends.
    #[new]
    fn exclusive(lock: &Bound<'_, OpenLock>, timeout: f64, task: Option<u64>) -> PyResult<Self> {
        let claim = lock.get().claim(lock.py(), task, Mode::Exclusive, Form::Call);
        Self::new(lock, claim, duration(timeout))
    }

    /// The hold, or else `None`, and `waker` will be woken when it is time to poll again.
    pub fn poll(&self, py: Python<'_>, waker: Option<&Waker>) -> PyResult<Option<Hold>> {
        let (lock, waker) = (self.lock.get(), waker.map_or(task::Waker::noop(), |waker| &waker.0));
        let pending = lock.holds(py).pending.remove(&self.key);
        let remaining = self.timeout.saturating_sub(self.began.elapsed());
        let anew = || lock.future(py, self.claim.mode, remaining);
        let mut future = pending.map_or_else(anew, |(future, _)| Ok(future))?;
        let is_due = self.overtakes.is_some_and(|(after, levels)| {
            self.began.elapsed() >= after
                && lock.holds(py).levels_of(lock.number, self.claim.owner).count() >= levels
        });
        let overtake = || is_due.then(|| lock.overtake(py, self.claim.mode)).flatten();
        let result = match future.as_mut().poll(&mut Context::from_waker(waker)) {
            Poll::Ready(result) => Some(result),
            Poll::Pending => overtake().map(|guard| Ok(Some(guard))),
        };
        let Some(result) = result else {
            lock.holds(py).pending.insert(self.key, (future, waker.clone()));
            return Ok(None);
        };
        let guard = result.map_err(exception)?.ok_or_else(|| match self.deadlock {
            Some(problem) => lock.refusal(problem),
            None => lock.interpreter().timeout(py, &lock.path),
        })?;
        // A signal's handler may have forked.
        let mut claim = self.claim;
        claim.owner.thread = Thread::current();
        let grant = lock.holds(py).begin(claim, guard);
        Ok(Some(Hold::new(self.lock.bind(py), claim, grant)))
    }

    /// The longest time between polls, if being woken is not enough.
    #[getter]
    fn interval(&self) -> Option<f64> {
        self.overtakes.map(|(after, _)| after.as_secs_f64())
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
