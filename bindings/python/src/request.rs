//! The calls that `Lock` inherits.

use std::ffi::OsStr;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};

use crate::hold::Hold;
use crate::hold_table::{Claim, Form, Grant, Mode};
use crate::interpreter::site;
use crate::open_lock::OpenLock;
use crate::owner::{OpenBlocks, Owner};
use crate::wait::{Wait, duration};

const NO_LIMIT: f64 = -1.0;

/// A lock, a kind of hold, and how long to wait for it.
#[pyclass(frozen, subclass, module = "anonlock._native")]
pub struct Request {
    /// Set apart from `__new__`, so that a subclass can have any arguments.
    bound: OnceLock<(Opened, Mode)>,
    /// The bits of a number of seconds.
    timeout: AtomicU64,
    blocking: AtomicBool,
    /// What the first block was told. Those that are told the same need no new object.
    usual_hold: OnceLock<Py<Hold>>,
    /// Those of `with`, and those of `async with`.
    blocks: [OpenBlocks<Claim>; 2],
}

#[derive(FromPyObject)]
enum Opened {
    Lock(Py<OpenLock>),
    /// Why a copy could not be opened. Every use raises it.
    Failure(Py<PyAny>),
}

/// How an `async with` begins.
#[derive(IntoPyObject)]
enum Start {
    Held(Py<Hold>),
    Waiting(Wait),
}

impl Request {
    #[inline(always)]
    fn bound<'a, 'py>(&'a self, py: Python<'py>) -> PyResult<(&'a Bound<'py, OpenLock>, Mode)> {
        match self.bound.get() {
            Some((Opened::Lock(lock), mode)) => Ok((lock.bind(py), *mode)),
            Some((Opened::Failure(error), _)) => Err(PyErr::from_value(error.bind(py).clone())),
            None => Err(PyTypeError::new_err("this lock's __init__ was never called")),
        }
    }

    /// How long to wait. What is `None` comes from the lock's defaults.
    #[inline(always)]
    fn limit(&self, timeout: Option<f64>, blocking: Option<bool>) -> Duration {
        let blocking = blocking.unwrap_or(self.blocking());
        if blocking { duration(timeout.unwrap_or(self.timeout())) } else { Duration::ZERO }
    }

    /// Notes that `caller` has the lock, and is about to run a block.
    #[inline(always)]
    fn open_block(
        &self,
        lock: &Bound<'_, OpenLock>,
        caller: Owner,
        claim: Claim,
        grant: Grant,
    ) -> PyResult<Py<Hold>> {
        let (py, is_async) = (lock.py(), claim.form == Form::AsyncWith);
        let site = claim.is_slot().then(|| site(py, is_async)).flatten();
        self.blocks[usize::from(is_async)].enter(py, caller, site, claim);
        if let Some(hold) = self.usual_hold.get().filter(|it| it.get().grant == grant) {
            return Ok(hold.clone_ref(py));
        }
        let hold = Py::new(py, Hold::new(lock, claim, grant))?;
        if !grant.owner_died {
            let _ = self.usual_hold.set(hold.clone_ref(py));
        }
        Ok(hold)
    }

    /// The lock, and the owner whose levels `release()` and `abandon()` end.
    fn releaser<'a>(&'a self, py: Python<'a>) -> PyResult<(&'a OpenLock, Owner)> {
        let lock = self.bound(py)?.0.get();
        Ok((lock, lock.current_owner(py, lock.interpreter().caller(py, None), Claim::is_plain)?))
    }

    fn release_all(&self, py: Python<'_>, finished: bool) -> PyResult<()> {
        let (lock, owner) = self.releaser(py)?;
        let is_own = |it: &Claim| it.lock == lock.number && it.owner.is(&owner) && it.is_plain();
        lock.holds(py).end_all(is_own, Some(finished));
        Ok(())
    }
}

