//! The shared `flock(2)` with which a `FileLock`'s holder keeps filelock out, as a job does.
//!
//! Being shared, it keeps no two of our own holders apart: the registers do that.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use anonlock::fork_count;
use pyo3::prelude::*;

use crate::state_cell::StateCell;

/// By the fork count, and the number of the `OpenLock`.
static FLOCKS: StateCell<BTreeMap<(u64, u64), File>> = StateCell::new(BTreeMap::new());

/// Returns false if another has the exclusive `flock`. The caller must have stayed attached to the
/// interpreter since it opened `file`, so that no `os.fork()` has made a copy that is not listed.
pub fn try_share(py: Python<'_>, lock: u64, file: File) -> io::Result<bool> {
    match flock(&file, libc::LOCK_SH | libc::LOCK_NB) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(false),
        result => result?,
    }
    FLOCKS.get(py).insert((fork_count(), lock), file);
    Ok(true)
}

/// It unlocks before it closes, since a child that C code forked may still have a copy.
pub fn release(py: Python<'_>, lock: u64) {
    if let Some(file) = FLOCKS.get(py).remove(&(fork_count(), lock)) {
        let _ = flock(&file, libc::LOCK_UN);
    }
}

/// For a forked child, whose copies would keep filelock out after the parent was killed.
#[pyfunction]
pub fn close_inherited_flocks(py: Python<'_>) {
    FLOCKS.get(py).retain(|&(process, _), _| process == fork_count());
}

fn flock(file: &File, operation: libc::c_int) -> io::Result<()> {
    // SAFETY: it takes only numbers, and the descriptor is open.
    let result = unsafe { libc::flock(file.as_raw_fd(), operation) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
