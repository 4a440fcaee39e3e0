//! One object's use of a lock file: opening it, and entering and leaving holds.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anonlock::{Options, Order};
use pyo3::exceptions::{PyOSError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;

use crate::hold_table::{Entry, Grant, HoldTable, LockFuture, LockResult, Mode};
use crate::interpreter::{Interpreter, detach, exception};
use crate::owner::{OpenBlocks, Owner, unique_number};
use crate::shared_pool::SharedPool;
use crate::state_cell::{Borrowed, StateCell};

/// A `Lock` has one for life, which its requests share. A `FileLock` has one for each acquisition.
#[pyclass(frozen, module = "anonlock._native")]
pub struct OpenLock {
    pub number: u64,
    pub path: PathBuf,
    interpreter: Py<Interpreter>,
    holds: Arc<StateCell<HoldTable>>,
    /// `None` once it is closed.
    pool: StateCell<Option<Arc<SharedPool>>>,
}

/// Who asks for what.
#[derive(Clone, Copy)]
pub struct Claim {
    pub owner: Owner,
    pub mode: Mode,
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
                SharedPool::new(py, lock?, group).map_err(|error| os_error(&error, &place))?
            }
        };
        Ok(Self {
            number: unique_number(),
            path: shared.pool.path().to_owned(),
            interpreter: interpreter.unbind(),
            holds: Arc::clone(&shared.holds),
            pool: StateCell::new(Some(shared)),
        })
    }

    /// Keeps filelock out until `close`. False if it holds the lock, or the file must be opened anew.
    fn share_flock(&self, py: Python<'_>) -> PyResult<bool> {
        let pool = self.pool.get(py);
        let shared =
            pool.as_ref().and_then(|it| Some(it.flock.get(py).as_mut()?.try_share(self.number)));
        shared.unwrap_or(Ok(false)).map_err(|error| os_error(&error, &self.path))
    }

    /// Whether the path still leads to the file that was opened.
    fn check_path(&self, py: Python<'_>) -> bool {
        self.pool.get(py).as_ref().is_some_and(|shared| shared.check_path(py))
    }

    /// Names the task that would wait for itself if it asked for this file through another object.
    fn pass_to(&self, py: Python<'_>, task: Option<u64>) {
        let mut holds = self.holds(py);
        let ours = holds.entries.iter_mut().filter(|entry| entry.lock == self.number);
        ours.for_each(|entry| entry.owner.task = task);
    }

    /// Ends its holds, whoever took them, and lets go of the file. See [`HoldTable::end_all`].
    fn close(&self, py: Python<'_>, finished: Option<bool>) {
        let Some(shared) = self.pool.get(py).take() else { return };
        if let Some(flock) = shared.flock.get(py).as_mut() {
            flock.release(self.number);
        }
        self.holds(py).end_all(self.number, finished);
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

    #[inline(always)]
    pub fn future(&self, py: Python<'_>, mode: Mode, timeout: Duration) -> PyResult<LockFuture> {
        let shared = self.pool.get(py);
        let pool = &shared.as_ref().ok_or_else(|| self.refusal("the lock was closed"))?.pool;
        Ok(match mode {
            Mode::Exclusive => Box::pin(pool.try_lock_for_async(timeout)),
            Mode::Shared => Box::pin(pool.try_lock_shared_for_async(timeout)),
            Mode::Slot(slots) => Box::pin(pool.try_lock_slot_for_async(slots, timeout)),
        })
    }

    /// Records the hold that a future ended with, or raises `Timeout`.
    #[inline(always)]
    pub fn record(&self, py: Python<'_>, claim: Claim, result: LockResult) -> PyResult<Grant> {
        let timeout = || self.interpreter().timeout(py, &self.path);
        let guard = result.map_err(exception)?.ok_or_else(timeout)?;
        let Claim { owner, mode } = claim;
        let slot = if mode == Mode::Exclusive { None } else { guard.slot() };
        let grant = Grant { owner_died: guard.owner_died(), slot };
        let (plain_levels, async_levels) = if owner.task.is_none() { (1, 0) } else { (0, 1) };
        let entry = Entry { lock: self.number, owner, mode, guard, plain_levels, async_levels };
        self.holds(py).entries.push(entry);
        Ok(grant)
    }

    /// The table, and the hold in it that the caller's plain calls are under: the running task's if
    /// it has one that `fits`, or else the caller's own.
    #[inline(always)]
    pub fn current_hold<'a>(
        &'a self,
        py: Python<'a>,
        caller: &Owner,
        fits: fn(&Entry) -> bool,
    ) -> PyResult<(Borrowed<'a, HoldTable>, Option<usize>)> {
        let (mut holds, mut index) = (self.holds(py), None);
        if holds.has_task_in(caller.thread) {
            drop(holds);
            let task = Owner { task: self.interpreter().current_task(py)?, ..*caller };
            holds = self.holds(py);
            index = holds.find(self.number, &task).filter(|&index| fits(&holds.entries[index]));
        }
        let index = index.or_else(|| holds.find(self.number, caller));
        Ok((holds, index))
    }

    /// Leaves levels of the caller's plain hold. Without one it does nothing, as in filelock.
    #[inline(always)]
    pub fn release(
        &self,
        py: Python<'_>,
        caller: Owner,
        levels: usize,
        finished: bool,
    ) -> PyResult<()> {
        if let (mut holds, Some(index)) =
            self.current_hold(py, &caller, |it| it.plain_levels > 0)?
        {
            holds.leave(index, levels, finished);
        }
        Ok(())
    }

    /// The `__exit__` of a plain `with`, which releases for the owner that entered it.
    #[inline(always)]
    pub fn exit(&self, blocks: &OpenBlocks<()>, exception: &Bound<'_, PyAny>) -> PyResult<()> {
        let (py, caller) = (exception.py(), self.interpreter().caller_of_exit(exception.py()));
        let block = blocks.leave(py, caller).map_err(|problem| self.refusal(problem))?;
        self.release(py, block.map_or(caller, |(owner, ())| owner), 1, exception.is_none())
    }

    #[cold]
    pub fn refusal(&self, problem: &str) -> PyErr {
        PyRuntimeError::new_err(format!("{}: {problem}", self.path.display()))
    }
}

fn os_error(error: &io::Error, path: &Path) -> PyErr {
    PyOSError::new_err((
        error.raw_os_error(),
        error.kind().to_string(),
        path.as_os_str().to_owned(),
    ))
}

impl Drop for OpenLock {
    fn drop(&mut self) {
        Python::try_attach(|py| self.close(py, Some(false)));
    }
}