/// Enters a hold that the caller has, or makes a first attempt. In the former case the claim becomes
/// that hold's owner's.
#[inline(always)]
fn take_at_once(lock: &Bound<'_, OpenLock>, claim: &mut Claim) -> PyResult<Option<Grant>> {
    let (py, lock) = (lock.py(), lock.get());
    if !lock.holds(py).levels.is_empty() {
        let owner = lock.current_owner(py, claim.owner, |_| true)?;
        let mut holds = lock.holds(py);
        if let Some(grant) = holds.nest(*claim, owner) {
            claim.owner = owner;
            return Ok(Some(grant));
        } else if claim.mode == Mode::Exclusive && holds.levels_of(lock.number, owner).count() > 0 {
            let problem =
                "a shared hold or a slot cannot be turned into this one; release it first";
            return Err(lock.refusal(problem));
        }
    }
    Ok(lock.first_attempt(py, claim.mode).map(|guard| lock.holds(py).begin(*claim, guard)))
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
            timeout: NO_LIMIT.to_bits().into(),
            blocking: true.into(),
            usual_hold: OnceLock::new(),
            blocks: [OpenBlocks::new(), OpenBlocks::new()],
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
    ) -> PyResult<Py<Hold>> {
        let _ = poll_interval;
        let limit = self.limit(timeout.map(number).transpose()?, blocking.map(flag).transpose()?);
        let (lock, mode) = self.bound(py)?;
        let mut claim = lock.get().claim(py, None, mode, Form::Call);
        match take_at_once(lock, &mut claim)? {
            Some(grant) => Py::new(py, Hold::new(lock, claim, grant)),
            None => Wait::new(lock, claim, limit)?.block(py),
        }
    }

    /// Undoes one `acquire()` of the caller, or with `force` all. Without one, it does nothing.
    ///
    /// For the object from `Lock.slot()`, it undoes the caller's latest `acquire()` of such a slot,
    /// or else the oldest of another thread. Without one, it raises `ValueError`.
    #[pyo3(signature = (force = false))]
    fn release(&self, py: Python<'_>, #[pyo3(from_py_with = flag)] force: bool) -> PyResult<()> {
        if force {
            return self.release_all(py, true);
        }
        let ((lock, owner), mode) = (self.releaser(py)?, self.bound(py)?.1);
        if lock.holds(py).release(lock.number, owner, mode) || !matches!(mode, Mode::Slot(_)) {
            return Ok(());
        }
        let problem = "a slot was released more often than acquire() took one";
        Err(PyValueError::new_err(format!("{}: {problem}", lock.path.display())))
    }

    /// Like `release(force=True)`, but the next holder sees `owner_died`.
    fn abandon(&self, py: Python<'_>) -> PyResult<()> {
        self.release_all(py, false)
    }

    fn __enter__(&self, py: Python<'_>) -> PyResult<Py<Hold>> {
        let (lock, mode) = self.bound(py)?;
        let mut claim = lock.get().claim(py, None, mode, Form::With);
        let caller = claim.owner;
        match take_at_once(lock, &mut claim)? {
            Some(grant) => self.open_block(lock, caller, claim, grant),
            None => self
                ._open_block(py, Wait::new(lock, claim, self.limit(None, None))?.block(py)?.get()),
        }
    }

    /// With this signature PyO3 parses no arguments. Benchmark row: "`with lock:`".
    #[pyo3(signature = (*args, **_kwargs))]
    fn __exit__(
        &self,
        args: &Bound<'_, PyTuple>,
        _kwargs: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<()> {
        self._leave_block(args.py(), false, args.get_borrowed_item(0)?.is_none())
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
        let owner = lock.current_owner(py, lock.interpreter().caller(py, None), |_| true)?;
        Ok(lock.holds(py).levels_of(lock.number, owner).count())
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
    fn _bind(&self, lock: Opened, shared: bool, slots: Option<u16>) -> PyResult<()> {
        let mode = if shared { Mode::Shared } else { slots.map_or(Mode::Exclusive, Mode::Slot) };
        self.bound.set((lock, mode)).map_err(|_| PyTypeError::new_err("this lock is already open"))
    }

    /// After a `Wait`, call `_open_block`.
    fn _enter_task(&self, py: Python<'_>, task: Option<u64>) -> PyResult<Start> {
        let (lock, mode) = self.bound(py)?;
        let mut claim = lock.get().claim(py, task, mode, Form::AsyncWith);
        match take_at_once(lock, &mut claim)? {
            Some(grant) => self.open_block(lock, claim.owner, claim, grant).map(Start::Held),
            None => Wait::new(lock, claim, self.limit(None, None)).map(Start::Waiting),
        }
    }

    /// For a hold that had to be waited for.
    fn _open_block(&self, py: Python<'_>, hold: &Hold) -> PyResult<Py<Hold>> {
        self.open_block(self.bound(py)?.0, hold.claim.owner, hold.claim, hold.grant)
    }

    #[inline(always)]
    fn _leave_block(&self, py: Python<'_>, is_async: bool, finished: bool) -> PyResult<()> {
        let (lock, mode) = self.bound(py)?;
        let (lock, blocks) = (lock.get(), &self.blocks[usize::from(is_async)]);
        let is_slot = matches!(mode, Mode::Slot(_));
        let is_obvious = !is_slot || lock.holds(py).levels.len() == 1;
        let mut block = is_obvious.then(|| blocks.leave_only(py)).flatten();
        if block.is_none() {
            let task = if is_async { lock.interpreter().current_task(py)? } else { None };
            let site = is_slot.then(|| site(py, is_async)).flatten();
            let caller = lock.interpreter().caller(py, task);
            let is_acquired = |it: &Claim| is_slot && (it.mode, it.form) == (mode, Form::Call);
            let has_acquired =
                lock.holds(py).levels_of(lock.number, caller).any(|(_, it)| is_acquired(&it.claim));
            let found = blocks.leave(py, caller, site, has_acquired);
            block = found.map_err(|problem| lock.refusal(problem))?;
        }
        // `ExitStack.push` calls only the exit, which then ends an `acquire()`.
        let block = block.unwrap_or_else(|| lock.claim(py, None, mode, Form::With));
        lock.holds(py).exit(&block, finished);
        Ok(())
    }
}
