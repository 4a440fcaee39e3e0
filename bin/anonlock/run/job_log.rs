//! `--joblog`: one line of JSON for each job, when its hold ends or it gives up.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use anonlock::cli::{Location, as_text};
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
        // A command line can hold secrets. A FIFO must not make us wait.
        let mut options = File::options();
        options
            .append(true)
            .create(true)
            .mode(0o600)
            .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY);
        // The copy does not have the number of a standard stream that is closed.
        let file = options.open(path).and_then(|file| file.try_clone()).map_err(failed)?;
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
        let line = format!("{entry}\n");
        let problem = match (&self.file).write(line.as_bytes()) {
            Ok(length) if length == line.len() => return,
            Ok(_) => "there was room for only a part of the line".to_owned(),
            Err(error) => error.to_string(),
        };
        say(format!("{}: cannot write to the job log: {problem}", shown(self.path)));
    }
}
