//! The object that `acquire()` returns, and that `with lock as hold` binds.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::hold_table::Grant;
use crate::open_lock::OpenLock;
use crate::owner::OpenBlocks;

/// What a holder is told. That of `acquire()` can start a `with`, which then releases it.
#[pyclass(frozen, module = "anonlock")]
pub struct Hold {
    lock: Py<OpenLock>,
    pub grant: Grant,
    /// Whether it came from `acquire()`, and no `with` has taken over its release.
    unentered: AtomicBool,
    blocks: OpenBlocks<()>,
}

impl Hold {
    pub fn new(lock: &Bound<'_, OpenLock>, grant: Grant, from_acquire: bool) -> Self {
        let (lock, blocks) = (lock.clone().unbind(), OpenBlocks::new());
        Self { lock, grant, unentered: from_acquire.into(), blocks }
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
    fn slot(&self) -> Option<usize> {
        self.grant.slot
    }

    fn __enter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        let (py, hold) = (this.py(), this.get());
        hold.unentered.store(false, Relaxed);
        hold.blocks.enter(py, hold.lock.get().interpreter().caller(py, None), ());
        this
    }

    #[pyo3(signature = (kind, _error, _trace, /))]
    fn __exit__(
        &self,
        kind: &Bound<'_, PyAny>,
        _error: &Bound<'_, PyAny>,
        _trace: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        self.lock.get().exit(&self.blocks, kind)
    }

    /// `await lock.acquire()` is a mistake, which shows only after `acquire()` has taken the lock.
    /// This gives it back, and leaves `owner_died` as it was.
    fn __await__(&self, py: Python<'_>) -> PyResult<()> {
        let lock = self.lock.get();
        if self.unentered.swap(false, Relaxed) {
            lock.release(py, lock.interpreter().caller(py, None), 1, !self.grant.owner_died)?;
        }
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
