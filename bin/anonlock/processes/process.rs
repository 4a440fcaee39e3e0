//! Reading `/proc`.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use anonlock::job::KEEPER;
use libc::c_int;

/// The parts of `/proc/PID/stat` that the command needs.
#[derive(Clone, Default)]
pub struct Process {
    pub pid: u32,
    /// Its program's name, cut to 15 bytes.
    pub name: Vec<u8>,
    /// Whether it has ended, and waits to be reaped.
    pub zombie: bool,
    pub stopped: bool,
    /// Its parent's pid, or 0.
    pub parent: u32,
    pub group: u32,
    /// The pid of its session's leader, or 0 if that is outside our PID namespace.
    pub session: u32,
    /// In clock ticks since the machine started. It tells the process from a later one of that pid.
    pub start: u64,
    /// Bit n - 1 stands for signal n, in both.
    pub(super) ignored: u64,
    pub(super) caught: u64,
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
            stopped: matches!(fields[0], "T" | "t"),
            parent: number(1)? as u32,
            group: number(2)? as u32,
            session: number(3)? as u32,
            start: number(19)?,
            ignored: number(30)?,
            caught: number(31)?,
        })
    }

    /// Whether it has still not ended.
    pub fn lives(&self) -> bool {
        Self::of(self.pid).is_some_and(|now| now.start == self.start && !now.zombie)
    }

    pub fn is_keeper(&self) -> bool {
        self.name == KEEPER.to_bytes()
    }

    pub fn ignores(&self, signal: c_int) -> bool {
        self.ignored & (1 << (signal - 1)) != 0
    }

    pub fn catches(&self, signal: c_int) -> bool {
        self.caught & (1 << (signal - 1)) != 0
    }
}

/// Whether there is a `/proc`, and its numbers are those of our own PID namespace.
pub fn are_visible() -> bool {
    fs::read_link("/proc/self").is_ok_and(|link| link == Path::new(&std::process::id().to_string()))
}

/// Every process that we can see, by rising pid. One that exists all along is never missed.
pub fn all() -> impl Iterator<Item = Process> {
    numbers_in("/proc").filter_map(Process::of)
}

/// The numbers of our own open descriptors, or none without `/proc`.
pub fn own_descriptors() -> Vec<c_int> {
    numbers_in("/proc/self/fd").map(|number| number as c_int).collect()
}

fn numbers_in(directory: &str) -> impl Iterator<Item = u32> + use<> {
    let entries = are_visible().then(|| fs::read_dir(directory).ok()).flatten();
    entries.into_iter().flatten().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}
