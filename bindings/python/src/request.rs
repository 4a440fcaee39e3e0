//! The calls that `Lock` inherits.

use std::ffi::OsStr;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};

use crate::hold::Hold;
use crate::hold_table::{Entry, Grant, Mode};
use crate::open_lock::{Claim, OpenLock};
use crate::owner::{OpenBlocks, Owner};
use crate::wait::{Wait, duration};

const NO_LIMIT: f64 = -1.0;

/// A lock, a kind of hold, and how long to wait for it.
#[pyclass(frozen, subclass, module = "anonlock._native")]
pub struct Request {
    /// Set apart from `__new__`, so that a subclass can have any arguments.
    bound: OnceLock<(Py<OpenLock>, Mode)>,
    /// Why a copy could not be opened.
    failure: OnceLock<Py<PyAny>>,
    /// The bits of a number of seconds.
    timeout: AtomicU64,
    blocking: AtomicBool,
    /// The hold with no death and no slot to report, so that most blocks make no new object.
    usual_hold: OnceLock<Py<Hold>>,
    blocks: OpenBlocks<()>,
    async_blocks: OpenBlocks<()>,
}

/// How an `async with` begins.
#[derive(IntoPyObject)]
enum Start {
    Held(Hold),
    Waiting(Wait),
}

impl Request {
    #[inline(always)]
    fn bound<'a, 'py>(&'a self, py: Python<'py>) -> PyResult<(&'a Bound<'py, OpenLock>, Mode)> {
        let (lock, mode) = self.bound.get().ok_or_else(|| match self.failure.get() {
            Some(failure) => PyErr::from_value(failure.bind(py).clone()),
            None => PyTypeError::new_err("this lock's __init__ was never called"),
        })?;
        Ok((lock.bind(py), *mode))
    }

    /// How long to wait. What is `None` comes from the lock's defaults.
    #[inline(always)]
    fn limit(&self, timeout: Option<f64>, blocking: Option<bool>) -> Duration {
        let blocking = blocking.unwrap_or(self.blocking());
        if blocking { duration(timeout.unwrap_or(self.timeout())) } else { Duration::ZERO }
    }

    #[inline(always)]
    fn enter(&self, py: Python<'_>, owner: Owner, timeout: Duration) -> PyResult<Grant> {
        let (lock, mode) = self.bound(py)?;
        if let (mut holds, Some(index)) = lock.get().current_hold(py, &owner, |_| true)? {
            let grant = nested(lock.get(), &holds.entries[index], mode)?;
            holds.entries[index].plain_levels += 1;
            return Ok(grant);
        }
        let claim = Claim { owner, mode };
        let mut future = lock.get().future(py, mode, timeout)?;
        match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => lock.get().record(py, claim, result),
            Poll::Pending => Wait::block(lock, claim, timeout, future),
        }
    }

    fn leave(&self, py: Python<'_>, levels: usize, finished: bool) -> PyResult<()> {
        let lock = self.bound(py)?.0.get();
        lock.release(py, lock.interpreter().caller(py, None), levels, finished)
    }
}

fn nested(lock: &OpenLock, outer: &Entry, mode: Mode) -> PyResult<Grant> {
    let problem = "a shared hold or a slot cannot be turned into this one; release it first";
    outer.cover(mode).ok_or_else(|| lock.refusal(problem))
}

/// A `bool`, or an integer, as `threading.Lock` takes.
fn flag(value: &Bound<'_, PyAny>) -> PyResult<bool> {
    value.extract::<i64>().map(|number| number != 0).or_else(|_| value.extract())
}

fn number(seconds: f64) -> PyResult<f64> {
    let problem = "the timeout is NaN; give seconds, or -1 for no limit";
    if seconds.is_nan() { Err(PyValueError::new_err(problem)) } else { Ok(seconds) }
}

