//! One object's use of a lock file: opening it, and entering and leaving holds.

use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anonlock::{Lock, Options, Order, PoolGuard};
use pyo3::exceptions::{PyOSError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;

use crate::hold_table::{Claim, Form, HoldTable, LockFuture, Mode};
use crate::interpreter::{Interpreter, detach, exception};
use crate::owner::{Owner, unique_number};
use crate::shared_pool::SharedPool;
use crate::state_cell::{Borrowed, StateCell};

/// A `Lock` has one for life, which its requests share. A `FileLock` has one for each acquisition.
#[pyclass(frozen, module = "anonlock._native")]
pub struct OpenLock {
    pub number: u64,
    pub path: PathBuf,
    interpreter: Py<Interpreter>,
    holds: Arc<StateCell<HoldTable>>,
    /// Whether it is a `FileLock`'s.
    takes_flock: bool,
    /// `None` once it is closed.
    pool: StateCell<Option<Arc<SharedPool>>>,
}

#[pymethods]
impl OpenLock {
    /// Never waits: if the file cannot be opened just now, it raises `BlockingIOError` or `Timeout`.
    ///
    /// A `FileLock` gives a `group`, whose members on one absolute path use the same descriptors. It
    /// opens the file for one hold, which costs more than barging could save, so it keeps to the queue.
    #[new]
    #[pyo3(signature = (interpreter, place, mode, *, named = false, group = None))]
    fn new(
        interpreter: Bound<'_, Interpreter>,
        place: PathBuf,
        mode: Option<i64>,
        named: bool,
        group: Option<usize>,
    ) -> PyResult<Self> {
        let py = interpreter.py();
        let invalid = |problem: &str| PyValueError::new_err(format!("{place:?}: {problem}"));
        if place.as_os_str().as_bytes().contains(&0) {
            return Err(invalid("a path or name cannot contain NUL"));
        }
        let mut options = Options::new();
        options.open_timeout(Duration::ZERO).order(group.map_or(Order::Barge, |_| Order::Fifo));
        options.follow_others_links(group.is_none());
        if let Some(mode) = mode {
            options.mode(mode.try_into().map_err(|_| invalid("the mode must be from 600 to 777"))?);
        }
        let name = named.then(|| place.to_str().ok_or_else(|| invalid("a name must be UTF-8")));
        let name = name.transpose()?;
        let open = || name.map_or_else(|| options.open(&place), |name| options.named(name));
        let shared = match group.and_then(|group| SharedPool::find(py, &place, group)) {
            Some(shared) => shared,
            None => {
                let lock = detach(py, open).map_err(|error| match error.errno() {
                    libc::ETIMEDOUT => interpreter.get().timeout(py, error.path()),
                    _ => exception(error),
                });
                SharedPool::new(py, lock?, group)
            }
        };
        Ok(Self {
            number: unique_number(),
            path: shared.pool.path().to_owned(),
            interpreter: interpreter.unbind(),
            holds: Arc::clone(&shared.holds),
            takes_flock: group.is_some(),
            pool: StateCell::new(Some(shared)),
        })
    }

    /// For a `FileLock` that has its hold: keeps filelock and `flock` out until `close`. It is only
    /// for other programs, since the registers have already decided among our own.
    fn try_flock(&self, py: Python<'_>, exclusive: bool) -> PyResult<bool> {
        let result = self
            .with_guard(py, |guard| guard.try_flock(exclusive).inspect(|()| guard.show_time(true)));
        match result.transpose() {
            Err(error) if error.kind() != ErrorKind::WouldBlock && self.check_path(py) => {
                let (problem, path) = (error.kind().to_string(), self.path.as_os_str().to_owned());
                Err(PyOSError::new_err((error.raw_os_error(), problem, path)))
            }
            result => Ok(matches!(result, Ok(Some(())))),
        }
    }

    /// Whether the path still leads to the file that was opened.
    fn check_path(&self, py: Python<'_>) -> bool {
        self.pool.get(py).as_ref().is_some_and(|shared| shared.check_path(py))
    }

    /// Names the task that would wait for itself if it asked for this file through another object.
    fn pass_to(&self, py: Python<'_>, task: Option<u64>) {
        let mut holds = self.holds(py);
        let ours = holds.levels.iter_mut().filter(|it| it.claim.lock == self.number);
        ours.for_each(|it| it.claim.owner.task = task);
    }

    /// Ends its holds, whoever took them, and lets go of the file. See [`HoldTable::end`].
    fn close(&self, py: Python<'_>, finished: Option<bool>) {
        let Some(_shared) = self.pool.get(py).take() else { return };
        if self.takes_flock {
            self.with_guard(py, |guard| (guard.show_time(false), guard.end_flock()));
        }
        self.holds(py).end_all(|claim| claim.lock == self.number, finished);
    }
}

impl OpenLock {
    #[inline(always)]
    pub fn interpreter(&self) -> &Interpreter {
        self.interpreter.get()
    }

    #[inline(always)]
    pub fn holds<'a>(&'a self, py: Python<'a>) -> Borrowed<'a, HoldTable> {
        self.holds.get(py)
    }

    fn with_guard<T>(&self, py: Python<'_>, call: impl Fn(&PoolGuard<Lock>) -> T) -> Option<T> {
        let holds = self.holds(py);
        holds.levels.iter().find(|it| it.claim.lock == self.number)?.guard.as_ref().map(call)
    }

    #[inline(always)]
    pub fn claim(&self, py: Python<'_>, task: Option<u64>, mode: Mode, form: Form) -> Claim {
        let owner = self.interpreter().caller(py, task);
        Claim { number: self.holds(py).new_number(), lock: self.number, owner, mode, form }
    }

    #[inline(always)]
    pub fn first_attempt(&self, py: Python<'_>, mode: Mode) -> Option<PoolGuard<Lock>> {
        let slots = if let Mode::Slot(slots) = mode { Some(slots.into()) } else { None };
        self.pool.get(py).as_ref()?.pool.first_attempt(mode == Mode::Shared, slots)
    }

    pub fn overtake(&self, py: Python<'_>, mode: Mode) -> Option<PoolGuard<Lock>> {
        let Mode::Slot(slots) = mode else { return None };
        self.pool.get(py).as_ref()?.pool.overtake(slots.into())
    }

    pub fn future(&self, py: Python<'_>, mode: Mode, timeout: Duration) -> PyResult<LockFuture> {
        let shared = self.pool.get(py);
        let pool = &shared.as_ref().ok_or_else(|| self.refusal("the lock was closed"))?.pool;
        Ok(match mode {
            Mode::Exclusive => Box::pin(pool.try_lock_for_async(timeout)),
            Mode::Shared => Box::pin(pool.try_lock_shared_for_async(timeout)),
            Mode::Slot(slots) => Box::pin(pool.try_lock_slot_for_async(slots.into(), timeout)),
        })
    }

    /// Whose hold a plain call is under: the running task's if it has a level that `fits`, or else
    /// the caller's own.
    pub fn current_owner(
        &self,
        py: Python<'_>,
        caller: Owner,
        fits: fn(&Claim) -> bool,
    ) -> PyResult<Owner> {
        let is_a_task_here = |it: &Owner| it.task.is_some() && it.thread == caller.thread;
        if caller.task.is_some()
            || !self.holds(py).levels.iter().any(|it| is_a_task_here(&it.claim.owner))
        {
            return Ok(caller);
        }
        let task = Owner { task: self.interpreter().current_task(py)?, ..caller };
        let has_level = self.holds(py).levels_of(self.number, task).any(|(_, it)| fits(&it.claim));
        Ok(if has_level { task } else { caller })
    }

    #[cold]
    pub fn refusal(&self, problem: &str) -> PyErr {
        PyRuntimeError::new_err(format!("{}: {problem}", self.path.display()))
    }
}

impl Drop for OpenLock {
    fn drop(&mut self) {
        Python::try_attach(|py| self.close(py, Some(false)));
    }
}
