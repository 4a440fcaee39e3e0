//! The system calls for signals, for every subcommand.
//!
//! Masks go straight to the kernel. nix has no value for a real-time signal, and musl leaves some of
//! them out of the masks that it reports.

use std::time::Duration;

use anonlock::cli::Alarm;
use libc::c_int;
use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction};
use nix::sys::time::TimeSpec;

/// These suspend a job until it is continued, unless it catches them.
pub const SUSPENDS: [Signal; 3] = [Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU];

/// Signals 1 to 64, as the kernel has them.
#[derive(Clone, Copy, Default)]
pub struct Set(u64);

impl Set {
    /// All but SIGBUS, which must stay unblocked to guard the mapping.
    pub const RELAYED: Self = Self(!(1 << (libc::SIGBUS - 1)));

    pub fn of(signals: impl IntoIterator<Item = Signal>) -> Self {
        signals.into_iter().fold(Self(0), |set, signal| set.with(signal as c_int))
    }

    pub fn with(self, signal: c_int) -> Self {
        Self(self.0 | (1 << (signal - 1)))
    }

    pub fn add(&mut self, signal: c_int) {
        *self = self.with(signal);
    }

    /// The lowest signal that is in both.
    pub fn first_in(self, others: Self) -> Option<c_int> {
        (1..=64).find(|&signal| self.contains(signal) && others.contains(signal))
    }

    pub fn without(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }

    pub fn contains(self, signal: c_int) -> bool {
        self.0 & (1 << (signal - 1)) != 0
    }

    /// Those that have come, and are blocked.
    pub fn pending() -> Self {
        let mut pending = Self(0);
        // SAFETY: the pointer is to our own variable, which has that size.
        unsafe { libc::syscall(libc::SYS_rt_sigpending, &mut pending.0, size_of::<u64>()) };
        pending
    }

    /// Blocks these in this thread. Returns the mask from before.
    pub fn block(self) -> Self {
        self.change_mask(libc::SIG_BLOCK)
    }

    /// Unblocks these in this thread. Returns the mask from before.
    pub fn unblock(self) -> Self {
        self.change_mask(libc::SIG_UNBLOCK)
    }

    pub fn set_as_mask(self) {
        self.change_mask(libc::SIG_SETMASK);
    }

