//! Inspecting and pruning locks. `_tools.py` gives the results their classes.

use std::ffi::OsString;
use std::path::PathBuf;

use anonlock::{Pruned, Snapshot};
use nix::unistd::User;
use pyo3::prelude::*;

use crate::interpreter::{detach, exception};
use crate::wait::duration;

/// The lock's path, which need not be UTF-8, and the output of `anonlock dump --json`.
fn dump(snapshot: Snapshot) -> (OsString, String) {
    let name =
        |uid: u32| User::from_uid(uid.into()).ok().flatten().map_or(uid.to_string(), |it| it.name);
    (snapshot.path.clone().into(), snapshot.into_json(name).to_string())
}

#[pyfunction]
pub fn inspect(py: Python<'_>, path: PathBuf) -> PyResult<(OsString, String)> {
    detach(py, || anonlock::inspect(path).map(dump)).map_err(exception)
}

#[pyfunction]
pub fn inspect_named(py: Python<'_>, name: &str) -> PyResult<(OsString, String)> {
    detach(py, || anonlock::inspect_named(name).map(dump)).map_err(exception)
}

/// Each file's path, outcome and error.
#[pyfunction]
pub fn prune(
    py: Python<'_>,
    path: Option<PathBuf>,
    older_than: f64,
    dry_run: bool,
) -> PyResult<Vec<(OsString, &'static str, Option<PyErr>)>> {
    let found = detach(py, || anonlock::prune(path.as_deref(), duration(older_than), dry_run));
    Ok(found.map_err(exception)?.into_iter().map(outcome).collect())
}

fn outcome((path, pruned): (PathBuf, Pruned)) -> (OsString, &'static str, Option<PyErr>) {
    let (outcome, error) = match pruned {
        Pruned::Removed => ("removed", None),
        Pruned::InUse => ("in_use", None),
        Pruned::OwnerDied => ("owner_died", None),
        Pruned::HasValue => ("has_value", None),
        Pruned::HardLinked => ("hard_linked", None),
        Pruned::TooRecent => ("too_recent", None),
        Pruned::HasOtherData => ("has_other_data", None),
        Pruned::NotALock => ("not_a_lock", None),
        Pruned::Failed(error) => ("failed", Some(exception(error))),
        _ => ("kept", None),
    };
    (path.into(), outcome, error)
}
