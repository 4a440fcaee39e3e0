//! Letting go of inherited descriptors, in a process that outlives its caller.

use std::collections::HashSet;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

use anonlock::cli::process::numbers_in;

/// The process must use no other descriptor afterwards, and end without dropping their owners.
pub fn close_descriptors_but<'a>(kept: impl Iterator<Item = BorrowedFd<'a>>) {
    let kept: HashSet<RawFd> = kept.map(|descriptor| descriptor.as_raw_fd()).collect();
    let open = numbers_in("/proc/self/fd").unwrap_or_else(|_| (0..1024).collect());
    for descriptor in open.into_iter().map(|it| it as RawFd).filter(|it| !kept.contains(it)) {
        // SAFETY: the caller has promised not to use it.
        unsafe { libc::close(descriptor) };
    }
}
