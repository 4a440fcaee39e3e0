//! `--joblog`: one line of JSON for each job, when its hold ends or it gives up.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use anonlock::cli::{Location, as_text, create};
use serde_json::json;

use super::command_line::CommandLine;
use super::end::End;
use crate::failure::{self, Failure};
use crate::quoting::shown;
use crate::stderr::say;
use crate::users;

pub struct JobLog<'a> {
    line: &'a CommandLine,
    path: &'a Path,
    file: File,
    wrapper: u32,
    user: String,
    queued_at: SystemTime,
    queued: Instant,
    /// When the job had all its locks.
    granted: Option<Instant>,
    slots: Vec<u16>,
    owner_died: bool,
}

impl<'a> JobLog<'a> {
    /// The job's wait counts from now.
    pub fn open(line: &'a CommandLine, path: &'a Path) -> Result<Self, Failure> {
        let failed = |error: io::Error| {
            let status = match error.raw_os_error() {
                Some(libc::ENOENT | libc::ENOTDIR) => failure::NO_INPUT,
                Some(libc::EACCES | libc::EPERM) => failure::NO_PERMISSION,
                _ => failure::CANNOT_CREATE,
            };
            Failure::new(status, format!("{}: cannot open the job log: {error}", shown(path)))
        };
        // A FIFO must not make us wait. `O_CREAT` is refused on another user's file in `/run/lock`.
        let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
        let open = || File::options().append(true).custom_flags(flags).open(path);
        // A command line can hold secrets, so only `--mode` opens the log to others.
        let mode = line.args.permissions.filter(|it| (0o600..=0o777).contains(it)).unwrap_or(0o600);
        let file = open().or_else(|error| match error.kind() {
            io::ErrorKind::NotFound => {
                create(&Location::file(path), &Path::new(".").join(path), Some(mode))
                    .and_then(|()| open())
            }
            _ => Err(error),
        });
        // The copy does not have the number of a standard stream that is closed.
        let file = file.and_then(|file| file.try_clone()).map_err(failed)?;
        let log = file.metadata().map_err(failed)?;
        let is_log = |lock: &Location| {
            lock.path.metadata().is_ok_and(|it| (it.dev(), it.ino()) == (log.dev(), log.ino()))
        };
        if line.locations.iter().any(is_log) {
            let message = "the job log is also the lock; give the lock a file of its own";
            return Err(Failure::new(failure::NOT_A_LOCK, format!("{}: {message}", shown(path))));
        }
        Ok(Self {
            line,
            path,
            file,
            wrapper: std::process::id(),
            user: users::name(nix::unistd::geteuid().as_raw()),
            queued_at: SystemTime::now(),
            queued: Instant::now(),
            granted: None,
            slots: Vec::new(),
            owner_died: false,
        })
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    /// For the process that goes on as the wrapper.
    pub fn note_grant(&mut self, slots: &[u16], owner_died: bool) {
        self.wrapper = std::process::id();
        (self.granted, self.slots, self.owner_died) =
            (Some(Instant::now()), slots.to_vec(), owner_died);
    }

    pub fn gave_up(&self, status: u8) {
        self.append("gave_up", status);
    }

    /// `status` is the wrapper's, which may have exited before the job's `end` was known.
    pub fn ended(&self, end: End, status: u8) {
        let end = match end {
            End::Exited(_) | End::ExitedOnSignal(_) | End::Unrunnable(_) => "exited",
            End::Killed(_) | End::Interrupted | End::Cancelled(_) => "killed",
            End::TimedOut => "time_limit",
            End::Stopped(_) => "stopped",
        };
        self.append(end, status);
    }

    /// Whether a write was cut short, as by a full disk. False if we may not read the log.
    fn ends_in_partial_line(&self) -> bool {
        let partial_end = || {
            let length = self.file.metadata().ok().filter(|it| it.is_file())?.len();
            let reader = File::open(format!("/proc/self/fd/{}", self.file.as_raw_fd())).ok()?;
            let mut last: [u8; 1] = [0];
            reader.read_exact_at(&mut last, length.checked_sub(1)?).ok()?;
            (last != *b"\n").then_some(length)
        };
        // A long line that another job is writing shows a page at a time.
        partial_end().is_some_and(|length| {
            std::thread::sleep(Duration::from_millis(50));
            partial_end() == Some(length)
        })
    }

    fn append(&self, end: &str, status: u8) {
        let seconds = |time: Duration| time.as_micros() as f64 / 1e6;
        let granted = self.granted.unwrap_or_else(Instant::now);
        let entry = json!({
            "locks": Vec::from_iter(self.line.locations.iter().map(|it| as_text(&it.path))),
            "command": Vec::from_iter(self.line.words.iter().map(as_text)),
            "pid": self.wrapper,
            "user": self.user,
            "slots": self.slots,
            "queued_at": humantime::format_rfc3339_millis(self.queued_at).to_string(),
            "waited": seconds(granted - self.queued),
            "held": seconds(self.granted.map_or(Duration::ZERO, |at| at.elapsed())),
            "owner_died": self.owner_died,
            "status": status,
            "end": end,
        });
        // One call, so that the lines of several jobs never mix.
        let line = format!("{}{entry}\n", if self.ends_in_partial_line() { "\n" } else { "" });
        let problem = match (&self.file).write(line.as_bytes()) {
            Ok(length) if length == line.len() => return,
            Ok(_) => "there was room for only a part of the line".to_owned(),
            Err(error) => error.to_string(),
        };
        say(format!("{}: cannot write to the job log: {problem}", shown(self.path)));
    }
}
