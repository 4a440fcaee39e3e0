//! The wrapper's signals. They are blocked from the start, so that none ends it half-way through a
//! step. It catches them while it waits for the lock, and reads them while the command runs.

use std::cell::Cell;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use libc::c_int;
use nix::sys::signal::Signal::{self, *};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, SigmaskHow, raise, sigaction};
use nix::sys::time::TimeSpec;

/// These end a wait, and are passed on to a running command.
pub const FORWARDED: [Signal; 6] = [SIGHUP, SIGINT, SIGQUIT, SIGUSR1, SIGUSR2, SIGTERM];
pub const STOPS: [Signal; 3] = [SIGTSTP, SIGTTIN, SIGTTOU];
pub const FROM_TERMINAL: [Signal; 6] = [SIGHUP, SIGINT, SIGQUIT, SIGTSTP, SIGTTIN, SIGTTOU];
/// With these blocked, a closed pipe or a file size limit is an error that we can report.
const AS_ERRORS: [Signal; 2] = [SIGPIPE, SIGXFSZ];

/// A job's watches and alarms end its sleep with this one, which does no harm if it comes late.
const WAKE: Signal = SIGURG;

static CAUGHT: AtomicI32 = AtomicI32::new(0);

pub struct Received {
    pub signal: Signal,
    /// Whether the kernel sent it, and not another process.
    pub from_terminal: bool,
}

/// What we were started with, and must start the command with.
///
/// Drop it just before exiting: that acts on a Ctrl-C or Ctrl-Z which is still pending. A shell
/// leaves both to its child, so they would be lost.
pub struct Signals {
    mask: SigSet,
    /// Those that we no longer ignore, though the command must.
    ignored: Vec<Signal>,
    wake_handler: Cell<SigHandler>,
}

impl Signals {
    /// Blocks the signals, for the rest of this process's life except while it waits.
    pub fn take_over() -> Self {
        let mask = blocked().thread_swap_mask(SigmaskHow::SIG_BLOCK).unwrap_or(SigSet::empty());
        if mask.contains(SIGBUS) {
            let _ = SigSet::from(SIGBUS).thread_unblock();
        }
        Self { mask, ignored: Vec::new(), wake_handler: Cell::new(SigHandler::SigDfl) }
    }

    /// The same, for a process that will start a command.
    pub fn take_over_as_parent() -> Self {
        let mut signals = Self::take_over();
        // While SIGCHLD is ignored, the kernel throws exit statuses away. The library will
        // catch SIGBUS, and the command must not be affected.
        for signal in [SIGCHLD, SIGBUS] {
            if matches!(set_handler(signal, SigHandler::SigDfl), SigHandler::SigIgn) {
                signals.ignored.push(signal);
            }
        }
        signals
    }

    /// For the moment before `exec`. It allocates nothing.
    pub fn restore(&self) {
        // Only ignoring needs restoring, since `exec` resets every handler.
        self.ignored.iter().for_each(|&signal| _ = set_handler(signal, SigHandler::SigIgn));
        let _ = self.mask.thread_set_mask();
    }

    /// Those of these signals that were not blocked when we started.
    pub fn unblocked(&self, all: impl IntoIterator<Item = Signal>) -> impl Iterator<Item = Signal> {
        all.into_iter().filter(|&signal| !self.mask.contains(signal))
    }

    /// Lets signals end or stop a wait, except those that we were told to ignore or block.
    pub fn listen(&self) {
        for signal in FORWARDED.into_iter().filter(|&signal| !is_ignored(signal)) {
            set_handler(signal, SigHandler::Handler(on_request_to_end));
        }
        let wanted = self.unblocked(FORWARDED.into_iter().chain(STOPS));
        self.wake_handler.set(set_handler(WAKE, SigHandler::Handler(end_sleep)));
        let _ = SigSet::from_iter(wanted.chain([WAKE])).thread_unblock();
    }

    pub fn stop_listening(&self) {
        let _ = blocked().thread_block();
        set_handler(WAKE, self.wake_handler.get());
        for signal in FORWARDED.into_iter().filter(|&signal| !is_ignored(signal)) {
            set_handler(signal, SigHandler::SigDfl);
        }
    }

    /// A signal that would have ended us by now, had we not blocked it.
    pub fn pending(&self) -> Option<Signal> {
        let pending = all_pending();
        self.unblocked(FORWARDED).find(|&signal| pending.contains(signal) && !is_ignored(signal))
    }

    /// Like dropping it, but `undo` runs first if we are to die of Ctrl-C.
    pub fn finish(self, undo: impl FnOnce()) {
        std::mem::ManuallyDrop::new(self).obey_pending_keys(undo);
    }

