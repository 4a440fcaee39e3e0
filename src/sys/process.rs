//! What `/proc` tells of processes, and of the kernel locks that they hold.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind::NotFound, Read};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// The parts of `/proc/PID/stat` that we need.
pub struct Process {
    /// Its number in our PID namespace.
    pub pid: u32,
    /// Its program's name, cut to 15 bytes.
    pub name: Vec<u8>,
    /// Whether a signal or a debugger has stopped it.
    pub stopped: bool,
    /// Its parent's pid, or 0.
    pub parent: u32,
}

impl Process {
    /// Returns `None` if it has ended, or cannot be read.
    pub fn of(pid: u32) -> Option<Self> {
        let stat = read_bytes(&format!("/proc/{pid}/stat")).ok()?;
        // The name may have any bytes, brackets included.
        let open = stat.iter().position(|&byte| byte == b'(')?;
        let close = stat.iter().rposition(|&byte| byte == b')')?;
        let fields: Vec<&str> =
            std::str::from_utf8(&stat[close + 1..]).ok()?.split_whitespace().collect();
        // The main thread is a zombie as soon as it ends, though others may go on.
        if *fields.first()? == "Z" && *fields.get(17)? == "1" {
            return None;
        }
        Some(Self {
            pid,
            name: stat.get(open + 1..close)?.to_vec(),
            stopped: matches!(fields[0], "T" | "t"),
            parent: fields.get(1)?.parse().ok()?,
        })
    }

    /// Every pid in ascending order. There are none without a `/proc` of our own PID namespace.
    pub fn list() -> Vec<u32> {
        let is_ours = fs::read_link("/proc/self")
            .is_ok_and(|link| link == Path::new(&std::process::id().to_string()));
        if is_ours { numbers_in("/proc").unwrap_or_default() } else { Vec::new() }
    }
}

/// Unlike `fs::read`, it does not ask for a size, which `/proc` never has, or begin with tiny reads.
fn read_bytes(path: &str) -> io::Result<Vec<u8>> {
    let mut bytes: Vec<u8> = Vec::with_capacity(4096);
    File::open(path)?.take(u64::MAX).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn read_text(path: &str) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&read_bytes(path)?).into_owned())
}

/// Our own arguments, each with a NUL after it.
pub fn command_line() -> Vec<u8> {
    read_bytes("/proc/self/cmdline").unwrap_or_default()
}

/// Our own umask. The system call can read it only by changing it, which other threads would notice.
pub fn umask() -> Option<u32> {
    let status = read_text("/proc/self/status").ok()?;
    u32::from_str_radix(status.lines().find_map(|line| line.strip_prefix("Umask:"))?.trim(), 8).ok()
}

/// The names in a directory that are numbers.
pub fn numbers_in(directory: &str) -> io::Result<Vec<u32>> {
    let mut numbers: Vec<u32> = Vec::new();
    for entry in fs::read_dir(directory)? {
        numbers.extend(entry?.file_name().to_str().and_then(|name| name.parse::<u32>().ok()));
    }
    Ok(numbers)
}

/// A `lock:` line of `/proc/PID/fdinfo/N`: a lock that is held through that descriptor.
#[derive(Clone)]
pub struct ListedLock {
    /// `None` for `flock(2)` and for leases.
    pub bytes: Option<Range<i64>>,
    pub exclusive_flock: bool,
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
pub fn listed_locks(process: &str, descriptor: u32) -> io::Result<Vec<ListedLock>> {
    let info = read_text(&format!("{process}/fdinfo/{descriptor}"))?;
    let flags = info.lines().find_map(|line| line.strip_prefix("flags:"));
    let flags = flags.and_then(|flags| i32::from_str_radix(flags.trim(), 8).ok()).unwrap_or(0);
    let parse = |line: &str| {
        let fields: Vec<&str> = line.strip_prefix("lock:")?.split_whitespace().collect();
        let [_, kind, _, access, _, place, first, last] = fields[..] else { return None };
        let end = last.parse().map_or(i64::MAX, |last: i64| last.saturating_add(1));
        Some(ListedLock {
            bytes: matches!(kind, "OFDLCK" | "POSIX").then_some(first.parse().ok()?..end),
            exclusive_flock: kind == "FLOCK" && access == "WRITE",
            inode: place.rsplit(':').next()?.parse().ok()?,
            close_on_exec: flags & libc::O_CLOEXEC != 0,
            descriptor: format!("{process}/fd/{descriptor}"),
        })
    };
    Ok(info.lines().filter_map(parse).collect())
}

/// The locks of one thread's descriptors, or `None` if it has no descriptors.
fn locks_of_thread(thread: u32) -> io::Result<Option<Vec<ListedLock>>> {
    let thread = format!("/proc/{thread}");
    let locks = |number: u32| match fs::read_link(format!("{thread}/fd/{number}"))? {
        file if file.is_absolute() => listed_locks(&thread, number),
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
pub fn locks_of(pid: u32) -> io::Result<Vec<ListedLock>> {
    let main = match locks_of_thread(pid) {
        Ok(Some(locks)) => return Ok(locks),
        Err(error) if error.kind() == NotFound => return Ok(Vec::new()),
        main => main,
    };
    // A main thread that has ended shows no descriptors, though the other threads have them.
    let threads = numbers_in(&format!("/proc/{pid}/task")).unwrap_or_default();
    let is_listed = !threads.is_empty();
    match threads.into_iter().find(|&thread| thread != pid) {
        Some(other) => locks_of_thread(other),
        // A zombie's directory is root's. One that `hidepid` hides has no list of threads.
        None if is_listed && Process::of(pid).is_none() => Ok(None),
        None => main,
    }
    .map(Option::unwrap_or_default)
}
