//! The native half of the Python package. `python/anonlock` has the rest.
//!
//! A `request` is one way to take an `opened` lock: a pool, with a table of the `holds` of this
//! process's threads and tasks. A `wait` polls the pool's future, and sleeps on one of the `bells`.

mod bells;
mod gil_cell;
mod holds;
mod opened;
mod request;
mod wait;

use pyo3::prelude::*;

#[pymodule(gil_used = true)]
mod _native {
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::{
        bells::Bell,
        opened::{Hold, Opened},
        request::Request,
        wait::Wait,
    };

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        crate::holds::count_forks()?;
        module.add("__version__", env!("CARGO_PKG_VERSION"))
    }
}