    fn obey_pending_keys(&self, undo: impl FnOnce()) {
        let keys = SigSet::from_iter(self.unblocked([SIGINT, SIGTSTP]));
        while let Some(Received { signal, from_terminal }) = receive(&keys, Some(Duration::ZERO)) {
            match signal {
                _ if !from_terminal || is_ignored(signal) => {}
                SIGTSTP => _ = stop_self(signal, || true),
                _ => {
                    undo();
                    die_of(signal);
                }
            }
        }
    }
}

impl Drop for Signals {
    fn drop(&mut self) {
        self.obey_pending_keys(|| ());
    }
}

fn all_pending() -> SigSet {
    let mut pending = *SigSet::empty().as_ref();
    // SAFETY: the set is initialised, and stays so.
    unsafe {
        libc::sigpending(&mut pending);
        SigSet::from_sigset_t_unchecked(pending)
    }
}

fn blocked() -> SigSet {
    FORWARDED.into_iter().chain(STOPS).chain(AS_ERRORS).chain([SIGCHLD, SIGCONT]).collect()
}

/// Whether a command takes this as a request to end. Under `nohup`, it ignores a hang-up.
pub fn asks_to_end(signal: Signal) -> bool {
    matches!(signal, SIGHUP | SIGINT | SIGQUIT | SIGTERM) && !is_ignored(signal)
}

/// The signal that ended the wait.
pub fn caught() -> Option<Signal> {
    Signal::try_from(CAUGHT.load(SeqCst)).ok()
}

/// Takes one of these blocked signals, unless the time runs out first.
pub fn receive(awaited: &SigSet, timeout: Option<Duration>) -> Option<Received> {
    let timeout = timeout.map(|it| TimeSpec::from(it.min(Duration::from_secs(i32::MAX as u64))));
    let timeout = timeout.as_ref().map_or(std::ptr::null(), |it| std::ptr::from_ref(it.as_ref()));
    // SAFETY: zeros are a valid `siginfo_t`, and each pointer is null or outlives the call.
    let (number, info): (c_int, libc::siginfo_t) = unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        (libc::sigtimedwait(awaited.as_ref(), &mut info, timeout), info)
    };
    let from_terminal = info.si_code == libc::SI_KERNEL;
    Some(Received { signal: Signal::try_from(number).ok()?, from_terminal })
}

/// Stops this process until it is continued. Returns false at once if it has been continued already,
/// or if `still_wanted` says no. A SIGCONT that comes while that is asked cancels the stop.
pub fn stop_self(signal: Signal, still_wanted: impl FnOnce() -> bool) -> bool {
    if all_pending().contains(SIGCONT) {
        return false;
    }
    let set = SigSet::from(signal);
    let handler = set_handler(signal, SigHandler::SigDfl);
    let wanted = raise(signal).is_ok() && still_wanted();
    if wanted {
        let _ = set.thread_unblock().and_then(|()| set.thread_block());
    } else {
        receive(&set, Some(Duration::ZERO));
    }
    set_handler(signal, handler);
    wanted
}

pub fn die_of(signal: Signal) -> ! {
    set_handler(signal, SigHandler::SigDfl);
    let _ = raise(signal);
    let _ = SigSet::from(signal).thread_unblock();
    // The first process of a PID namespace is immune.
    std::process::exit(128 + signal as i32)
}

/// Sets the handler of a blocked signal, or returns false if that is ignored.
pub fn catch(signal: Signal, handler: SigHandler) -> bool {
    let ignored = matches!(set_handler(signal, handler), SigHandler::SigIgn);
    if ignored {
        set_handler(signal, SigHandler::SigIgn);
    }
    !ignored
}

/// Returns the handler that it replaced.
fn set_handler(signal: Signal, handler: SigHandler) -> SigHandler {
    // SAFETY: our handlers use only atomics and system calls.
    let old =
        unsafe { sigaction(signal, &SigAction::new(handler, SaFlags::empty(), SigSet::empty())) };
    old.map_or(SigHandler::SigDfl, |old| old.handler())
}

fn is_ignored(signal: Signal) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only reports.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal as c_int, std::ptr::null(), &mut current);
        current.sa_sigaction == libc::SIG_IGN
    }
}

extern "C" fn on_request_to_end(signal: c_int) {
    CAUGHT.store(signal, SeqCst);
    end_sleep(signal);
}

extern "C" fn end_sleep(_: c_int) {
    anonlock::job::interrupt_sleep();
}
