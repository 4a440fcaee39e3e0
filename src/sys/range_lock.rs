//! The kernel's file locks: byte ranges that belong to an open file description (`F_OFD_SETLK`), and
//! also `flock(2)` and leases.
//!
//! Each call costs time in proportion to the number of locks on the inode.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;
use nix::fcntl::{F_OFD_GETLK, F_OFD_SETLK, F_SETLK, fcntl};
pub use rustix::fs::FlockOperation;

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

/// Linux says `EAGAIN` for a conflict. `EACCES` is a security policy's refusal.
fn granted(result: nix::Result<libc::c_int>) -> io::Result<bool> {
    match result {
        Ok(_) => Ok(true),
        Err(Errno::EAGAIN) => Ok(false),
        Err(errno) => Err(explain(errno)),
    }
}

/// Our ranges are valid, so `EINVAL` means that the kernel does not know the command.
fn explain(errno: Errno) -> io::Error {
    let message = "this kernel or sandbox has no open file description locks (fcntl F_OFD_SETLK, in Linux since 3.15), which show who is alive; run on one that has them";
    match errno {
        Errno::EINVAL | Errno::ENOSYS => io::Error::new(io::ErrorKind::Unsupported, message),
        errno => errno.into(),
    }
}

fn set(file: &File, kind: libc::c_int, range: Range<i64>) -> io::Result<bool> {
    granted(fcntl(file, F_OFD_SETLK(&request(kind, range))))
}

/// Takes or releases a lock that belongs to the caller's table of descriptors instead.
pub fn set_classic(file: BorrowedFd, kind: libc::c_int, range: Range<i64>) -> io::Result<bool> {
    granted(fcntl(file, F_SETLK(&request(kind, range))))
}

/// Takes a write lock, unless another description holds part of the range.
pub fn take(file: &File, range: Range<i64>) -> io::Result<bool> {
    set(file, libc::F_WRLCK, range)
}

