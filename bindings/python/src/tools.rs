//! Inspecting and pruning locks. `_tools.py` gives the results their classes.

use std::path::PathBuf;

use anonlock::{MemberInfo, Obstacle, Pruned, Snapshot};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyDict};

use crate::interpreter::{detach, exception};
use crate::wait::duration;

type Fields<'py> = PyResult<Bound<'py, PyDict>>;

macro_rules! fields {
    ($py:ident, { $($key:ident: $value:expr,)* }) => {
        [$((stringify!($key), $value.into_py_any($py)?)),*].into_py_dict($py)
    };
}

#[pyfunction]
pub fn inspect(py: Python<'_>, path: PathBuf) -> Fields<'_> {
    snapshot(py, detach(py, || anonlock::inspect(path)).map_err(exception)?)
}

#[pyfunction]
pub fn inspect_named<'py>(py: Python<'py>, name: &str) -> Fields<'py> {
    snapshot(py, detach(py, || anonlock::inspect_named(name)).map_err(exception)?)
}

/// It has the keys of `anonlock dump --json`.
fn snapshot(py: Python<'_>, snapshot: Snapshot) -> Fields<'_> {
    fields!(py, {
        format: snapshot.format,
        path: snapshot.path.as_os_str(),
        algorithm: snapshot.algorithm.to_string(),
        contenders: snapshot.contenders,
        data_bytes: snapshot.data_bytes,
        owner_died: snapshot.owner_died,
        registers: snapshot.registers,
        members: each(py, snapshot.members, member)?,
        obstacles: each(py, snapshot.obstacles, obstacle)?,
    })
}

#[pyfunction]
pub fn prune(
    py: Python<'_>,
    path: Option<PathBuf>,
    older_than: f64,
    dry_run: bool,
) -> PyResult<Vec<Bound<'_, PyDict>>> {
    let found = detach(py, || anonlock::prune(path.as_deref(), duration(older_than), dry_run));
    each(py, found.map_err(exception)?, pruned)
}

fn each<T>(
    py: Python<'_>,
    items: Vec<T>,
    convert: fn(Python<'_>, T) -> Fields<'_>,
) -> PyResult<Vec<Bound<'_, PyDict>>> {
    items.into_iter().map(|item| convert(py, item)).collect()
}

fn pruned(py: Python<'_>, (path, pruned): (PathBuf, Pruned)) -> Fields<'_> {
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
    fields!(py, { path: path.as_os_str(), outcome: outcome, error: error, })
}

fn obstacle(py: Python<'_>, obstacle: Obstacle) -> Fields<'_> {
    fields!(py, { kind: obstacle.kind.to_string(), pids: obstacle.pids, })
}

fn member(py: Python<'_>, member: MemberInfo) -> Fields<'_> {
    fields!(py, {
        id: member.id,
        pid: member.pid,
        state: member.state.to_string(),
        slot: member.slot,
        command: member.command,
        seconds: member.elapsed.map(|elapsed| elapsed.as_secs_f64()),
        carriers: member.carriers,
        stopped: member.stopped,
        permutation: member.permutation,
    })
}
