//! anonlock for C. `make header` turns these functions and their comments into `anonlock.h`.
//!
//! A pointer argument is NULL or valid, as the header describes. Those that can be are declared as
//! references, which have the same representation.

#![allow(clippy::missing_safety_doc, reason = "the comments are the header's, for C programmers")]

/// cbindgen:ignore
mod failure;
mod handle;
mod phase;

use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::ptr::null_mut;
use std::time::Duration;

use anonlock::{Lock, NoCancellation, Options};

use failure::{Failure, Result, boundary};
use handle::{AnyLock, Handle, Mode};

const FOR_EVER: Option<Duration> = Some(Duration::MAX);

/// Opens the lock at `path`. A missing or empty file is made into a new lock. On failure, `*lock`
/// is NULL, and the result is the system's own, such as ENOENT or EACCES, or one of these:
///
///   EINVAL   the file is not a lock
///   EBADMSG  it has been damaged
///   ENOTSUP  a later version wrote it, or it is on a network file system
///   EAGAIN   it was deleted, replaced or overwritten while others use it
///   ENOLCK   16,384 handles are open on it
#[unsafe(no_mangle)]
pub unsafe extern "C" fn anonlock_open(path: *const c_char, lock: *mut *mut Handle) -> c_int {
    // SAFETY: the caller's pointers are NULL or valid.
    unsafe { open(path, lock, |path| Ok(AnyLock::Plain(Lock::open(path)?))) }
}

/// Opens the lock of `anonlock run --name NAME`, which only this user can open.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn anonlock_named(name: *const c_char, lock: *mut *mut Handle) -> c_int {
    // SAFETY: as above.
    unsafe { open(name, lock, |name| Ok(AnyLock::Plain(Lock::named(utf8(name)?)?))) }
}

/// Opens a lock with a value in its file, which starts as zeros. `size` is at most 1 GiB, and
/// `align` is a power of two up to 4,096. A file made for another size or alignment gives EINVAL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn anonlock_open_data(
    path: *const c_char,
    size: usize,
    align: usize,
    lock: *mut *mut Handle,
) -> c_int {
    let opener =
        |path: &OsStr| Ok(AnyLock::Data(Options::new().align(align).open_slice(path, size)?));
    // SAFETY: as above.
    unsafe { open(path, lock, opener) }
}

/// anonlock_open_data() for a named lock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn anonlock_named_data(
    name: *const c_char,
    size: usize,
    align: usize,
    lock: *mut *mut Handle,
) -> c_int {
    let opener = |name: &OsStr| {
        Ok(AnyLock::Data(Options::new().align(align).named_slice(utf8(name)?, size)?))
    };
    // SAFETY: as above.
    unsafe { open(name, lock, opener) }
}

/// Frees the handle. A hold that it still has ends as with anonlock_abandon(). NULL is fine.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn anonlock_close(lock: *mut Handle) -> c_int {
    let _no_cancellation = NoCancellation::begin();
    // SAFETY: it is NULL or came from `open`, and the caller does not use it again.
    boundary(|| unsafe {
        if let Some(handle) = lock.as_ref() {
            handle.prepare_to_close()?;
            drop(Box::from_raw(lock));
        }
        Ok(())
    })
}

/// Waits until this handle is the only holder. These results are those of every lock call:
///
///   0           you hold the lock
///   EOWNERDEAD  you hold it, and the last exclusive holder never finished. Every holder is told,
///               until an exclusive one calls anonlock_unlock()
///   EDEADLK     this handle already holds it, or waits for it
///   EAGAIN      the file was truncated or overwritten; the next call attaches anew
///
/// A call that has to attach anew, as after a fork, can also fail like anonlock_open().
#[unsafe(no_mangle)]
pub extern "C" fn anonlock_lock(lock: Option<&Handle>) -> c_int {
    take(lock, Mode::Exclusive, FOR_EVER)
}

/// Gives EBUSY if a live holder has the lock, or it is a waiter's turn.
#[unsafe(no_mangle)]
pub extern "C" fn anonlock_trylock(lock: Option<&Handle>) -> c_int {
    take(lock, Mode::Exclusive, None)
}

/// Gives ETIMEDOUT after that many nanoseconds from now.
#[unsafe(no_mangle)]
pub extern "C" fn anonlock_timedlock(lock: Option<&Handle>, nanoseconds: u64) -> c_int {
    take(lock, Mode::Exclusive, Some(Duration::from_nanos(nanoseconds)))
}