    fn change_mask(self, how: c_int) -> Self {
        let mut old = Self(0);
        // SAFETY: the pointers are to our own variables, which have that size.
        unsafe {
            libc::syscall(libc::SYS_rt_sigprocmask, how, &self.0, &mut old.0, size_of::<u64>())
        };
        old
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sender {
    Terminal,
    /// With the value that it gave, if any. The pid is 0 for the kernel, and for a process that is
    /// outside our PID namespace.
    Process(u32, Option<u64>),
    Timer,
}

#[derive(Clone, Copy)]
pub struct Received {
    pub signal: c_int,
    pub sender: Sender,
    /// The real user of a sender that is a process.
    pub user: u32,
}

impl Received {
    pub fn is_from(&self, pid: u32) -> bool {
        matches!(self.sender, Sender::Process(sender, _) if sender == pid)
    }

    pub fn value(&self) -> Option<u64> {
        if let Sender::Process(_, value) = self.sender { value } else { None }
    }

    /// Whether it suspends or continues a process.
    pub fn is_job_control(&self) -> bool {
        self.signal == libc::SIGCONT || as_suspend(self.signal).is_some()
    }
}

/// Takes one of these blocked signals, unless the time runs out first.
pub fn receive(awaited: Set, timeout: Option<Duration>) -> Option<Received> {
    let timeout = timeout.map(|it| TimeSpec::from(it.min(Duration::from_secs(i32::MAX as u64))));
    let timeout = timeout.as_ref().map_or(std::ptr::null(), |it| std::ptr::from_ref(it.as_ref()));
    // SAFETY: zeros are a valid `siginfo_t`, and each pointer is null or outlives the call. The
    // code says which of its fields are set.
    unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        let call = libc::SYS_rt_sigtimedwait;
        let signal = libc::syscall(call, &awaited.0, &mut info, timeout, size_of::<u64>());
        let sender = match info.si_code {
            libc::SI_KERNEL if is_from_terminal(signal as c_int) => Sender::Terminal,
            libc::SI_TIMER => Sender::Timer,
            code => {
                let value = (code == libc::SI_QUEUE).then(|| info.si_value().sival_ptr as u64);
                Sender::Process(info.si_pid() as u32, value)
            }
        };
        (signal > 0).then_some(Received { signal: signal as c_int, sender, user: info.si_uid() })
    }
}

/// Whether the kernel sends this signal for a terminal. It sends others for timers and limits.
fn is_from_terminal(signal: c_int) -> bool {
    use libc::{SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGWINCH};
    [SIGHUP, SIGINT, SIGQUIT, SIGWINCH, SIGCONT].contains(&signal) || as_suspend(signal).is_some()
}

/// `kill`, or `sigqueue` if there is a value. It signals one process: to the kernel, 0 and negative
/// numbers would mean a group, or every process.
pub fn send(pid: u32, signal: c_int, value: Option<u64>) -> nix::Result<()> {
    let pid = i32::try_from(pid).ok().filter(|&pid| pid > 0).ok_or(Errno::ESRCH)?;
    // SAFETY: the only pointer is to our own variable.
    let result = unsafe {
        match value.map(|value| queued_info(signal, value)) {
            None => libc::kill(pid, signal).into(),
            Some(info) => libc::syscall(libc::SYS_rt_sigqueueinfo, pid, signal, &info),
        }
    };
    Errno::result(result).map(drop)
}

/// A `siginfo_t` as `sigqueue` fills it in. libc has no way to set these fields.
#[repr(C)]
pub struct QueuedInfo {
    /// The signal, an errno, the code, and padding.
    head: [c_int; 4],
    pid: u32,
    uid: u32,
    value: u64,
    rest: [u64; 12],
}

pub fn queued_info(signal: c_int, value: u64) -> QueuedInfo {
    let (pid, uid) = (std::process::id(), nix::unistd::getuid().as_raw());
    QueuedInfo { head: [signal, 0, libc::SI_QUEUE, 0], pid, uid, value, rest: [0; 12] }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Resumed {
    BySigcont,
    /// The kernel does not stop a process group that no shell could continue.
    AtOnce,
}

/// Suspends this process until it is continued, and takes that SIGCONT. Returns `None` at once if a
/// SIGCONT is pending, or if `still_wanted` says no. One that comes while that is asked cancels it too.
pub fn suspend_self(signal: Signal, still_wanted: impl FnOnce() -> bool) -> Option<Resumed> {
    if Set::pending().contains(libc::SIGCONT) {
        return None;
    }
    let stop = Set::of([signal]);
    let handler = set_handler(signal, SigHandler::SigDfl);
    let wanted = raise(signal).is_ok() && still_wanted();
    if wanted {
        stop.unblock().set_as_mask();
    }
    let taken =
        receive(if wanted { Set::of([Signal::SIGCONT]) } else { stop }, Some(Duration::ZERO));
    set_handler(signal, handler);
    wanted.then_some(if taken.is_some() { Resumed::BySigcont } else { Resumed::AtOnce })
}

/// Exits without destructors or handlers, each of which would cost a job page faults.
pub fn exit_at_once(status: u8) -> ! {
    // SAFETY: the call only ends the process.
    unsafe { libc::_exit(status.into()) }
}

pub fn die_of(signal: Signal) -> ! {
    set_handler(signal, SigHandler::SigDfl);
    let _ = raise(signal);
    Set::of([signal]).unblock();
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

/// Returns the handler that it replaced. The new one interrupts system calls.
pub fn set_handler(signal: Signal, handler: SigHandler) -> SigHandler {
    // SAFETY: our handlers use only atomics and system calls.
    let old =
        unsafe { sigaction(signal, &SigAction::new(handler, SaFlags::empty(), SigSet::empty())) };
    old.map_or(SigHandler::SigDfl, |old| old.handler())
}

/// The signal, if it is one of [`SUSPENDS`].
pub fn as_suspend(signal: c_int) -> Option<Signal> {
    SUSPENDS.into_iter().find(|&stop| stop as c_int == signal)
}

/// The signal, if a command takes it as a request to end. Under `nohup`, it ignores a hang-up.
pub fn as_request_to_end(signal: c_int) -> Option<Signal> {
    let requests = [Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM];
    requests.into_iter().find(|&request| request as c_int == signal && !is_ignored(signal))
}

/// Runs a system call, which fails with `EINTR`, or does less, if it has to sleep for `limit`.
pub fn interrupted_after<T>(limit: Duration, call: impl FnOnce() -> T) -> T {
    /// Linux never sends it.
    const UNUSED: Signal = Signal::SIGSTKFLT;
    extern "C" fn interrupt(_: c_int) {}
    let handler = set_handler(UNUSED, SigHandler::Handler(interrupt));
    let mask = Set::of([UNUSED]).unblock();
    let alarm = Alarm::every(limit, UNUSED as c_int);
    let result = call();
    drop(alarm);
    mask.set_as_mask();
    set_handler(UNUSED, handler);
    result
}

pub fn is_ignored(signal: c_int) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only reports.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut current);
        current.sa_sigaction == libc::SIG_IGN
    }
}
