//! Starting processes, and waiting for them. Orphans become our children, so all are descendants.

use std::fs;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::sys::personality::{self, Persona};
use nix::sys::prctl::set_child_subreaper;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, kill, sigaction};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, getpid};

use crate::board::Board;

/// A run takes milliseconds. The limit only turns a hang into a failure.
const STUCK_SECONDS: u32 = 30;

/// The file that has the first panic of a run.
pub const FAILURE: &str = "failure";

/// Set by SIGINT and SIGTERM, so that the check can end its processes and remove its directory.
pub static CANCELLED: AtomicBool = AtomicBool::new(false);

pub fn set_up() {
    set_child_subreaper(true).unwrap();
    // So that the command's code has the same addresses in each run.
    personality::set(Persona::ADDR_NO_RANDOMIZE).unwrap();
    // A single step is much faster if the tracer and the victim are on one processor.
    let mut processor = CpuSet::new();
    processor.set(sched_getcpu().unwrap()).unwrap();
    sched_setaffinity(Pid::from_raw(0), &processor).unwrap();

    extern "C" fn interrupt(signal: i32) {
        CANCELLED.fetch_or(signal != libc::SIGALRM, SeqCst);
    }
    let action = SigAction::new(SigHandler::Handler(interrupt), SaFlags::empty(), SigSet::empty());
    for signal in [Signal::SIGALRM, Signal::SIGINT, Signal::SIGTERM] {
        // SAFETY: the handler only sets an atomic.
        unsafe { sigaction(signal, &action) }.unwrap();
    }
}

/// From now on, waits fail once a run has taken too long.
pub fn start_clock() {
    let every = libc::timeval { tv_sec: STUCK_SECONDS.into(), tv_usec: 0 };
    let timer = libc::itimerval { it_interval: every, it_value: every };
    // SAFETY: `timer` is valid, and the old value is not asked for.
    unsafe { libc::setitimer(libc::ITIMER_REAL, &timer, std::ptr::null_mut()) };
}

/// A panic in any process fails the run. Only the first is kept, since it causes the others.
///
/// It goes to a file, which the tracer prints. If the tracer is killed, the kernel kills the victim,
/// whose hold stays on the board. The next to enter then panics with "two holders", which is false.
pub fn report_panics(board: &'static Board) {
    std::panic::set_hook(Box::new(|panic| {
        if !board.failed.swap(true, SeqCst) {
            let _ = fs::write(FAILURE, panic.to_string());
        }
    }));
}

pub fn fork(work: impl FnOnce()) -> Pid {
    // SAFETY: no caller has a second thread, and the child never returns.
    match unsafe { nix::unistd::fork() }.unwrap() {
        ForkResult::Parent { child } => child,
        ForkResult::Child => {
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
            // SAFETY: it only ends the process.
            unsafe { libc::_exit(outcome.is_err().into()) }
        }
    }
}

/// Every thread of every descendant, with the state that `/proc` shows.
fn descendants(parent: Pid) -> Vec<(Pid, char)> {
    let mut found: Vec<(Pid, char)> = Vec::new();
    for task in fs::read_dir(format!("/proc/{parent}/task")).into_iter().flatten().flatten() {
        let read = |name: &str| fs::read_to_string(task.path().join(name)).unwrap_or_default();
        if parent != getpid() {
            let stat = read("stat");
            found
                .extend(stat.rsplit_once(") ").and_then(|it| Some((parent, it.1.chars().next()?))));
        }
        for child in read("children").split_whitespace() {
            found.extend(descendants(Pid::from_raw(child.parse().unwrap())));
        }
    }
    found
}

pub fn wait_until(what: &str, mut happened: impl FnMut() -> bool) {
    let start = Instant::now();
    while !happened() {
        assert!(!CANCELLED.load(SeqCst));
        assert!(start.elapsed().as_secs() < STUCK_SECONDS.into(), "stuck: never saw that {what}");
        std::thread::sleep(Duration::from_micros(50));
    }
}

/// Waits until the others have done what they can: each is asleep, stopped or gone. One may spin
/// on a stopped victim instead, so this gives up after a while. No verdict depends on it.
pub fn settle() {
    let start = Instant::now();
    wait_until("all is quiet", || {
        std::thread::yield_now();
        descendants(getpid()).iter().all(|(_, state)| !matches!(state, 'R' | 'D'))
            || start.elapsed().as_secs() > 0
    });
}

/// Returns once it has stopped.
pub fn stop(child: Pid) {
    kill(child, Signal::SIGSTOP).unwrap();
    waitpid(child, Some(WaitPidFlag::WUNTRACED)).unwrap();
}

/// Returns once it has closed its descriptors.
pub fn kill_and_wait(pid: Pid) {
    kill(pid, Signal::SIGKILL).unwrap();
    waitpid(pid, None).unwrap();
}

/// Waits for a wrapper whose keeper was killed. It ends in the same way, unless the job was over.
pub fn finish_or_die(wrapper: Pid) {
    match waitpid(wrapper, None) {
        Ok(WaitStatus::Exited(_, 0) | WaitStatus::Signaled(_, Signal::SIGKILL, _)) => {}
        other => panic!("the wrapper did not follow its keeper: {other:?}"),
    }
}

/// Waits for a child, or for all descendants. Each must succeed, unless we have killed it.
pub fn finish(which: Option<Pid>) {
    loop {
        match waitpid(which, None) {
            Ok(WaitStatus::Exited(_, 0)) => {}
            Err(Errno::ECHILD) => return,
            Err(_) => panic!("stuck: some process has not finished"),
            Ok(status) => panic!("a process has failed: {status:?}"),
        }
    }
}

pub fn kill_all() {
    loop {
        descendants(getpid()).into_iter().for_each(|(pid, _)| _ = kill(pid, Signal::SIGKILL));
        if waitpid(None, None) == Err(Errno::ECHILD) {
            return;
        }
    }
}
