//! The signals of `run` and `hold`. They are blocked from the start, so that none ends the process
//! half-way through a step. It catches them only while it waits for the lock.

use std::cell::Cell;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use libc::c_int;
use nix::sys::signal::SigHandler;
use nix::sys::signal::Signal::{self, *};

use crate::signals::{
    SUSPENDS, Sender, Set, die_of, is_ignored, receive, set_handler, suspend_self,
};
use crate::stop_request;

const END_A_WAIT: [Signal; 6] = [SIGHUP, SIGINT, SIGQUIT, SIGUSR1, SIGUSR2, SIGTERM];
/// Ctrl-C and Ctrl-Z.
pub const KEYS: [Signal; 2] = [SIGINT, SIGTSTP];
/// With these blocked, a closed pipe or a file size limit is an error that we can report.
const AS_ERRORS: [Signal; 2] = [SIGPIPE, SIGXFSZ];

/// These end a job's sleep, and do no harm if they come late. Its watches and alarms send the first,
/// and `anonlock stop` the second.
const WAKES: [Signal; 2] = [SIGURG, SIGCONT];

static CAUGHT: AtomicI32 = AtomicI32::new(0);

/// What we were started with, and must start the command with.
///
/// Drop it just before exiting: that acts on a Ctrl-C or Ctrl-Z which is still pending. A shell
/// leaves both to its child, so they would be lost.
pub struct Signals {
    mask: Set,
    /// Those that we no longer ignore, though the command must.
    ignored: Vec<Signal>,
    wake_handlers: Cell<[SigHandler; 2]>,
}

impl Signals {
    /// Blocks the signals, for the rest of this process's life except while it waits.
    pub fn take_over() -> Self {
        let mask = blocked().block();
        if mask.contains(libc::SIGBUS) {
            Set::of([SIGBUS]).unblock();
        }
        crate::stderr::never_wait_for_stderr();
        Self { mask, ignored: Vec::new(), wake_handlers: Cell::new([SigHandler::SigDfl; 2]) }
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
        if std::process::id() == 1 {
            exit_on_fatal_signals();
        }
        signals
    }

    /// From now on every signal waits to be received.
    pub fn block_all(&self) {
        Set::RELAYED.set_as_mask();
    }

    /// Goes back to the mask that we were started with, except that `stop`'s request cannot kill us.
    pub fn unblock(&self) {
        self.mask.with(stop_request::SIGNAL).set_as_mask();
    }

    /// For the moment before `exec`. It allocates nothing.
    pub fn restore(&self) {
        // Only ignoring needs restoring, since `exec` resets every handler.
        self.ignored.iter().for_each(|&signal| _ = set_handler(signal, SigHandler::SigIgn));
        self.mask.set_as_mask();
    }

    /// Those of these signals that were not blocked when we started.
    pub fn unblocked(&self, all: impl IntoIterator<Item = Signal>) -> impl Iterator<Item = Signal> {
        all.into_iter().filter(|&signal| !self.mask.contains(signal as c_int))
    }

    /// Lets signals end or stop a wait, except those that we were told to ignore or block.
    pub fn listen(&self) {
        for signal in END_A_WAIT.into_iter().filter(|&signal| !is_ignored(signal as c_int)) {
            set_handler(signal, SigHandler::Handler(on_request_to_end));
        }
        let wanted = self.unblocked(END_A_WAIT.into_iter().chain(SUSPENDS));
        self.wake_handlers.set(WAKES.map(|wake| set_handler(wake, SigHandler::Handler(end_sleep))));
        Set::of(wanted.chain(WAKES)).unblock();
    }

    pub fn stop_listening(&self) {
        blocked().block();
        WAKES
            .into_iter()
            .zip(self.wake_handlers.get())
            .for_each(|(it, old)| _ = set_handler(it, old));
        for signal in END_A_WAIT.into_iter().filter(|&signal| !is_ignored(signal as c_int)) {
            set_handler(signal, SigHandler::SigDfl);
        }
    }

    /// The signal that ended the wait, or one that would have ended us by now, had we not blocked it.
    pub fn request_to_end(&self) -> Option<Signal> {
        let pending = Set::pending();
        let has_come = |signal: c_int| pending.contains(signal) && !is_ignored(signal);
        caught().or_else(|| self.unblocked(END_A_WAIT).find(|&signal| has_come(signal as c_int)))
    }

    /// Like dropping it, but `undo` runs first if we are to die of Ctrl-C.
    pub fn finish(self, undo: impl Fn()) {
        std::mem::ManuallyDrop::new(self).obey_pending_keys(undo);
    }

    fn obey_pending_keys(&self, undo: impl Fn()) {
        while let Some(received) = receive(Set::of(KEYS), Some(Duration::ZERO)) {
            if received.sender == Sender::Terminal {
                self.obey_keys(Set::default().with(received.signal), &undo);
            }
        }
    }

    /// Acts on Ctrl-C and Ctrl-Z, if they are among `keys`, as if we had not blocked them.
    pub fn obey_keys(&self, keys: Set, before_death: impl Fn()) {
        for key in self.unblocked(KEYS).filter(|&key| keys.contains(key as c_int)) {
            match key {
                _ if is_ignored(key as c_int) => {}
                SIGTSTP => _ = suspend_self(key, || true),
                _ => {
                    before_death();
                    die_of(key);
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

fn blocked() -> Set {
    Set::of(END_A_WAIT.into_iter().chain(SUSPENDS).chain(AS_ERRORS).chain([SIGCHLD, SIGCONT]))
        .with(stop_request::SIGNAL)
}

/// The signal that ended the wait.
pub fn caught() -> Option<Signal> {
    Signal::try_from(CAUGHT.load(SeqCst)).ok()
}

/// The first process of a PID namespace gets no signal that it neither catches nor blocks. This gives
/// it the usual end for the others that a container's image may name as its stop signal.
fn exit_on_fatal_signals() {
    extern "C" fn exit(signal: c_int) {
        // SAFETY: the call only ends the process.
        unsafe { libc::_exit(128 + signal) }
    }
    let named =
        [SIGABRT, SIGALRM, SIGXCPU, SIGVTALRM, SIGPROF, SIGIO, SIGPWR].map(|it| it as c_int);
    for signal in named.into_iter().chain(libc::SIGRTMIN()..=libc::SIGRTMAX()) {
        if !is_ignored(signal) {
            // SAFETY: the handler makes one system call.
            unsafe { libc::signal(signal, exit as extern "C" fn(c_int) as libc::sighandler_t) };
        }
    }
}

extern "C" fn on_request_to_end(signal: c_int) {
    CAUGHT.store(signal, SeqCst);
    end_sleep(signal);
}

extern "C" fn end_sleep(_: c_int) {
    anonlock::cli::interrupt_sleep();
}