/// Like [`share`], but waits until it can, or until a signal comes.
#[cfg(feature = "cli")]
pub fn share_when_free(file: &File, range: Range<i64>) -> io::Result<bool> {
    match fcntl(file, nix::fcntl::F_OFD_SETLKW(&request(libc::F_RDLCK, range))) {
        Err(Errno::EINTR) => Ok(false),
        result => granted(result),
    }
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

/// `flock(2)`, which locks the whole file and does not conflict with byte-range locks.
pub fn flock(file: &File, operation: FlockOperation) -> io::Result<()> {
    Ok(rustix::fs::flock(file, operation)?)
}

/// Whether another description has an exclusive `flock(2)`. No call asks that, and `/proc/locks`
/// hides other PID namespaces, so `file` takes a shared one for an instant. It must have none.
pub fn is_flocked_exclusively(file: &File) -> bool {
    let shared = flock(file, FlockOperation::NonBlockingLockShared);
    let _ = flock(file, FlockOperation::Unlock);
    shared.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
}

/// The length of some lock that another description holds in the range. Needs only read access.
pub fn find(file: &File, range: Range<i64>) -> io::Result<Option<i64>> {
    Ok(locate(file, range)?.map(|lock| lock.end - lock.start))
}

/// Like [`find`], but gives the whole of that lock.
pub fn locate(file: &File, range: Range<i64>) -> io::Result<Option<Range<i64>>> {
    if range.is_empty() {
        return Ok(None);
    }
    let mut found = request(libc::F_WRLCK, range);
    fcntl(file, F_OFD_GETLK(&mut found)).map_err(explain)?;
    let end = if found.l_len == 0 { i64::MAX } else { found.l_start.saturating_add(found.l_len) };
    Ok((found.l_type != libc::F_UNLCK as libc::c_short).then_some(found.l_start..end))
}

/// The locks of one byte on this inode number, from the kernel's list of all locks. It is slow, but
/// [`locate`] cannot see past a read lock that covers them.
pub fn listed_bytes(file: &File) -> Vec<i64> {
    let inode = format!(":{}", file.metadata().map_or(0, |metadata| metadata.ino()));
    all_locks(|place, first, last| first == last && place.ends_with(&inode))
}

/// Whether any file has a lock that lies within `range`.
pub fn is_listed(range: &Range<i64>) -> bool {
    !all_locks(|_, first, last| range.contains(&first) && range.contains(&last)).is_empty()
}

/// The first byte of each lock that is `wanted`, given its file as text and its first and last byte.
fn all_locks(wanted: impl Fn(&str, i64, i64) -> bool) -> Vec<i64> {
    let mut list = String::new();
    // The tries are few, since the line of a deeply nested waiter can be longer than a step.
    let _ = (0..8).any(|_| read_list(&mut list));
    let first_byte = |line: &str| {
        let mut fields = line.split_whitespace().rev();
        let (last, first) = (fields.next()?.parse().ok()?, fields.next()?.parse().ok()?);
        wanted(fields.next()?, first, last).then_some(first)
    };
    list.lines().filter_map(first_byte).collect()
}

/// Adds `/proc/locks` to `list`, with most lines twice. Returns false if one may be missing.
///
/// One read gives at most a page, and lines are skipped if earlier locks end before the next. So two
/// readers take turns, half a step apart, and each step must have a lock in common with the last.
fn read_list(list: &mut String) -> bool {
    const STEP: usize = 3000;
    let [Ok(one), Ok(other)] = ["/proc/locks"; 2].map(File::open) else { return false };
    let (mut texts, mut last, mut is_whole) = ([String::new(), String::new()], String::new(), true);
    for turn in 0.. {
        let length = if turn == 0 { STEP / 2 } else { STEP };
        let mut step = String::with_capacity(length);
        let _ = [&one, &other][turn % 2].take(length as u64).read_to_string(&mut step);
        // A line starts with its number, which changes.
        let mut locks = step.split_inclusive('\n').filter_map(|line| line.split_once(": "));
        is_whole &= turn == 0 || locks.any(|(_, it)| it.ends_with('\n') && last.contains(it));
        texts[turn % 2] += &step;
        if step.len() < length {
            break;
        }
        last = step;
    }
    list.extend(texts.map(|text| text + "\n"));
    is_whole
}

/// The `libc` crate lacks it for glibc.
const F_SETSIG: libc::c_int = 10;

/// A write lease, which proves that nobody else has the file open.
///
/// Until it is dropped, another process's `open` of the file waits, or fails with `EWOULDBLOCK` if
/// it has `O_NONBLOCK`. The kernel ends such a wait after `fs.lease-break-time`, 45 s by default.
pub struct Lease<'a>(&'a File);

impl<'a> Lease<'a> {
    /// Returns `None` if the file is open or mapped elsewhere. Only its owner or root may ask.
    pub fn take(file: &'a File) -> io::Result<Option<Self>> {
        // Such an `open` also signals us. The default, SIGIO, would end the process.
        control(file, F_SETSIG, libc::SIGURG)?;
        match control(file, libc::F_SETLEASE, libc::F_WRLCK) {
            Ok(()) => Ok(Some(Self(file))),
            Err(Errno::EAGAIN) => Ok(None),
            Err(errno) => Err(errno.into()),
        }
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let _ = control(self.0, libc::F_SETLEASE, libc::F_UNLCK);
    }
}

fn control(file: &File, command: libc::c_int, value: libc::c_int) -> nix::Result<()> {
    // SAFETY: neither command takes a pointer.
    Errno::result(unsafe { libc::fcntl(file.as_raw_fd(), command, value) }).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_lock_is_left_out_of_the_list_while_others_come_and_go() {
        let [lasting, passing] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        let bytes = |count: i64| (1..=count).map(|nth| (1 << 50) + 4 * nth);
        let take_all = |file, count| bytes(count).for_each(|at| _ = take(file, at..at + 1));
        take_all(&lasting, 500);
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| {
                for listed in (0..100).map(|_| listed_bytes(&lasting)) {
                    let listed = std::collections::BTreeSet::from_iter(listed);
                    assert!(bytes(500).all(|byte| listed.contains(&byte)));
                    std::thread::sleep(std::time::Duration::from_millis(1));
                }
            });
            for count in [8, 40].into_iter().cycle().take_while(|_| !reader.is_finished()) {
                take_all(&passing, count);
                release(&passing, EVERYTHING);
            }
        });
    }
}
