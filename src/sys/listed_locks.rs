//! The kernel locks that `/proc` lists for a process's descriptors.

use std::fs::{self, Metadata};
use std::io::{self, ErrorKind::NotFound};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use super::process::{Process, numbers_in, read_text};

/// A `lock:` line of `/proc/PID/fdinfo/N`: a lock that is held through that descriptor.
#[derive(Clone)]
pub struct ListedLock {
    /// `None` for `flock(2)` and for leases.
    pub bytes: Option<Range<i64>>,
    pub flock: bool,
    /// Whether it belongs to a table of descriptors, and not to a description.
    pub classic: bool,
    pub inode: u64,
    /// Whether the descriptor closes at `exec`, as one that the process inherited does not.
    pub close_on_exec: bool,
    /// `/proc/PID/fd/N`.
    descriptor: String,
}

impl ListedLock {
    pub fn is_on(&self, file: &Metadata) -> bool {
        // The device is asked last, since that hangs on a remote file whose server is away.
        self.inode == file.ino()
            && fs::metadata(&self.descriptor).is_ok_and(|found| found.dev() == file.dev())
    }
}

/// The locks of one descriptor. `process` is its directory in `/proc`. Some sandboxes list none.
pub fn of_descriptor(process: &str, descriptor: u32) -> io::Result<Vec<ListedLock>> {
    let info = read_text(&format!("{process}/fdinfo/{descriptor}"))?;
    let flags = info.lines().find_map(|line| line.strip_prefix("flags:"));
    let flags = flags.and_then(|flags| i32::from_str_radix(flags.trim(), 8).ok()).unwrap_or(0);
    let parse = |line: &str| {
        let fields: Vec<&str> = line.strip_prefix("lock:")?.split_whitespace().collect();
        let [_, kind, _, _, _, place, first, last] = fields[..] else { return None };
        let end = last.parse().map_or(i64::MAX, |last: i64| last.saturating_add(1));
        Some(ListedLock {
            bytes: matches!(kind, "OFDLCK" | "POSIX").then_some(first.parse().ok()?..end),
            flock: kind == "FLOCK",
            classic: kind == "POSIX",
            inode: place.rsplit(':').next()?.parse().ok()?,
            close_on_exec: flags & libc::O_CLOEXEC != 0,
            descriptor: format!("{process}/fd/{descriptor}"),
        })
    };
    Ok(info.lines().filter_map(parse).collect())
}

/// The locks of one thread's descriptors, or `None` if it has no descriptors.
fn of_thread(thread: u32) -> io::Result<Option<Vec<ListedLock>>> {
    let thread = format!("/proc/{thread}");
    let locks = |number: u32| match fs::read_link(format!("{thread}/fd/{number}"))? {
        file if file.is_absolute() => of_descriptor(&thread, number),
        _pipe_or_socket => Ok(Vec::new()),
    };
    let mut all: Option<Vec<ListedLock>> = None;
    for number in numbers_in(&format!("{thread}/fd"))? {
        match locks(number) {
            Err(error) if error.kind() == NotFound => {}
            found => all.get_or_insert_default().extend(found?),
        }
    }
    Ok(all)
}

/// The locks of all a process's descriptors. It fails if the process is another user's.
pub fn of_process(pid: u32) -> io::Result<Vec<ListedLock>> {
    let main = match of_thread(pid) {
        Ok(Some(locks)) => return Ok(locks),
        Err(error) if error.kind() == NotFound => return Ok(Vec::new()),
        main => main,
    };
    // A main thread that has ended shows no descriptors, though the other threads have them.
    let threads = numbers_in(&format!("/proc/{pid}/task")).unwrap_or_default();
    let is_listed = !threads.is_empty();
    match threads.into_iter().find(|&thread| thread != pid) {
        Some(other) => of_thread(other),
        // A zombie's directory is root's. One that `hidepid` hides has no list of threads.
        None if is_listed && Process::living(pid).is_none() => Ok(None),
        None => main,
    }
    .map(Option::unwrap_or_default)
}