#[pymethods]
impl Request {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs))]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self {
            bound: OnceLock::new(),
            failure: OnceLock::new(),
            timeout: NO_LIMIT.to_bits().into(),
            blocking: true.into(),
            usual_hold: OnceLock::new(),
            blocks: OpenBlocks::new(),
            async_blocks: OpenBlocks::new(),
        }
    }

    /// Takes the lock, or raises `Timeout`. The defaults are the lock's own.
    ///
    /// `poll_interval` is there for filelock's callers, and is ignored.
    #[pyo3(signature = (timeout = None, poll_interval = None, *, blocking = None))]
    fn acquire(
        &self,
        py: Python<'_>,
        timeout: Option<f64>,
        poll_interval: Option<f64>,
        blocking: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<Hold> {
        let _ = poll_interval;
        let limit = self.limit(timeout.map(number).transpose()?, blocking.map(flag).transpose()?);
        let lock = self.bound(py)?.0;
        let grant = self.enter(py, lock.get().interpreter().caller(py, None), limit)?;
        Ok(Hold::new(lock, grant, true))
    }

    /// Undoes one `acquire()` of the caller, or with `force` all. Without one, it does nothing.
    #[pyo3(signature = (force = false))]
    fn release(&self, py: Python<'_>, #[pyo3(from_py_with = flag)] force: bool) -> PyResult<()> {
        self.leave(py, if force { usize::MAX } else { 1 }, true)
    }

    /// Like `release(force=True)`, but the next holder sees `owner_died`.
    fn abandon(&self, py: Python<'_>) -> PyResult<()> {
        self.leave(py, usize::MAX, false)
    }

    fn __enter__(&self, py: Python<'_>) -> PyResult<Py<Hold>> {
        let lock = self.bound(py)?.0;
        let caller = lock.get().interpreter().caller(py, None);
        let grant = self.enter(py, caller, self.limit(None, None))?;
        self.blocks.enter(py, caller, ());
        if grant != Grant::default() {
            return Py::new(py, Hold::new(lock, grant, false));
        }
        if let Some(hold) = self.usual_hold.get() {
            return Ok(hold.clone_ref(py));
        }
        let hold = Py::new(py, Hold::new(lock, grant, false))?;
        Ok(self.usual_hold.get_or_init(|| hold).clone_ref(py))
    }

    #[pyo3(signature = (kind, _error, _trace, /))]
    fn __exit__(
        &self,
        kind: &Bound<'_, PyAny>,
        _error: &Bound<'_, PyAny>,
        _trace: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        self.bound(kind.py())?.0.get().exit(&self.blocks, kind)
    }

    /// Whether this thread, greenlet or task holds the lock.
    #[getter]
    fn is_locked(&self, py: Python<'_>) -> PyResult<bool> {
        Ok(self.lock_counter(py)? > 0)
    }

    /// How many times this thread, greenlet or task has taken the lock, and not yet released it.
    #[getter]
    fn lock_counter(&self, py: Python<'_>) -> PyResult<usize> {
        let lock = self.bound(py)?.0.get();
        let caller = lock.interpreter().caller(py, None);
        let (holds, index) = lock.current_hold(py, &caller, |_| true)?;
        let entry = index.map(|index| &holds.entries[index]);
        Ok(entry.map_or(0, |entry| entry.plain_levels + entry.async_levels))
    }

    /// The lock file's path.
    #[getter]
    fn lock_file<'a>(&'a self, py: Python<'a>) -> PyResult<&'a OsStr> {
        Ok(self.bound(py)?.0.get().path.as_os_str())
    }

    /// How many seconds to wait by default. A negative number has no limit.
    #[getter]
    fn timeout(&self) -> f64 {
        f64::from_bits(self.timeout.load(Relaxed))
    }

    #[setter]
    fn set_timeout(&self, seconds: Option<f64>) -> PyResult<()> {
        self.timeout.store(number(seconds.unwrap_or(NO_LIMIT))?.to_bits(), Relaxed);
        Ok(())
    }

    /// Whether to wait at all, by default.
    #[getter]
    fn blocking(&self) -> bool {
        self.blocking.load(Relaxed)
    }

    #[setter]
    fn set_blocking(&self, #[pyo3(from_py_with = flag)] blocking: bool) {
        self.blocking.store(blocking, Relaxed);
    }

    /// The hold is shared, or one of `slots`, or else exclusive.
    #[pyo3(signature = (lock, shared = false, slots = None))]
    fn _bind(&self, lock: Py<OpenLock>, shared: bool, slots: Option<usize>) -> PyResult<()> {
        let mode = if shared { Mode::Shared } else { slots.map_or(Mode::Exclusive, Mode::Slot) };
        self.bound.set((lock, mode)).map_err(|_| PyTypeError::new_err("this lock is already open"))
    }

    /// Instead of `_bind`: every use raises this.
    fn _fail(&self, error: Py<PyAny>) {
        let _ = self.failure.set(error);
    }

    fn _enter_task(&self, py: Python<'_>, task: Option<u64>) -> PyResult<Start> {
        let (lock, mode) = self.bound(py)?;
        let owner = lock.get().interpreter().caller(py, task);
        let held = |grant: Grant| Start::Held(Hold::new(lock, grant, false));
        let mut holds = lock.get().holds(py);
        if let Some(index) = holds.find(lock.get().number, &owner) {
            let grant = nested(lock.get(), &holds.entries[index], mode)?;
            holds.entries[index].async_levels += 1;
            return Ok(held(grant));
        }
        drop(holds);
        let (claim, limit) = (Claim { owner, mode }, self.limit(None, None));
        let mut future = lock.get().future(py, mode, limit)?;
        match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => lock.get().record(py, claim, result).map(held),
            Poll::Pending => Wait::new(lock, claim, limit, Some(future)).map(Start::Waiting),
        }
    }

    /// The task has its hold, and is about to run the block.
    fn _open_block(&self, py: Python<'_>, task: Option<u64>) -> PyResult<()> {
        self.async_blocks.enter(py, self.bound(py)?.0.get().interpreter().caller(py, task), ());
        Ok(())
    }

    fn _leave_task(&self, py: Python<'_>, task: Option<u64>, finished: bool) -> PyResult<()> {
        let lock = self.bound(py)?.0.get();
        let block = self.async_blocks.leave(py, lock.interpreter().caller(py, task));
        let block = block.map_err(|problem| lock.refusal(problem))?;
        let mut holds = lock.holds(py);
        if let Some(index) = block.and_then(|(owner, ())| holds.find(lock.number, &owner)) {
            holds.entries[index].async_levels = holds.entries[index].async_levels.saturating_sub(1);
            holds.leave(index, 0, finished);
        }
        Ok(())
    }
}
