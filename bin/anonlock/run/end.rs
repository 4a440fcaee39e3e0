//! How a job ends, and how the keeper tells the wrapper.

use libc::c_int;
use nix::errno::Errno;
use nix::sys::signal::Signal;

use super::inbox::Inbox;
use super::unrunnable;
use crate::mailbox::Mailbox;
use crate::signals::{Received, Set};

/// The status of a job that reached its limit, as for `timeout`.
const TIMED_OUT: u8 = 124;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    /// The command ended by itself.
    Exited(u8),
    /// The command exited after it was told to end, or with a status that reports a kill. It
    /// chose to exit, so it counts as finished, but its children may still be at work.
    ExitedOnSignal(u8),
    /// By this signal.
    Killed(u8),
    /// Killed by a SIGINT that we got too.
    Interrupted,
    TimedOut,
    /// By this user's `anonlock stop`.
    Stopped(u32),
    /// The command could not be started.
    Unrunnable(Errno),
    /// This signal came before the command had started.
    Cancelled(Signal),
}

impl End {
    pub fn of(status: c_int, inbox: &Inbox) -> Self {
        if libc::WIFSIGNALED(status) {
            return Self::killed_by(libc::WTERMSIG(status), inbox);
        }
        match libc::WEXITSTATUS(status) as u8 {
            // This is how `timeout` and shells report that they killed a step, or saw it killed.
            status @ (TIMED_OUT | 129..=192) => Self::ExitedOnSignal(status),
            status if inbox.told_to_end.is_some() => Self::ExitedOnSignal(status),
            status => Self::Exited(status),
        }
    }

    pub fn killed_by(signal: c_int, inbox: &Inbox) -> Self {
        let is_interrupt = signal == libc::SIGINT && inbox.all.contains(signal);
        if is_interrupt { Self::Interrupted } else { Self::Killed(signal as u8) }
    }

    /// Whether the job is cut short only by a broken pipe, which kills no step's starter.
    pub fn is_harmless(self) -> bool {
        self == Self::ExitedOnSignal(128 + libc::SIGPIPE as u8)
    }

    /// Whether the job is cut short, so that what the command leaves running keeps the lock.
    pub fn work_keeps_lock(self) -> bool {
        !matches!(self, Self::Exited(_) | Self::Unrunnable(_) | Self::Cancelled(_))
    }

    /// The wrapper's status, as a shell shows it.
    pub fn status(self, program: &std::ffi::OsStr) -> u8 {
        match self {
            Self::Exited(status) | Self::ExitedOnSignal(status) => status,
            Self::Killed(signal) => 128 + signal,
            Self::Interrupted => 128 + libc::SIGINT as u8,
            Self::TimedOut => TIMED_OUT,
            Self::Stopped(_) => 128 + libc::SIGTERM as u8,
            Self::Unrunnable(errno) => unrunnable::explain(program, errno, false).status,
            Self::Cancelled(signal) => 128 + signal as u8,
        }
    }
}

/// What the keeper tells the wrapper, when the wrapper may exit.
#[derive(Clone, Copy)]
pub struct Report {
    pub end: End,
    /// The terminal's signals that came in time for the job.
    pub from_terminal: Set,
    /// Whether the keeper stays for the job's work. Otherwise it is about to exit.
    pub keeper_stays: bool,
}

/// Memory that the wrapper, the keeper and the command-to-be share. The last does so even under
/// qemu-user, whose `vfork` copies the rest of the memory.
pub struct Mailboxes {
    pub report: Mailbox<Report>,
    /// A signal that a process sent to the wrapper. As a signal it could merge with the keeper's own copy.
    pub relayed: Mailbox<Received>,
    pub canary: Mailbox<Set>,
    /// Why the keeper's child did not become the command: the error of `exec`, or `EINTR` if it gave up.
    pub start_failure: Mailbox<Errno>,
}

impl Mailboxes {
    pub fn new() -> Result<&'static Self, Errno> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS;
        // SAFETY: the mapping is new and aligned, and is never unmapped. Zeros are empty mailboxes.
        unsafe {
            let page = libc::mmap(std::ptr::null_mut(), size_of::<Self>(), access, flags, -1, 0);
            if page == libc::MAP_FAILED { Err(Errno::last()) } else { Ok(&*page.cast()) }
        }
    }
}
