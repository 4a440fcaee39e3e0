//! The `with` block of a `FileLock`.
//!
//! A signal's handler can raise an exception between any two steps of Python code, even before the
//! first line of an `__exit__`. So native code calls that code, and undoes the block if it fails.

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};

use crate::interpreter::{Interpreter, call};
use crate::owner::OpenBlocks;

/// A base class of `FileLock`, which has the methods that are called here.
#[pyclass(frozen, subclass, module = "anonlock._native")]
pub struct FileBlock(OpenBlocks<Py<PyAny>>);

#[pymethods]
impl FileBlock {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs))]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self(OpenBlocks::new())
    }

    fn __enter__(this: Bound<'_, Self>) -> PyResult<Bound<'_, Self>> {
        let py = this.py();
        let caller = interpreter(&this)?.get().caller(py, None);
        let start = call(&this.getattr(intern!(py, "_block_start"))?, ())?;
        if let Err(error) = call(&this.getattr(intern!(py, "acquire"))?, ()) {
            call(&this.getattr("_undo_block")?, (start, None::<bool>))?;
            return Err(error);
        }
        this.get().0.enter(py, caller, None, start.unbind());
        Ok(this)
    }

    #[pyo3(signature = (kind, /, *_rest))]
    fn __exit__(
        this: &Bound<'_, Self>,
        kind: &Bound<'_, PyAny>,
        _rest: &Bound<'_, PyTuple>,
    ) -> PyResult<()> {
        let py = this.py();
        let caller = interpreter(this)?.get().caller(py, None);
        let start = this.get().0.leave(py, caller, None, false).ok().flatten();
        call(&this.getattr(intern!(py, "_leave_block"))?, (&start, kind)).map(drop).or_else(
            |error| {
                call(&this.getattr("_undo_block")?, (&start, false))?;
                Err(error)
            },
        )
    }
}

fn interpreter<'py>(block: &Bound<'py, FileBlock>) -> PyResult<Bound<'py, Interpreter>> {
    Ok(block.getattr(intern!(block.py(), "_INTERPRETER"))?.cast_into()?)
}
