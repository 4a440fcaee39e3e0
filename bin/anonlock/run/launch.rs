//! Starting the command.
//!
//! The terminal signals our whole process group, so a key that is pressed before the child exists
//! would miss the command. And a child that is stopped before `exec` would leave us suspended in
//! `clone` for good. So we catch the terminal's signals around the call, and the child gives up if
//! one comes before `exec`. We then act on it ourselves. The same goes for a supervisor's SIGTERM.

use std::ffi::{CStr, CString, OsString};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicPtr, AtomicU32};

use libc::{c_char, c_int, c_void};
use nix::errno::Errno;
use nix::sys::signal::SigHandler;
use nix::sys::signal::Signal::{self, *};
use nix::unistd::Pid;

use super::inbox::FROM_WRAPPERS_TERMINAL;
use crate::acquire::signals::Signals;
use crate::mailbox::Mailbox;
use crate::signals::{self, Received, Sender, Set};

const TO_GROUPS: [Signal; 7] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGTTIN, SIGTTOU];

/// Runs a script that has no `#!` line. The `execvp` of glibc does that by itself, but not musl's.
const THROUGH_SHELL: [&CStr; 3] = [c"/bin/sh", c"-c", cr#"exec "$0" "$@""#];

static KEEPER: AtomicU32 = AtomicU32::new(0);
static FAILURE: AtomicPtr<Mailbox<Errno>> = AtomicPtr::new(std::ptr::null_mut());
/// A bit for each signal that the keeper caught around `clone`: from the terminal, from the terminal
/// through the wrapper, and from any process.
static CAUGHT: [AtomicU32; 3] = [const { AtomicU32::new(0) }; 3];
/// The last such process.
static SENDER: AtomicU32 = AtomicU32::new(0);

pub struct Launch<'a> {
    /// Owns what `argv` points to.
    _words: Vec<CString>,
    /// [`THROUGH_SHELL`], the command, and null.
    argv: Vec<*const c_char>,
    signals: &'a Signals,
    inherited: Vec<RawFd>,
    /// The child's. `execvp` puts a path on it, and for a script a copy of `argv`.
    stack: Box<[MaybeUninit<u128>]>,
}

impl<'a> Launch<'a> {
    /// The caller keeps the `inherited` descriptors open. It makes this before the keeper's fork,
    /// after which each page that is written has to be copied.
    pub fn new<'f>(
        words: &[OsString],
        signals: &'a Signals,
        inherited: impl Iterator<Item = BorrowedFd<'f>>,
    ) -> Self {
        // They came from C strings, so they have no NUL.
        let words: Vec<CString> =
            words.iter().flat_map(|word| CString::new(word.as_encoded_bytes())).collect();
        let line = THROUGH_SHELL.into_iter().chain(words.iter().map(CString::as_c_str));
        let argv: Vec<*const c_char> = line.map(CStr::as_ptr).chain([std::ptr::null()]).collect();
        let inherited = inherited.map(|descriptor| descriptor.as_raw_fd()).collect();
        Self {
            stack: Box::new_uninit_slice(4096 + argv.len()),
            _words: words,
            argv,
            signals,
            inherited,
        }
    }

    /// Becomes the command, or returns why not. It allocates nothing.
    pub fn exec(&self) -> Errno {
        for &descriptor in &self.inherited {
            // SAFETY: the call takes no pointer.
            unsafe { libc::fcntl(descriptor, libc::F_SETFD, 0) };
        }
        self.signals.restore();
        let exec = |argv: &[*const c_char]| {
            // SAFETY: `argv` is a list of C strings that ends with null.
            unsafe { libc::execvp(argv[0], argv.as_ptr()) };
            Errno::last()
        };
        let errno = exec(&self.argv[THROUGH_SHELL.len()..]);
        if errno == Errno::ENOEXEC {
            exec(&self.argv);
        }
        errno
    }

    /// Starts the command as our child. Also returns the signals that came meanwhile. If the child
    /// does not become the command, it puts the reason in `failure`, and exits.
    ///
    /// `posix_spawn` cannot leave SIGCHLD ignored for the command, and in glibc it starts it with two
    /// real-time signals ignored.
    pub fn spawn(
        &mut self,
        failure: &'static Mailbox<Errno>,
        wrapper: u32,
    ) -> Result<(Pid, Vec<Received>), Errno> {
        extern "C" fn start(launch: *mut c_void) -> c_int {
            if CAUGHT.iter().any(|bits| bits.load(SeqCst) != 0) {
                give_up(Errno::EINTR);
            }
            // SAFETY: this is the `self` of `spawn`, which is suspended until we exec or end.
            give_up(unsafe { &*launch.cast::<Launch>() }.exec())
        }
        let top: *mut c_void = self.stack.as_mut_ptr_range().end.cast();
        let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD;
        // `exec` resets the handlers. A signal that is pending at `clone` is handled before the child
        // exists, and any later one reaches the child too.
        let catch = |&signal: &Signal| signals::catch(signal, SigHandler::SigAction(on_signal));
        FAILURE.store(std::ptr::from_ref(failure).cast_mut(), SeqCst);
        KEEPER.store(std::process::id(), SeqCst);
        let mask = Set::of(self.signals.unblocked(TO_GROUPS).filter(catch)).unblock();
        // SAFETY: the child has a stack of its own, and we do not run while it uses our memory.
        let child = unsafe { libc::clone(start, top, flags, (&raw const *self).cast_mut().cast()) };
        let child = Errno::result(child).map(Pid::from_raw);
        mask.set_as_mask();
        Ok((child?, take_caught(wrapper)))
    }
}

extern "C" fn on_signal(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    if std::process::id() != KEEPER.load(SeqCst) {
        give_up(Errno::EINTR);
    }
    // SAFETY: the kernel passes a valid `siginfo_t` to a handler of this kind.
    let (code, sender) = unsafe { ((*info).si_code, (*info).si_pid()) };
    SENDER.store(sender as u32, SeqCst);
    let route = match code {
        libc::SI_KERNEL => 0,
        libc::SI_QUEUE => 1,
        _ => 2,
    };
    CAUGHT[route].fetch_or(1 << signal, SeqCst);
}

fn take_caught(wrapper: u32) -> Vec<Received> {
    let relayed = Sender::Process(wrapper, Some(FROM_WRAPPERS_TERMINAL));
    let direct = Sender::Process(SENDER.load(SeqCst), None);
    let mut caught: Vec<Received> = Vec::new();
    for (bits, sender) in CAUGHT.iter().zip([Sender::Terminal, relayed, direct]) {
        let bits = bits.swap(0, SeqCst);
        let signals = (1..32).filter(|signal| bits & (1 << signal) != 0);
        caught.extend(signals.map(|signal| Received { signal, sender, user: 0 }));
    }
    caught
}

/// Ends the child, before `exec`.
fn give_up(cause: Errno) -> ! {
    // SAFETY: `spawn` has set the pointer, to a mapping that lasts. `_exit` only ends the process.
    unsafe {
        (*FAILURE.load(SeqCst)).put(cause);
        libc::_exit(127)
    }
}
