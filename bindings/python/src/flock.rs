//! The shared `flock(2)` with which a `FileLock`'s holder keeps filelock out, as a job does.
//!
//! Being shared, it keeps no two of our own holders apart: the registers do that.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use anonlock::fork_count;

/// The users of one pool take it in turn. A forked child can neither take nor release it.
pub struct Flock {
    file: File,
    fork_count: u64,
    /// The number of the `OpenLock` that has it.
    holder: Option<u64>,
}

impl Flock {
    pub fn new(file: File) -> Self {
        Self { file, fork_count: fork_count(), holder: None }
    }

    /// Returns false if another has the exclusive `flock`.
    pub fn try_share(&mut self, lock: u64) -> io::Result<bool> {
        if self.holder.is_none() && self.call(libc::LOCK_SH | libc::LOCK_NB)? {
            self.holder = Some(lock);
        }
        Ok(self.holder == Some(lock))
    }

    pub fn release(&mut self, lock: u64) {
        if self.holder.take_if(|holder| *holder == lock).is_some() {
            let _ = self.call(libc::LOCK_UN);
        }
    }

    pub fn is_inherited(&self) -> bool {
        self.fork_count != fork_count()
    }

    fn call(&self, operation: libc::c_int) -> io::Result<bool> {
        if self.is_inherited() {
            return Ok(false);
        }
        // SAFETY: it takes only numbers, and the descriptor is open.
        if unsafe { libc::flock(self.file.as_raw_fd(), operation) } == 0 {
            return Ok(true);
        }
        let error = io::Error::last_os_error();
        if error.kind() == io::ErrorKind::WouldBlock { Ok(false) } else { Err(error) }
    }
}
