//! Starting the command, and standing in for it until it ends.

use std::cell::Cell;
use std::ffi::{CString, OsString};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;

use libc::{c_char, c_int, c_void};
use nix::errno::Errno;
use nix::fcntl::{F_SETFD, FdFlag, fcntl};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::{Pid, getpgid, getpgrp, getpid, getsid};

use super::signals::{FORWARDED, STOPS, Signals};

pub enum End {
    Exited(u8),
    Killed(u8),
    /// Killed by a SIGINT that we got too.
    Interrupted,
}

pub struct Launch<'a> {
    /// Owns what `argv` points to.
    _words: Vec<CString>,
    argv: Vec<*const c_char>,
    signals: &'a Signals,
    inherited: &'a [BorrowedFd<'a>],
    /// How a child that shares our memory says why it could not become the command.
    failure: Cell<Option<Errno>>,
}

impl<'a> Launch<'a> {
    pub fn new(words: &[OsString], signals: &'a Signals, inherited: &'a [BorrowedFd<'a>]) -> Self {
        // They came from C strings, so they have no NUL.
        let words: Vec<CString> =
            words.iter().flat_map(|word| CString::new(word.as_encoded_bytes())).collect();
        let argv: Vec<*const c_char> =
            words.iter().map(|word| word.as_ptr()).chain([std::ptr::null()]).collect();
        Self { _words: words, argv, signals, inherited, failure: Cell::new(None) }
    }

    /// Becomes the command, or returns why not. It allocates nothing.
    pub fn exec(&self) -> Errno {
        for descriptor in self.inherited {
            let _ = fcntl(descriptor, F_SETFD(FdFlag::empty()));
        }
        self.signals.hand_back();
        // SAFETY: `argv` is a list of C strings that ends with null.
        unsafe { libc::execvp(self.argv[0], self.argv.as_ptr()) };
        Errno::last()
    }

    /// Like `posix_spawn`, which cannot leave SIGCHLD ignored for the command, and which in glibc
    /// starts it with two real-time signals ignored.
    pub fn spawn(&self) -> Result<Pid, Errno> {
        extern "C" fn start(launch: *mut c_void) -> c_int {
            // SAFETY: this is the `self` of `spawn`, which is suspended until we exec or end.
            let launch: &Launch = unsafe { &*launch.cast() };
            launch.failure.set(Some(launch.exec()));
            127
        }
        // `execvp` puts a path, and for a script a copy of `argv`, on the stack.
        let mut stack: Box<[MaybeUninit<u128>]> = Box::new_uninit_slice(4096 + self.argv.len());
        let top: *mut c_void = stack.as_mut_ptr_range().end.cast();
        let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD;
        // SAFETY: the child has a stack of its own, and we do not run while it uses our memory.
        let child =
            unsafe { libc::clone(start, top, flags, std::ptr::from_ref(self).cast_mut().cast()) };
        let child = Pid::from_raw(Errno::result(child)?);
        self.failure.get().map_or(Ok(child), |errno| {
            let _ = nix::sys::wait::waitpid(child, None);
            Err(errno)
        })
    }
}

/// Waits for the command to end, and passes signals on to it.
pub fn supervise(child: Pid, signals: &Signals) -> End {
    let awaited: SigSet = FORWARDED.into_iter().chain([Signal::SIGCHLD]).collect();
    let stops: SigSet =
        STOPS.into_iter().filter(|&signal| !signals.mask.contains(signal)).collect();
    let mut interrupted = false;
    loop {
        let Some((signal, from_kernel)) = next_signal(&awaited) else { continue };
        if signal != Signal::SIGCHLD {
            interrupted |= signal == Signal::SIGINT;
            if !(from_kernel && terminal_told(child, signal)) {
                let _ = kill(child, signal);
            }
            continue;
        }
        while let Some(status) = next_change(child) {
            if libc::WIFEXITED(status) {
                return End::Exited(libc::WEXITSTATUS(status) as u8);
            } else if libc::WIFSIGNALED(status) {
                return match libc::WTERMSIG(status) {
                    libc::SIGINT if interrupted => End::Interrupted,
                    signal => End::Killed(signal as u8),
                };
            }
            // Ctrl-Z reaches us both, but we take it only once the command has. The command may
            // ignore it, or put the terminal in order first.
            let _ = if libc::WIFSTOPPED(status) {
                stops.thread_unblock()
            } else {
                stops.thread_block()
            };
        }
    }
}

/// A terminal signals our whole process group, except that a hang-up goes to the session's leader.
fn terminal_told(child: Pid, signal: Signal) -> bool {
    getpgid(Some(child)) == Ok(getpgrp())
        && !(signal == Signal::SIGHUP && getsid(None) == Ok(getpid()))
}

/// The signal, and whether the kernel sent it.
fn next_signal(awaited: &SigSet) -> Option<(Signal, bool)> {
    // SAFETY: zeros are a valid `siginfo_t`, and both pointers outlive the call.
    let (number, info): (c_int, libc::siginfo_t) = unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        (libc::sigwaitinfo(awaited.as_ref(), &mut info), info)
    };
    Some((Signal::try_from(number).ok()?, info.si_code == libc::SI_KERNEL))
}

/// The raw status, since nix has no value for death by a real-time signal.
fn next_change(child: Pid) -> Option<c_int> {
    let mut status: c_int = 0;
    let flags = libc::WNOHANG | libc::WUNTRACED | libc::WCONTINUED;
    // SAFETY: the pointer is to our own variable.
    (unsafe { libc::waitpid(child.as_raw(), &mut status, flags) } > 0).then_some(status)
}
