//! Byte-range locks that belong to an open file description (`F_OFD_SETLK`). None of them blocks.
//!
//! Each call costs time in proportion to the number of locks on the inode.

use std::fs::File;
use std::io;
use std::ops::Range;

use nix::errno::Errno;
use nix::fcntl::{F_OFD_GETLK, F_OFD_SETLK, fcntl};

/// Every byte that can be locked, whether or not the file is that long.
pub const EVERYTHING: Range<i64> = 0..i64::MAX;

fn request(kind: libc::c_int, range: Range<i64>) -> libc::flock {
    // SAFETY: `flock` is plain integers, and some targets have fields beyond the standard ones.
    let mut request: libc::flock = unsafe { std::mem::zeroed() };
    request.l_type = kind as libc::c_short;
    request.l_start = range.start;
    request.l_len = range.end - range.start;
    request
}

fn set(file: &File, kind: libc::c_int, range: Range<i64>) -> io::Result<bool> {
    match fcntl(file, F_OFD_SETLK(&request(kind, range))) {
        Ok(_) => Ok(true),
        Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
        Err(errno) => Err(errno.into()),
    }
}

/// Takes a write lock, unless another description holds part of the range.
pub fn take(file: &File, range: Range<i64>) -> io::Result<bool> {
    set(file, libc::F_WRLCK, range)
}

/// Takes a read lock. It works on a directory, too.
pub fn share(file: &File, range: Range<i64>) -> io::Result<bool> {
    set(file, libc::F_RDLCK, range)
}

/// Unlocks the range. Only cutting a hole in a lock can fail, and no caller does that.
pub fn release(file: &File, range: Range<i64>) {
    if !range.is_empty() {
        let _ = set(file, libc::F_UNLCK, range);
    }
}

/// The length of some lock that another description holds in the range. Needs only read access.
pub fn find(file: &File, range: Range<i64>) -> io::Result<Option<i64>> {
    if range.is_empty() {
        return Ok(None);
    }
    let mut found = request(libc::F_WRLCK, range);
    fcntl(file, F_OFD_GETLK(&mut found))?;
    let length = if found.l_len == 0 { i64::MAX } else { found.l_len };
    Ok((found.l_type != libc::F_UNLCK as libc::c_short).then_some(length))
}
