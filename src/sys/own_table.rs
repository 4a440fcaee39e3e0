//! Threads that have a table of descriptors to themselves.
//!
//! A classic `fcntl` lock belongs to a table, and to close any descriptor of the file in that table
//! drops it. So such a thread can open and close a file that the program has locked, as SQLite does.

use std::cell::Cell;
use std::io;
use std::os::fd::RawFd;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc;

use super::{listed_locks, thread};

thread_local! {
    static HAS_OWN_TABLE: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread's descriptors are apart from the program's, and so from any forked child's.
pub fn is_this_threads() -> bool {
    HAS_OWN_TABLE.get()
}

/// Runs `work` in such a thread, and waits for it. `work` must close every file that it opens.
///
/// A limit or a sandbox may refuse the thread. That is an error only if the program has a lock to lose.
pub fn run<T: Send + 'static>(work: impl FnOnce() -> T + Clone + Send + 'static) -> io::Result<T> {
    let ((sender, receiver), copy) = (mpsc::channel(), work.clone());
    let started = thread::spawn(move || {
        let done = keep_only(libc::STDERR_FILENO).map(|()| catch_unwind(AssertUnwindSafe(copy)));
        let _ = sender.send(done);
    });
    let has_classic_lock = || {
        listed_locks::of_process(std::process::id())
            .is_ok_and(|all| all.iter().any(|it| it.classic))
    };
    match started.and_then(|()| receiver.recv().map_err(io::Error::other)?) {
        Ok(done) => Ok(done.unwrap_or_else(|panic| resume_unwind(panic))),
        Err(error) if has_classic_lock() => Err(error),
        Err(_) => Ok(work()),
    }
}

/// Gives this thread a table of its own, with one descriptor in it.
pub fn keep_only(descriptor: RawFd) -> io::Result<()> {
    HAS_OWN_TABLE.set(true);
    let close = |first: RawFd, last: RawFd, flags: libc::c_uint| {
        // SAFETY: the first call leaves the shared table, so only our own copies are closed.
        nix::Error::result(unsafe { libc::syscall(libc::SYS_close_range, first, last, flags) })
    };
    if close(descriptor + 1, RawFd::MAX, libc::CLOSE_RANGE_UNSHARE).is_ok() {
        return Ok(close(0, descriptor - 1, 0).map(drop)?);
    }
    // Before Linux 5.9 there is no such call.
    // SAFETY: once the table is ours, only our own copies are closed.
    unsafe {
        nix::Error::result(libc::unshare(libc::CLONE_FILES))?;
        let number = |entry: std::fs::DirEntry| entry.file_name().to_str()?.parse().ok();
        let open: Vec<RawFd> =
            std::fs::read_dir("/proc/thread-self/fd")?.flatten().filter_map(number).collect();
        open.into_iter()
            .filter(|&other| other != descriptor)
            .for_each(|other| _ = libc::close(other));
    }
    Ok(())
}
