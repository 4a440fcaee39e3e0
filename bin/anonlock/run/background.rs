//! `--background`: a child goes on as the job's wrapper, and the process that the caller waits for
//! exits once the command has started.

use std::os::fd::OwnedFd;

use nix::fcntl::OFlag;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork, pipe2, read, write};

use crate::acquire::signals::Signals;
use crate::signals::die_of;

const STARTED: [u8; 1] = [0];

/// The way to tell the caller's process that the command has started.
pub struct Detached(OwnedFd);

/// Returns only in the child. If that ends before the command has started, the parent ends likewise.
pub fn detach(signals: &Signals) -> nix::Result<Detached> {
    let (reader, writer) = pipe2(OFlag::O_CLOEXEC)?;
    // SAFETY: any other thread of ours is blocked in a system call, and holds no lock of Rust's.
    let ForkResult::Parent { child } = unsafe { fork() }? else { return Ok(Detached(writer)) };
    drop(writer);
    signals.unblock();
    let mut message: [u8; 1] = [1];
    let _ = read(reader, &mut message);
    match (message != STARTED).then(|| waitpid(child, None)).transpose()? {
        Some(WaitStatus::Signaled(_, signal, _)) => die_of(signal),
        Some(WaitStatus::Exited(_, status)) => std::process::exit(status),
        _ => std::process::exit(0),
    }
}

impl Detached {
    pub fn report_start(self) {
        let _ = write(self.0, &STARTED);
    }
}
