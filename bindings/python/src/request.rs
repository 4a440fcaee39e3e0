//! The calls that `Lock` inherits.

use std::ffi::OsStr;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};

use crate::holds::{Mode, Owner, Thread, Way};
use crate::opened::{Hold, Opened, Timeout, Wish};
use crate::wait::{Start, Wait};

const NO_LIMIT: f64 = -1.0;

/// A lock, a kind of hold, and how long to wait for it.
#[pyclass(frozen, subclass, module = "anonlock._native")]
pub struct Request {
    /// Set apart from `__new__`, so that a subclass can have any arguments.
    bound: OnceLock<(Py<Opened>, Mode)>,
    /// Why a copy could not be opened.
    failure: OnceLock<PyErr>,
    /// The bits of a number of seconds.
    timeout: AtomicU64,
    blocking: AtomicBool,
    /// So that most blocks make no new object.
    usual: OnceLock<Py<Hold>>,
}

impl Request {
    fn bound(&self) -> PyResult<&(Py<Opened>, Mode)> {
        self.bound.get().ok_or_else(|| match self.failure.get() {
            Some(failure) => Python::attach(|py| failure.clone_ref(py)),
            None => PyTypeError::new_err("this lock's __init__ was never called"),
        })
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    fn patience(&self, timeout: Option<f64>, blocking: Option<bool>) -> PyResult<Duration> {
        let seconds = number(timeout.unwrap_or(self.timeout()))?;
        Ok(match blocking.unwrap_or(self.blocking()) {
            true => Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX),
            false => Duration::ZERO,
        })
    }

    #[inline]
    fn enter(&self, py: Python<'_>, timeout: Duration) -> PyResult<Hold> {
        let &(ref opened, mode) = self.bound()?;
        let (opened, thread) = (opened.bind(py), Thread::current());
        let (mut holds, own) = opened.get().own(py, thread, |_| true)?;
        if let Some(index) = own {
            return Hold::deepen(opened, &mut holds.0[index], mode, Way::Plain);
        }
        // A task of this thread cannot release the lock while we block it.
        let hopeless = timeout == Duration::MAX && holds.has_task_in(thread);
        drop(holds);
        let wish = Wish { owner: Owner { thread, task: None }, mode, request: self.address() };
        let hold = match Wait::start(opened, wish, if hopeless { Duration::ZERO } else { timeout })
        {
            Ok(Start::Held(hold)) => return Ok(hold),
            Ok(Start::Waiting(wait)) => wait.block(py),
            Err(error) => Err(error),
        };
        let problem = "a task of this thread holds the lock; use `async with` to wait for it";
        hold.map_err(|error| match hopeless && error.is_instance_of::<Timeout>(py) {
            true => opened.get().refusal(problem),
            false => error,
        })
    }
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
            usual: OnceLock::new(),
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
        blocking: Option<bool>,
    ) -> PyResult<Hold> {
        let _ = poll_interval;
        self.enter(py, self.patience(timeout, blocking)?)
    }

    /// Undoes one `acquire()` of this thread, or with `force` all. Without one, it does nothing.
    #[pyo3(signature = (force = false))]
    fn release(&self, py: Python<'_>, force: bool) -> PyResult<()> {
        self.bound()?.0.get().release(py, if force { usize::MAX } else { 1 }, true)
    }

    /// Like `release(force=True)`, but the next holder sees `owner_died`.
    fn abandon(&self, py: Python<'_>) -> PyResult<()> {
        self.bound()?.0.get().release(py, usize::MAX, false)
    }

    fn __enter__(&self, py: Python<'_>) -> PyResult<Py<Hold>> {
        let hold = self.enter(py, self.patience(None, None)?)?;
        if !hold.is_usual() {
            return Py::new(py, hold);
        }
        if let Some(usual) = self.usual.get() {
            return Ok(usual.clone_ref(py));
        }
        let hold = Py::new(py, hold)?;
        Ok(self.usual.get_or_init(|| hold).clone_ref(py))
    }

    #[pyo3(signature = (kind, _error, _traceback, /))]
    fn __exit__(
        &self,
        kind: &Bound<'_, PyAny>,
        _error: &Bound<'_, PyAny>,
        _traceback: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        self.bound()?.0.get().release(kind.py(), 1, kind.is_none())
    }

    /// Whether this thread or task holds the lock.
    #[getter]
    fn is_locked(&self, py: Python<'_>) -> PyResult<bool> {
        Ok(self.lock_counter(py)? > 0)
    }

    /// How many times this thread or task has taken the lock, and not yet released it.
    #[getter]
    fn lock_counter(&self, py: Python<'_>) -> PyResult<usize> {
        let (holds, own) = self.bound()?.0.get().own(py, Thread::current(), |_| true)?;
        Ok(own.map_or(0, |index| holds.0[index].depth.iter().sum()))
    }

    /// The lock file's path.
    #[getter]
    fn lock_file(&self) -> PyResult<&OsStr> {
        Ok(self.bound()?.0.get().path())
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
    fn set_blocking(&self, blocking: bool) {
        self.blocking.store(blocking, Relaxed);
    }

    /// The hold is shared, or one of `slots`, or else exclusive.
    #[pyo3(signature = (opened, shared = false, slots = None))]
    fn _bind(&self, opened: Py<Opened>, shared: bool, slots: Option<usize>) -> PyResult<()> {
        let mode = if shared { Mode::Shared } else { slots.map_or(Mode::Exclusive, Mode::Slot) };
        self.bound
            .set((opened, mode))
            .map_err(|_| PyTypeError::new_err("this lock is already open"))
    }

    /// Instead of `_bind`: every use raises this.
    fn _fail(&self, error: Bound<'_, PyAny>) {
        let _ = self.failure.set(PyErr::from_value(error));
    }

    fn _enter_task(&self, py: Python<'_>, task: u64) -> PyResult<Start> {
        let &(ref opened, mode) = self.bound()?;
        let (opened, owner) =
            (opened.bind(py), Owner { thread: Thread::current(), task: Some(task) });
        let mut holds = opened.get().holds(py);
        if let Some(index) = holds.find(owner) {
            let hold = Hold::deepen(opened, &mut holds.0[index], mode, Way::Async)?;
            holds.0[index].requests.push(self.address());
            return Ok(Start::Held(hold));
        }
        drop(holds);
        Wait::start(
            opened,
            Wish { owner, mode, request: self.address() },
            self.patience(None, None)?,
        )
    }

    fn _leave_task(&self, py: Python<'_>, task: Option<u64>, finished: bool) -> PyResult<()> {
        let leaver = Owner { thread: Thread::current(), task };
        self.bound()?.0.get().holds(py).leave_block(leaver, self.address(), finished);
        Ok(())
    }
}
