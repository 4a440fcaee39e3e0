//! What `/proc` tells of processes.

use std::ffi::CStr;
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

/// The process name of a job's keeper.
pub const KEEPER: &CStr = c"anonlock-keeper";

/// The parts of `/proc/PID/stat` that we need.
#[derive(Clone, Default)]
#[cfg_attr(not(feature = "cli"), expect(dead_code))]
pub struct Process {
    /// Its number in our PID namespace.
    pub pid: u32,
    /// Its program's name, cut to 15 bytes.
    pub name: Vec<u8>,
    /// Whether it has ended, and waits to be reaped.
    pub zombie: bool,
    /// Whether its main thread runs, or waits for a processor.
    pub running: bool,
    /// Whether a signal or a debugger has stopped it.
    pub stopped: bool,
    /// Whether it has not called `exec` since its fork.
    pub only_forked: bool,
    /// Its parent's pid, or 0.
    pub parent: u32,
    /// Its process group.
    pub group: u32,
    /// The pid of its session's leader, or 0 if that is outside our PID namespace.
    pub session: u32,
    /// In clock ticks since the machine started. It tells the process from a later one of that pid.
    pub start: u64,
    /// The signals that it ignores. Bit n - 1 stands for signal n.
    pub ignored: u64,
    /// The signals that it catches, likewise.
    pub caught: u64,
}

impl Process {
    /// Returns `None` if there is no such process, or `/proc` hides it.
    pub fn of(pid: u32) -> Option<Self> {
        let mut stat = [0; 1024];
        let length = File::open(format!("/proc/{pid}/stat")).ok()?.read(&mut stat).ok()?;
        let stat = &stat[..length];
        // The name may have any bytes, brackets included.
        let open = stat.iter().position(|&byte| byte == b'(')?;
        let close = stat.iter().rposition(|&byte| byte == b')')?;
        let fields =
            Vec::from_iter(std::str::from_utf8(&stat[close + 1..]).ok()?.split_whitespace());
        let number = |index: usize| fields.get(index)?.parse::<u64>().ok();
        Some(Self {
            pid,
            name: stat.get(open + 1..close)?.to_vec(),
            // The main thread shows as a zombie as soon as it ends, though other threads go on.
            zombie: *fields.first()? == "Z" && number(17)? <= 1,
            running: fields[0] == "R",
            stopped: matches!(fields[0], "T" | "t"),
            only_forked: number(6)? & libc::PF_FORKNOEXEC as u64 != 0,
            parent: number(1)? as u32,
            group: number(2)? as u32,
            session: number(3)? as u32,
            start: number(19)?,
            ignored: number(30)?,
            caught: number(31)?,
        })
    }

    /// Like [`Process::of`], but a zombie is `None` too.
    pub fn living(pid: u32) -> Option<Self> {
        Self::of(pid).filter(|process| !process.zombie)
    }

    /// Every process that we can see, by rising pid. One that exists all along is never missed.
    pub fn all() -> impl Iterator<Item = Self> {
        pids().into_iter().filter_map(Self::of)
    }

    /// Whether it is a job's keeper, which has the job's holds and does none of its work.
    pub fn is_keeper(&self) -> bool {
        self.name == KEEPER.to_bytes()
    }
}

#[cfg(feature = "cli")]
impl Process {
    /// Whether it has still not ended.
    pub fn lives(&self) -> bool {
        Self::living(self.pid).is_some_and(|now| now.start == self.start)
    }

    /// Whether it ignores that signal.
    pub fn ignores(&self, signal: libc::c_int) -> bool {
        self.ignored & (1 << (signal - 1)) != 0
    }

    /// Whether it has a handler for that signal.
    pub fn catches(&self, signal: libc::c_int) -> bool {
        self.caught & (1 << (signal - 1)) != 0
    }
}

/// Whether there is a `/proc`, and its numbers are those of our own PID namespace.
pub fn are_visible() -> bool {
    fs::read_link("/proc/self").is_ok_and(|link| link == Path::new(&std::process::id().to_string()))
}

/// Every pid in rising order, or none unless [`are_visible`].
pub fn pids() -> Vec<u32> {
    if are_visible() { numbers_in("/proc").unwrap_or_default() } else { Vec::new() }
}

/// Unlike `fs::read`, it does not ask for a size, which `/proc` never has, or begin with tiny reads.
fn read_bytes(path: &str) -> io::Result<Vec<u8>> {
    let mut bytes: Vec<u8> = Vec::with_capacity(4096);
    File::open(path)?.take(u64::MAX).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Reads a file of `/proc`.
pub fn read_text(path: &str) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&read_bytes(path)?).into_owned())
}

/// The words of a process's command line, or none if it has ended or is hidden.
pub fn command_line(pid: impl Display) -> Vec<Vec<u8>> {
    let line = read_bytes(&format!("/proc/{pid}/cmdline")).unwrap_or_default();
    let words = line.split_inclusive(|&byte| byte == 0);
    words.map(|word| word.strip_suffix(&[0]).unwrap_or(word).to_vec()).collect()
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
