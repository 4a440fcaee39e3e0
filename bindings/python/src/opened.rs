//! An open lock, and the entering and leaving of holds that need no wait.

use std::cell::RefMut;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::pin::Pin;
use std::task::Waker;
use std::time::Duration;

use anonlock::{ErrorKind, Lock, Options, Pool, PoolGuard};
use pyo3::exceptions::{PyOSError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;

use crate::gil_cell::GilCell;
use crate::holds::{Entry, Holds, Mode, Owner, Thread, Way};

pyo3::import_exception!(anonlock, Timeout);

pub type Outcome = anonlock::Result<Option<PoolGuard<Lock>>>;
pub type Attempt = Pin<Box<dyn Future<Output = Outcome> + Send>>;

/// What a `Lock` shares with its requests.
#[pyclass(frozen, module = "anonlock._native")]
pub struct Opened {
    pool: Pool<Lock>,
    holds: GilCell<Holds>,
    /// The attempts that sleep, by their thread and their wait's number.
    pub sleeping: GilCell<BTreeMap<(Thread, u64), (Attempt, Waker)>>,
}

/// Who asks for what.
#[derive(Clone, Copy)]
pub struct Wish {
    pub owner: Owner,
    pub mode: Mode,
    pub request: usize,
}

#[pymethods]
impl Opened {
    #[new]
    fn new(py: Python<'_>, place: PathBuf, named: bool, mode: Option<i64>) -> PyResult<Self> {
        let invalid = |problem: &str| PyValueError::new_err(format!("{place:?}: {problem}"));
        if OsStr::new(&place).as_bytes().contains(&0) {
            return Err(invalid("a path or name cannot contain NUL"));
        }
        let mut options = Options::new();
        if let Some(mode) = mode {
            options.mode(mode.try_into().map_err(|_| invalid("the mode must be from 600 to 777"))?);
        }
        let name = named.then(|| place.to_str().ok_or_else(|| invalid("a name must be UTF-8")));
        let name = name.transpose()?;
        let lock = py.detach(|| name.map_or_else(|| options.open(&place), |it| options.named(it)));
        let pool = Pool::new(lock.map_err(exception)?);
        Ok(Self { pool, holds: GilCell::default(), sleeping: GilCell::default() })
    }
}

impl Opened {
    pub fn path(&self) -> &OsStr {
        self.pool.path().as_os_str()
    }

    pub fn holds<'a>(&'a self, py: Python<'a>) -> RefMut<'a, Holds> {
        self.holds.get(py)
    }

    pub fn attempt(&self, mode: Mode, timeout: Duration) -> Attempt {
        match mode {
            Mode::Exclusive => Box::pin(self.pool.try_lock_for_async(timeout)),
            Mode::Shared => Box::pin(self.pool.try_lock_shared_for_async(timeout)),
            Mode::Slot(slots) => Box::pin(self.pool.try_lock_slot_for_async(slots, timeout)),
        }
    }

    /// The holds, and the one that plain calls are under: the running task's if it has one that
    /// `fits`, or else this thread's.
    #[inline]
    pub fn own<'a>(
        &'a self,
        py: Python<'a>,
        thread: Thread,
        fits: fn(&Entry) -> bool,
    ) -> PyResult<(RefMut<'a, Holds>, Option<usize>)> {
        let (mut holds, mut index) = (self.holds(py), None);
        if holds.has_task_in(thread) {
            drop(holds);
            let task = py.import("anonlock._tasks")?.call_method0("current")?.extract()?;
            holds = self.holds(py);
            index = holds.find(Owner { thread, task }).filter(|&index| fits(&holds.0[index]));
        }
        let index = index.or_else(|| holds.find(Owner { thread, task: None }));
        Ok((holds, index))
    }

    /// Leaves levels of a plain hold. Without one it does nothing, as in filelock.
    pub fn release(&self, py: Python<'_>, levels: usize, finished: bool) -> PyResult<()> {
        let fits = |entry: &Entry| entry.depth[Way::Plain as usize] > 0;
        if let (mut holds, Some(index)) = self.own(py, Thread::current(), fits)? {
            holds.leave(index, Way::Plain, levels, finished);
        }
        Ok(())
    }

    pub fn refusal(&self, problem: &str) -> PyErr {
        PyRuntimeError::new_err(format!("{}: {problem}", self.path().display()))
    }
}

fn exception(error: anonlock::Error) -> PyErr {
    match error.kind() {
        ErrorKind::InvalidOption | ErrorKind::Mismatch => PyValueError::new_err(error.to_string()),
        // Python picks the subclass by the number.
        _ => PyOSError::new_err((error.errno(), error.to_string())),
    }
}

/// What a holder is told. That of `acquire()` can start a `with`, which then releases it.
#[pyclass(frozen, module = "anonlock")]
pub struct Hold {
    opened: Py<Opened>,
    /// Whether the last exclusive holder never finished, so that its work may need repair.
    #[pyo3(get)]
    owner_died: bool,
    /// The number, from 0, of a hold from `Lock.slot()`.
    #[pyo3(get)]
    slot: Option<usize>,
}

impl Hold {
    /// Records how an attempt ended.
    #[inline]
    pub fn begin(opened: &Bound<'_, Opened>, wish: Wish, outcome: Outcome) -> PyResult<Self> {
        let timeout = || Timeout::new_err(opened.get().path().to_owned());
        let guard = outcome.map_err(exception)?.ok_or_else(timeout)?;
        let (owner_died, slot) = (guard.owner_died(), guard.slot());
        let Wish { owner, mode, request } = wish;
        let (depth, requests) =
            if owner.task.is_none() { ([1, 0], Vec::new()) } else { ([0, 1], vec![request]) };
        opened.get().holds(opened.py()).0.push(Entry { owner, mode, requests, guard, depth });
        Ok(Self { opened: opened.clone().unbind(), owner_died, slot })
    }

    /// Whether it tells nothing, as most do.
    pub fn is_usual(&self) -> bool {
        !self.owner_died && self.slot.is_none()
    }

    /// Goes one level further into a hold.
    pub fn deepen(
        opened: &Bound<'_, Opened>,
        entry: &mut Entry,
        mode: Mode,
        way: Way,
    ) -> PyResult<Self> {
        let problem = "a shared hold or a slot cannot be turned into this one; release it first";
        let slot = entry.cover(mode).ok_or_else(|| opened.get().refusal(problem))?;
        entry.depth[way as usize] += 1;
        Ok(Self { opened: opened.clone().unbind(), owner_died: entry.guard.owner_died(), slot })
    }
}

#[pymethods]
impl Hold {
    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (kind, _error, _traceback, /))]
    fn __exit__(
        &self,
        kind: &Bound<'_, PyAny>,
        _error: &Bound<'_, PyAny>,
        _traceback: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        self.opened.get().release(kind.py(), 1, kind.is_none())
    }

    fn __repr__(&self) -> String {
        let owner_died = if self.owner_died { "True" } else { "False" };
        let slot = self.slot.map_or("None".into(), |slot| slot.to_string());
        format!("<anonlock.Hold owner_died={owner_died} slot={slot}>")
    }
}
