//! Standing in for a child: passing signals on to it, and being suspended when it is. The keeper does
//! that for the command, and the wrapper for the keeper.
//!
//! A shell sees only the wrapper. After Ctrl-Z the wrapper is suspended only once the command is, since
//! the command may ignore the key, or put the terminal in order first.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anonlock::cli::Process;
use libc::c_int;
use nix::sys::signal::Signal::{self, SIGSTOP, SIGTSTP};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::{Pid, getpgid, getpgrp};

use crate::signals::{self, Received, Resumed, Set, as_suspend};

/// A command that catches Ctrl-Z may answer it with SIGSTOP, as `top` does. After this long, we
/// take a SIGSTOP to be from another process. That will continue only the command, so we run on.
const SUSPEND_ANSWER_TIME: Duration = Duration::from_secs(3);

pub struct Child {
    pid: Pid,
    /// The raw status, once it has ended, since nix has no value for a real-time signal.
    pub status: Option<c_int>,
    /// The signal that it is stopped by.
    stopped_by: Option<Signal>,
    /// A signal to suspend that we got and have not yet obeyed, and when.
    pub pending_suspend: Option<(Signal, Instant)>,
    /// The signals that have killed orphans since the child ended.
    pub killed_orphans: Set,
}

impl Child {
    pub fn new(pid: Pid) -> Self {
        Self {
            pid,
            status: None,
            stopped_by: None,
            pending_suspend: None,
            killed_orphans: Set::default(),
        }
    }

    pub fn pid(&self) -> u32 {
        self.pid.as_raw() as u32
    }

    /// Takes the news of every child of ours, orphans included. Returns whether any child is left.
    pub fn reap(&mut self) -> bool {
        let mut status: c_int = 0;
        let flags = libc::WNOHANG | libc::WUNTRACED | libc::WCONTINUED;
        loop {
            // SAFETY: the pointer is to our own variable.
            match unsafe { libc::waitpid(-1, &mut status, flags) } {
                pid @ ..=0 => return pid == 0,
                _ if self.status.is_some() => {
                    killer(status).into_iter().for_each(|it| self.killed_orphans.add(it));
                }
                pid if pid != self.pid.as_raw() => {}
                _ if libc::WIFCONTINUED(status) => self.stopped_by = None,
                _ if libc::WIFSTOPPED(status) => {
                    self.stopped_by = Signal::try_from(libc::WSTOPSIG(status)).ok();
                }
                _ => (self.status, self.stopped_by) = (Some(status), None),
            }
        }
    }

    /// For a child that has not ended. `reached_group`: the signal was sent to our whole process group.
    pub fn pass_on(&mut self, received: Received, from_terminal: bool, reached_group: bool) {
        let (signal, suspend) = (received.signal, as_suspend(received.signal));
        let is_ignored = || Process::of(self.pid()).is_some_and(|child| child.ignores(signal));
        if signal == libc::SIGCONT {
            self.pending_suspend = None;
        } else if let Some(it) = suspend.filter(|_| self.stopped_by.is_some() || !is_ignored()) {
            self.pending_suspend = Some((it, Instant::now()));
        }
        if reached_group && getpgid(Some(self.pid)) == Ok(getpgrp()) {
            return;
        }
        if from_terminal || received.is_job_control() {
            self.send_to_group(signal);
        } else {
            let _ = signals::send(self.pid(), signal, received.value());
        }
    }

    /// Signals the child's process group if it has made one, as `timeout` does, or else the child.
    fn send_to_group(&self, signal: c_int) {
        let (pid, leads_group) = (self.pid.as_raw(), getpgid(Some(self.pid)) == Ok(self.pid));
        // SAFETY: the call takes no pointer.
        unsafe { libc::kill(if leads_group { -pid } else { pid }, signal) };
    }

    /// For the keeper: if the command is suspended for the shell's sake, suspends us too, until we are
    /// continued. Returns whether it has. `caller` is the wrapper's parent.
    pub fn follow_suspension(&mut self, caller: Pid, may_suspend: impl Fn() -> bool) -> bool {
        let Some(stopped_by) = self.stopped_by else { return false };
        let terminal = File::open("/dev/tty").ok();
        let terminal = terminal.as_ref().map_or(-1, AsRawFd::as_raw_fd);
        // SAFETY: the call takes no pointer.
        let foreground = || Pid::from_raw(unsafe { libc::tcgetpgrp(terminal) });
        let had_terminal = foreground() == self.pid;
        // A key may have reached the command alone: it read the key itself, or took the terminal.
        let shell_waits =
            (had_terminal || foreground() == getpgrp()) && getpgid(Some(caller)) != Ok(getpgrp());
        let signal = match (stopped_by, self.pending_suspend) {
            (SIGSTOP, Some((requested, at))) if at.elapsed() < SUSPEND_ANSWER_TIME => requested,
            (SIGSTOP, _) => return false,
            (_, request) if request.is_some() || shell_waits => stopped_by,
            _ => return false,
        };
        if !may_suspend()
            || signals::suspend_self(signal, || !self.has_news() && may_suspend()).is_none()
        {
            return false;
        }
        if had_terminal && foreground() == getpgrp() {
            // SAFETY: the call takes no pointer.
            unsafe { libc::tcsetpgrp(terminal, self.pid.as_raw()) };
        }
        self.resume();
        true
    }

    /// For the wrapper: if the keeper is suspended, suspends us too. Returns whether it has.
    pub fn follow_any_suspension(&mut self) -> bool {
        // A script may send SIGSTOP to its `$PPID`. We answer with a signal that a SIGCONT can cancel.
        let signal = self.stopped_by.map(|it| if it == SIGSTOP { SIGTSTP } else { it });
        let resumed = signal.and_then(|signal| signals::suspend_self(signal, || !self.has_news()));
        let has_stopped = resumed == Some(Resumed::BySigcont);
        if has_stopped {
            self.resume();
        }
        has_stopped
    }

    /// `fg` continues only our own group, and `kill` may continue only us.
    fn resume(&mut self) {
        (self.pending_suspend, self.stopped_by) = (None, None);
        if !self.has_news() {
            self.send_to_group(libc::SIGCONT);
        }
    }

    /// Whether the child has stopped, continued or ended since [`Self::reap`].
    fn has_news(&self) -> bool {
        let changes = WaitPidFlag::WEXITED | WaitPidFlag::WSTOPPED | WaitPidFlag::WCONTINUED;
        let peek = WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        waitid(Id::Pid(self.pid), changes | peek) != Ok(WaitStatus::StillAlive)
    }
}

/// The signal that a process died of, or that a shell reports by its status.
fn killer(status: c_int) -> Option<c_int> {
    let reported = libc::WIFEXITED(status).then(|| libc::WEXITSTATUS(status) - 128);
    let signal = libc::WIFSIGNALED(status).then(|| libc::WTERMSIG(status)).or(reported);
    signal.filter(|signal| (1..=64).contains(signal))
}
