//! The wrapper while its job runs. It starts the keeper, and then only stands in for it.

use std::collections::VecDeque;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::sys::wait;
use nix::unistd::{ForkResult, Pid, fork};

use super::background::Detached;
use super::child::Child;
use super::command_line::CommandLine;
use super::end::{End, Mailboxes};
use super::holds::Holds;
use super::inbox::FROM_WRAPPERS_TERMINAL;
use super::keeper::{self, Wrapper};
use super::launch::Launch;
use crate::acquire::signals::{KEYS, Signals};
use crate::signals::{self, Received, SUSPENDS, Sender, Set};

/// How soon to see whether the keeper has taken a signal, while others wait behind it.
const MAILBOX_POLL: Duration = Duration::from_millis(2);

/// Runs the job. When this returns, the holds have been released, or the keeper has stayed for that.
pub fn run(
    line: &CommandLine,
    signals: &Signals,
    mut holds: Holds,
    caller: Pid,
    detached: nix::Result<Option<Detached>>,
) -> End {
    signals.block_all();
    let wrapper = Wrapper { pid: std::process::id(), caller };
    holds.show_pid(wrapper.pid);
    let mut launch = Launch::new(&line.words, signals, holds.commands_descriptors());
    // SAFETY: any other thread of ours is blocked in a system call, and holds no lock of Rust's.
    let started = detached.and_then(|it| Ok((it, Mailboxes::new()?, unsafe { fork() }?)));
    let (end, late_keys) = match started {
        Ok((detached, mailboxes, ForkResult::Child)) => {
            keeper::main(line, &mut launch, holds, wrapper, mailboxes, detached)
        }
        Ok((_, mailboxes, ForkResult::Parent { child })) => relay(Child::new(child), mailboxes),
        Err(errno) => {
            holds.release(End::Unrunnable(errno), End::Unrunnable(errno));
            (End::Unrunnable(errno), Set::default())
        }
    };
    holds.warn_of_written_data();
    signals.obey_keys(late_keys, || ());
    // We are about to exit, and to free these would copy pages that the keeper's fork has shared.
    std::mem::forget((holds, launch));
    end
}

/// Passes signals on to the keeper until it reports. Also returns the keys that came too late for the job.
fn relay(mut keeper: Child, mailboxes: &Mailboxes) -> (End, Set) {
    let mut keys = Set::default();
    let mut unsent: VecDeque<Received> = VecDeque::new();
    let report = loop {
        let received = signals::receive(Set::RELAYED, unsent.front().map(|_| MAILBOX_POLL));
        match received {
            Some(Received { signal: libc::SIGCHLD, .. }) | None => {}
            Some(it) if it.is_from(keeper.pid()) || it.is_from(std::process::id()) => {}
            Some(Received { signal, sender: Sender::Terminal, .. }) => {
                keys.add(signal);
                let _ = signals::send(keeper.pid(), signal, Some(FROM_WRAPPERS_TERMINAL));
            }
            Some(it) if it.is_job_control() => _ = signals::send(keeper.pid(), it.signal, None),
            Some(it) => unsent.push_back(it),
        }
        if !unsent.is_empty() && !mailboxes.relayed.is_full() {
            unsent.pop_front().into_iter().for_each(|it| mailboxes.relayed.put(it));
            let _ = signals::send(keeper.pid(), libc::SIGCHLD, None);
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
        if keeper.follow_any_suspension() || received.is_some_and(|it| it.signal == libc::SIGCONT) {
            keys = keys.without(Set::of(SUSPENDS));
        }
    };
    if !report.keeper_stays && keeper.status.is_none() {
        let _ = wait::waitpid(Pid::from_raw(keeper.pid() as i32), None);
    }
    while let Some(late) = signals::receive(Set::of(KEYS), Some(Duration::ZERO)) {
        if late.sender == Sender::Terminal {
            keys.add(late.signal);
        }
    }
    (report.end, keys.without(report.from_terminal))
}