/// Waits for a hold that other readers may have too. It does not overtake a waiting writer.
#[unsafe(no_mangle)]
pub extern "C" fn anonlock_lock_shared(lock: Option<&Handle>) -> c_int {
    take(lock, Mode::Shared, FOR_EVER)
}

/// anonlock_trylock() for a reader.
#[unsafe(no_mangle)]
pub extern "C" fn anonlock_trylock_shared(lock: Option<&Handle>) -> c_int {
    take(lock, Mode::Shared, None)
}

/// anonlock_timedlock() for a reader.
#[unsafe(no_mangle)]
pub extern "C" fn anonlock_timedlock_shared(lock: Option<&Handle>, nanoseconds: u64) -> c_int {
    take(lock, Mode::Shared, Some(Duration::from_nanos(nanoseconds)))
}

/// Waits until fewer than `slots` share the lock, and takes the lowest free number, which
/// anonlock_slot() gives. `slots` is from 1 to 16,384. A handle with data gives EINVAL.
#[unsafe(no_mangle)]
pub extern "C" fn anonlock_lock_slot(lock: Option<&Handle>, slots: usize) -> c_int {
    take(lock, Mode::Slot(slots), FOR_EVER)
}

/// anonlock_trylock() for a slot.
#[unsafe(no_mangle)]
pub extern "C" fn anonlock_trylock_slot(lock: Option<&Handle>, slots: usize) -> c_int {
    take(lock, Mode::Slot(slots), None)
}

/// anonlock_timedlock() for a slot.
#[unsafe(no_mangle)]
pub extern "C" fn anonlock_timedlock_slot(
    lock: Option<&Handle>,
    slots: usize,
    nanoseconds: u64,
) -> c_int {
    take(lock, Mode::Slot(slots), Some(Duration::from_nanos(nanoseconds)))
}

/// Ends a hold of any kind, with its work finished. Without a hold, it gives EPERM.
#[unsafe(no_mangle)]
pub extern "C" fn anonlock_unlock(lock: Option<&Handle>) -> c_int {
    boundary(|| present(lock)?.unlock(true))
}

/// Like anonlock_unlock(), but after an exclusive hold the next holder gets EOWNERDEAD.
#[unsafe(no_mangle)]
pub extern "C" fn anonlock_abandon(lock: Option<&Handle>) -> c_int {
    boundary(|| present(lock)?.unlock(false))
}

/// The value, until this hold ends: ask again in each hold. A reader must not write to it.
/// NULL without a hold, or if the handle was opened without data.
#[unsafe(no_mangle)]
pub extern "C" fn anonlock_data(lock: Option<&Handle>) -> *mut c_void {
    lock.map_or(null_mut(), Handle::data)
}

/// The number of the slot that this handle holds, from 0, or else -1.
#[unsafe(no_mangle)]
pub extern "C" fn anonlock_slot(lock: Option<&Handle>) -> c_int {
    lock.map_or(-1, Handle::slot)
}

/// The path, cause and remedy for this thread's last result other than 0, or else "". Do not free
/// it. It lasts until the thread's next such result.
#[unsafe(no_mangle)]
pub extern "C" fn anonlock_error() -> *const c_char {
    failure::last_message()
}

/// `text` is NULL or a C string, and `lock` is NULL or can be written.
unsafe fn open(
    text: *const c_char,
    lock: *mut *mut Handle,
    opener: impl FnOnce(&OsStr) -> Result<AnyLock>,
) -> c_int {
    let _no_cancellation = NoCancellation::begin();
    // SAFETY: each pointer is used only if it is not NULL.
    boundary(|| unsafe {
        if lock.is_null() {
            return Err(Failure::null("the place for the handle"));
        }
        lock.write(null_mut());
        if text.is_null() {
            return Err(Failure::null("the path or name"));
        }
        let opened = opener(OsStr::from_bytes(CStr::from_ptr(text).to_bytes()))?;
        lock.write(Box::into_raw(Handle::new(opened)));
        Ok(())
    })
}

fn utf8(name: &OsStr) -> Result<&str> {
    name.to_str().ok_or_else(|| {
        Failure::new(libc::EINVAL, format_args!("{name:?}: a lock's name must be UTF-8"))
    })
}

fn present(lock: Option<&Handle>) -> Result<&Handle> {
    lock.ok_or_else(|| Failure::null("the handle"))
}

#[inline(always)]
fn take(lock: Option<&Handle>, mode: Mode, timeout: Option<Duration>) -> c_int {
    boundary(|| present(lock)?.lock(mode, timeout))
}
