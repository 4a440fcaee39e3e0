//! The object that `acquire()` returns, and that `with lock as hold` binds.

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::hold_table::{Claim, Form, Grant};
use crate::open_lock::OpenLock;

/// What a holder is told. That of `acquire()` can start a `with`, which then releases it.
#[pyclass(frozen, module = "anonlock")]
pub struct Hold {
    lock: Py<OpenLock>,
    pub claim: Claim,
    pub grant: Grant,
}

impl Hold {
    pub fn new(lock: &Bound<'_, OpenLock>, claim: Claim, grant: Grant) -> Self {
        Self { lock: lock.clone().unbind(), claim, grant }
    }
}

#[pymethods]
impl Hold {
    /// Whether the last exclusive holder never finished, so that its work may need repair.
    #[getter]
    fn owner_died(&self) -> bool {
        self.grant.owner_died
    }

    /// The number, from 0, of a hold from `Lock.slot()`.
    #[getter]
    fn slot(&self) -> Option<u16> {
        self.grant.slot
    }

    /// The block takes over the release. A slot becomes the thread's that enters it.
    fn __enter__(this: Bound<'_, Self>) -> PyResult<Bound<'_, Self>> {
        let (py, Self { lock, claim, .. }) = (this.py(), this.get());
        let caller = lock.get().interpreter().caller(py, None);
        let mut holds = lock.get().holds(py);
        let level = holds.find(claim.number).map(|index| &mut holds.levels[index]);
        let problem = "this hold has ended, or is a block's already; call acquire() again";
        let level = level.filter(|it| it.claim.form == Form::Call);
        let level = level.ok_or_else(|| lock.get().refusal(problem))?;
        level.claim.form = Form::With;
        if claim.is_slot() && level.guard.is_some() {
            level.claim.owner = caller;
        }
        drop(holds);
        Ok(this)
    }

    #[pyo3(signature = (kind, /, *_rest))]
    fn __exit__(&self, kind: &Bound<'_, PyAny>, _rest: &Bound<'_, PyTuple>) {
        self.lock.get().holds(kind.py()).exit(&self.claim, kind.is_none());
    }

    /// `await lock.acquire()` is a mistake, which shows only after `acquire()` has taken the lock.
    /// This gives it back, and leaves `owner_died` as it was.
    fn __await__(&self, py: Python<'_>) -> PyResult<()> {
        let is_unentered = |it: &Claim| (it.number, it.form) == (self.claim.number, Form::Call);
        self.lock.get().holds(py).end_all(is_unentered, None);
        Err(PyTypeError::new_err(
            "Lock.acquire() blocks, and cannot be awaited; use `async with lock`, or AsyncFileLock",
        ))
    }

    /// `async with lock.acquire()` is the same mistake.
    fn __aenter__(&self, py: Python<'_>) -> PyResult<()> {
        self.__await__(py)
    }

    /// Never called, but without it Python would not call `__aenter__`.
    #[pyo3(signature = (*_args))]
    fn __aexit__(&self, _args: &Bound<'_, PyTuple>) {}

    fn __repr__(&self) -> String {
        let owner_died = if self.grant.owner_died { "True" } else { "False" };
        let slot = self.grant.slot.map_or("None".into(), |slot| slot.to_string());
        format!("<anonlock.Hold owner_died={owner_died} slot={slot}>")
    }
}
