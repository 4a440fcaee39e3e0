//! Starting the command, and standing in for it until it ends.

use std::ffi::{CString, OsString};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

use libc::{c_char, c_int, c_void};
use nix::errno::Errno;
use nix::fcntl::{F_SETFD, FdFlag, fcntl};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::{Pid, getpgid, getpgrp, getpid, getsid};

use crate::acquire::signals::{self, FORWARDED, STOPS, Signals};

/// The status of a child that could not become the command.
const NOT_STARTED: u8 = 127;

#[derive(Clone, Copy)]
pub enum End {
    /// It ended by itself.
    Exited(u8),
    /// It exited after it was told to stop.
    Obeyed(u8),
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
}

impl<'a> Launch<'a> {
    pub fn new(words: &[OsString], signals: &'a Signals, inherited: &'a [BorrowedFd<'a>]) -> Self {
        // They came from C strings, so they have no NUL.
        let words: Vec<CString> =
            words.iter().flat_map(|word| CString::new(word.as_encoded_bytes())).collect();
        let argv: Vec<*const c_char> =
            words.iter().map(|word| word.as_ptr()).chain([std::ptr::null()]).collect();
        Self { _words: words, argv, signals, inherited }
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

    /// Runs the command as our child, to its end, or returns why it could not be started.
    pub fn run(&self) -> Result<(Pid, End), Errno> {
        let failure = shared_word()?;
        let child = self.spawn(failure)?;
        match supervise(child, self.signals) {
            End::Exited(NOT_STARTED) | End::Obeyed(NOT_STARTED) if failure.load(Relaxed) != 0 => {
                Err(Errno::from_raw(failure.load(Relaxed)))
            }
            end => Ok((child, end)),
        }
    }

    /// Like `posix_spawn`, which cannot leave SIGCHLD ignored for the command, and which in glibc
    /// starts it with two real-time signals ignored.
    fn spawn(&self, failure: &AtomicI32) -> Result<Pid, Errno> {
        extern "C" fn start(parcel: *mut c_void) -> c_int {
            // SAFETY: this is the `parcel` of `spawn`, which is suspended until we exec or end.
            let (launch, failure): (&Launch, &AtomicI32) = unsafe { *parcel.cast() };
            failure.store(launch.exec() as i32, Relaxed);
            NOT_STARTED.into()
        }
        // `execvp` puts a path, and for a script a copy of `argv`, on the stack.
        let mut stack: Box<[MaybeUninit<u128>]> = Box::new_uninit_slice(4096 + self.argv.len());
        let top: *mut c_void = stack.as_mut_ptr_range().end.cast();
        let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD;
        let mut parcel = (self, failure);
        // SAFETY: the child has a stack of its own, and we do not run while it uses our memory.
        let child = unsafe { libc::clone(start, top, flags, (&raw mut parcel).cast()) };
        Errno::result(child).map(Pid::from_raw)
    }
}

/// A word that a child shares with us even under qemu-user, which gives it a copy of the rest of
/// our memory. Its page is not touched unless the child exits with [`NOT_STARTED`].
fn shared_word() -> Result<&'static AtomicI32, Errno> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS;
    // SAFETY: the mapping is new, aligned and full of zeros, and is never unmapped.
    unsafe {
        let page = libc::mmap(std::ptr::null_mut(), size_of::<AtomicI32>(), access, flags, -1, 0);
        if page == libc::MAP_FAILED { Err(Errno::last()) } else { Ok(&*page.cast()) }
    }
}

/// Waits for the command to end, and passes signals on to it.
fn supervise(child: Pid, signals: &Signals) -> End {
    let awaited: SigSet = FORWARDED.into_iter().chain([Signal::SIGCHLD]).collect();
    let stops: SigSet =
        STOPS.into_iter().filter(|&signal| !signals.mask.contains(signal)).collect();
    let (mut interrupted, mut told_to_stop) = (false, false);
    loop {
        let Some((signal, from_kernel)) = next_signal(&awaited) else { continue };
        if signal != Signal::SIGCHLD {
            interrupted |= signal == Signal::SIGINT;
            told_to_stop |= signals::asks_to_stop(signal);
            if !(from_kernel && terminal_told(child, signal)) {
                let _ = kill(child, signal);
            }
            continue;
        }
        while let Some(status) = next_change(child) {
            if libc::WIFEXITED(status) {
                // A signal to our whole group may have ended it before we have read ours.
                told_to_stop |= signals.pending().is_some_and(signals::asks_to_stop);
                let status = libc::WEXITSTATUS(status) as u8;
                return if told_to_stop { End::Obeyed(status) } else { End::Exited(status) };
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
///
/// It reaps our other children too. As the first process of a container, we get every orphan.
fn next_change(child: Pid) -> Option<c_int> {
    let mut status: c_int = 0;
    let flags = libc::WNOHANG | libc::WUNTRACED | libc::WCONTINUED;
    loop {
        // SAFETY: the pointer is to our own variable.
        match unsafe { libc::waitpid(-1, &mut status, flags) } {
            ..=0 => return None,
            pid if pid == child.as_raw() => return Some(status),
            _ => {}
        }
    }
}
