//! The wrapper while its job runs. It starts the keeper, and then only stands in for it.

use std::time::Duration;

use nix::sys::signal::Signal;
use nix::sys::wait;
use nix::unistd::{ForkResult, Pid, fork, getppid};

use super::child::Child;
use super::command_line::CommandLine;
use super::end::{End, Mailboxes};
use super::holds::Holds;
use super::keeper::{self, Wrapper};
use super::signal_history::FROM_WRAPPERS_TERMINAL;
use crate::acquire::signals::{KEYS, Signals};
use crate::signals::{self, Received, STOPS, Sender, Set};
use crate::stop_request;

/// Runs the job. When this returns, the holds have been released, or the keeper has stayed for that.
pub fn run(line: &CommandLine, signals: &Signals, mut holds: Holds) -> End {
    signals.block_all();
    let wrapper = Wrapper { pid: std::process::id(), caller: getppid() };
    // SAFETY: any other thread of ours is blocked in a system call, and holds no lock of Rust's.
    let started = Mailboxes::new().and_then(|mailboxes| Ok((mailboxes, unsafe { fork() }?)));
    let (end, late_keys) = match started {
        Ok((mailboxes, ForkResult::Child)) => {
            keeper::main(line, signals, holds, wrapper, mailboxes)
        }
        Ok((mailboxes, ForkResult::Parent { child })) => relay(Child::new(child), mailboxes),
        Err(errno) => (End::Unrunnable(errno), Set::default()),
    };
    if started.is_err() || line.wrapper_releases() {
        holds.release(end, end);
    }
    holds.warn_of_appended_data();
    signals.obey_keys(late_keys, || ());
    end
}

/// Passes signals on to the keeper until it reports. Also returns the keys that came too late for the job.
fn relay(mut keeper: Child, mailboxes: &Mailboxes) -> (End, Set) {
    let mut keys = Set::default();
    let report = loop {
        let received = signals::receive(Set::RELAYED, None);
        match received {
            Some(Received { signal: libc::SIGCHLD, .. }) | None => {}
            Some(it) if it.is_from(keeper.pid()) || it.is_from(std::process::id()) => {}
            Some(Received { signal, sender: Sender::Kernel }) => {
                keys = keys.with(signal);
                let _ = signals::send(keeper.pid(), signal, Some(FROM_WRAPPERS_TERMINAL));
            }
            Some(Received { signal: stop_request::SIGNAL, sender: Sender::Process(_, value) }) => {
                let _ = signals::send(keeper.pid(), stop_request::SIGNAL, value);
            }
            Some(Received { signal, .. }) => _ = signals::send(keeper.pid(), signal, None),
        }
        keeper.reap();
        match (mailboxes.report.take(), keeper.status) {
            (Some(report), _) => break report,
            // Somebody killed it, perhaps as the command's `$PPID`. The descriptors keep the holds.
            (None, Some(status)) => {
                signals::die_of(Signal::try_from(libc::WTERMSIG(status)).unwrap_or(Signal::SIGKILL))
            }
            (None, None) => {}
        }
        // SIGCONT cancels a Ctrl-Z, perhaps before the keeper has read its own copy.
        if keeper.follow_any_stop() || received.is_some_and(|it| it.signal == libc::SIGCONT) {
            keys = keys.without(Set::of(STOPS));
        }
    };
    if !report.keeper_stays && keeper.status.is_none() {
        let _ = wait::waitpid(Pid::from_raw(keeper.pid() as i32), None);
    }
    while let Some(late) = signals::receive(Set::of(KEYS), Some(Duration::ZERO)) {
        if late.sender == Sender::Kernel {
            keys = keys.with(late.signal);
        }
    }
    (report.end, keys.without(report.from_terminal))
}
