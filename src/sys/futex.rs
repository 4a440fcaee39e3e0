//! Sleeping on a shared word.

use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use rustix::thread::futex::{self, Flags, Timespec};

/// A futex is 32 bits wide: the low half of the word.
fn low_half(word: &AtomicU64) -> &AtomicU32 {
    let index = usize::from(cfg!(target_endian = "big"));
    // SAFETY: the half lies within the word, and only the kernel reads it at this width.
    unsafe { AtomicU32::from_ptr(word.as_ptr().cast::<u32>().add(index)) }
}

/// Sleeps while `word` holds `expected`, until a wake, a signal or the timeout.
pub fn wait(word: &AtomicU64, expected: u64, timeout: Duration) {
    let timeout = Timespec::try_from(timeout).ok();
    let _ = futex::wait(low_half(word), Flags::empty(), expected as u32, timeout.as_ref());
}

/// Wakes up to `count` of those that sleep on `word`, and says whether there was one.
pub fn wake(word: &AtomicU64, count: i32) -> bool {
    futex::wake(low_half(word), Flags::empty(), count as u32).is_ok_and(|woken| woken > 0)
}

/// Whether reading the word at that address would fault. The kernel tries it, so no signal comes.
pub fn would_fault(address: usize) -> bool {
    let no_time = *nix::sys::time::TimeSpec::new(0, 0).as_ref();
    let operation = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: the kernel checks the address, and only reads.
    let result =
        unsafe { libc::syscall(libc::SYS_futex, address, operation, 0, &raw const no_time) };
    nix::Error::result(result) == Err(nix::Error::EFAULT)
}
