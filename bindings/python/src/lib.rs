//! The native half of the Python package. `python/anonlock` has the rest.
//!
//! A `request` is one way to take an `open_lock`. That has a `shared_pool`, and a `hold_table` of this
//! process's holds by their `owner`. A `wait` polls the pool's future, and `wake` tells it when. The
//! `interpreter` supplies what only Python knows. `file_block` serves only `FileLock`.

#[cfg(panic = "abort")]
compile_error!("a panic must not abort Python: use pip, or `--profile bindings`");

mod file_block;
mod hold;
mod hold_table;
mod interpreter;
mod open_lock;
mod owner;
mod request;
mod shared_pool;
mod state_cell;
mod tools;
mod wait;
mod wake;

use pyo3::prelude::*;

#[pymodule(gil_used = false)]
mod _native {
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::{
        file_block::FileBlock,
        hold::Hold,
        interpreter::Interpreter,
        open_lock::OpenLock,
        request::Request,
        tools::{inspect, inspect_named, prune},
        wait::Wait,
        wake::{Notifier, Parker, Waker},
    };

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        // It only notes that Python runs. Otherwise PyO3 first checks that when it reports a bad
        // argument, and panics if that is during the interpreter's exit.
        Python::initialize();
        module.add("__version__", env!("CARGO_PKG_VERSION"))?;
        // The module is private, so its stub need not list the names a second time.
        module.delattr("__all__")
    }
}
