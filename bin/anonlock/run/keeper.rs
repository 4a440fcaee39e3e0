//! The keeper: the command's parent, and the one loop that supervises a job.
//!
//! ```text
//! wrapper ── keeper ── command ── its descendants
//! ```
//!
//! It is a subreaper, so it knows the job's [`Work`]. It passes signals on, keeps the time limit,
//! and releases the holds: at once if the command exits by itself, and otherwise when the work has
//! gone. It stays in the wrapper's process group for as long as the command runs, so that the
//! terminal treats the command as if it were the wrapper's child.

use std::collections::HashSet;
use std::os::fd::AsRawFd;
use std::time::Duration;

use anonlock::cli::Process;
use anonlock::cli::process::{self, KEEPER};
use libc::{SIGCHLD, SIGCONT, c_int};
use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::{Pid, getpgrp, getppid, getsid, setsid};

use super::child::Child;
use super::command_line::CommandLine;
use super::end::{End, Mailboxes, Report};
use super::holds::Holds;
use super::launch::Launch;
use super::signal_history::SignalHistory;
use super::time_limit::Countdown;
use crate::acquire::signals::Signals;
use crate::processes::{SendSignal, Work};
use crate::signals::{self, Received, Sender, Set, as_request_to_end, as_stop};
use crate::stop_request;

/// Nothing tells us when work becomes a daemon, so we look: at first soon, and then more seldom.
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub struct Wrapper {
    pub pid: u32,
    /// Its parent.
    pub caller: Pid,
}

struct Keeper<'a> {
    line: &'a CommandLine,
    holds: Holds<'a>,
    wrapper: Wrapper,
    mailboxes: &'static Mailboxes,
    work: Work,
    countdown: Countdown,
    /// `Some` once the wrapper has gone: how the job ended for the caller.
    wrapper_end: Option<End>,
    history: SignalHistory,
    /// Whether a signal has asked the job to end when its time was already up.
    signalled_past_limit: bool,
}

/// For the wrapper's new child, which has every signal blocked.
pub fn main(
    line: &CommandLine,
    signals: &Signals,
    holds: Holds,
    wrapper: Wrapper,
    mailboxes: &'static Mailboxes,
) -> ! {
    let _ = prctl::set_name(KEEPER);
    let _ = prctl::set_pdeathsig(Signal::SIGCONT);
    // qemu-user refuses this. Orphans then escape us, and only the descriptors can keep their hold.
    let knows_work = prctl::set_child_subreaper(true).is_ok();
    let (pid, session) = (std::process::id(), getsid(None).map_or(0, |it| it.as_raw() as u32));
    let mut keeper = Keeper {
        line,
        holds: if line.wrapper_releases() { holds.close_our_copies() } else { holds },
        wrapper,
        mailboxes,
        work: if line.whole_tree { Work::whole_tree(pid) } else { Work::in_session(pid, session) },
        countdown: Countdown::start(line.time_limit),
        wrapper_end: None,
        history: SignalHistory::new(wrapper.pid),
        signalled_past_limit: false,
    };
    let end = keeper.run(signals);
    if knows_work || !keeper.awaits_work(end) {
        keeper.holds.release(end, keeper.wrapper_end.unwrap_or(end));
    } else {
        // There may be work that we cannot see, so the holds are left to its descriptors.
        keeper.holds.set_ending(end);
    }
    mailboxes.report.put(Report {
        end,
        from_terminal: keeper.history.from_terminal,
        keeper_stays: false,
    });
    // SAFETY: the call only ends the process.
    unsafe { libc::_exit(0) }
}

impl Keeper<'_> {
    /// Starts the command, again if a key stopped it before `exec`. Returns when the holds may end.
    fn run(&mut self, signals: &Signals) -> End {
        loop {
            let inherited = Vec::from_iter(self.holds.descriptors().filter(|_| !self.line.close));
            let launch = Launch::new(&self.line.words, signals, &inherited);
            let (mut command, caught) =
                match launch.spawn(&self.mailboxes.start_failure, self.wrapper.pid) {
                    Ok((pid, caught)) => (Child::new(pid), caught),
                    Err(errno) => return End::Unrunnable(errno),
                };
            self.work.include_session_of(command.pid());
            caught.into_iter().for_each(|received| self.handle(&mut command, received));
            match (self.supervise(&mut command), self.history.told_to_end) {
                (End::Unrunnable(Errno::EINTR), Some(signal)) => return End::Cancelled(signal),
                (End::Unrunnable(Errno::EINTR), None) => {
                    command.pending_suspend.into_iter().for_each(|(signal, _)| self.stop(signal));
                }
                (end, _) => return end,
            }
        }
    }

    fn supervise(&mut self, command: &mut Child) -> End {
        let mut command_end: Option<End> = None;
        let mut pause: Option<Duration> = None;
        loop {
            // The wrapper may have gone before its death could signal us.
            if self.notice_wrappers_death() && command.status.is_none() {
                self.holds.show_pid(command.pid());
            }
            let timeout = pause.into_iter().chain(self.countdown.next_step()).min();
            if let Some(received) = signals::receive(Set::RELAYED, timeout) {
                self.handle(command, received);
            }
            let has_children = command.reap();
            if let (None, Some(status)) = (command_end, command.status) {
                command_end = Some(self.end_of_command(status));
            }
            if has_children && self.countdown.is_up() {
                self.end_work(command);
            }
            let Some(command_end) = command_end else {
                if command.follow_stop(self.wrapper.caller, || self.may_stop()) {
                    self.continue_wrapper();
                }
                continue;
            };

            self.notice_wrappers_death();
            // The time limit or `stop` overrides the wrapper's end, which overrides the command's.
            let end = self.countdown.cause().or(self.wrapper_end).unwrap_or(command_end);
            let awaited = (has_children && self.awaits_work(end)).then(|| self.work.remaining());
            let Some(worker) = awaited.flatten() else { return end };
            if self.wrapper_end.is_some() || !self.wrapper_waits() {
                self.holds.show_pid(worker);
                self.dismiss_wrapper(end);
            }
            pause = Some(pause.map_or(SHORTEST_PAUSE, |last| LONGEST_PAUSE.min(last * 2)));
        }
    }

    /// Whether we stay for what the command has left running.
    fn awaits_work(&self, end: End) -> bool {
        self.line.whole_tree
            || end.work_keeps_lock() && (!self.holds.is_empty() || self.countdown.is_running())
    }

    /// Whether the wrapper, too, stays for that work.
    fn wrapper_waits(&self) -> bool {
        // When the first process of a PID namespace ends, the kernel kills the others.
        self.wrapper.pid == 1
            || match self.countdown.cause() {
                // With `-o`, to let the wrapper go would end the hold.
                Some(_) if self.signalled_past_limit && !self.line.wrapper_releases() => false,
                Some(_) => self.work.is_visible(),
                None => self.line.whole_tree,
            }
    }

    fn end_of_command(&mut self, status: c_int) -> End {
        // A signal to the whole group may have ended the command before we read our own copy.
        while let Some(late) = signals::receive(Set::RELAYED, Some(Duration::ZERO)) {
            self.note(late);
        }
        let end = End::of(status, self.history.told_to_end, self.history.interrupted);
        self.mailboxes.start_failure.take().map_or(end, End::Unrunnable)
    }

    /// Remembers what the signal asks of us. Returns whether it is for the job.
    fn note(&mut self, received: Received) -> bool {
        let Received { signal, sender } = received;
        if let Some(kill_after) = stop_request::read(received) {
            self.countdown.stop(kill_after);
            return false;
        }
        if signal == SIGCHLD || sender == Sender::Timer || received.is_from(std::process::id()) {
            return false;
        }
        // The wrapper's death sends us a SIGCONT, in case we are stopped.
        let wrapper_died = received.is_from(self.wrapper.pid) && self.notice_wrappers_death();
        if wrapper_died && signal == SIGCONT || !self.history.add(received) {
            return false;
        }
        self.signalled_past_limit |=
            self.countdown.cause().is_some() && as_request_to_end(signal).is_some();
        if signal == SIGCONT && !received.is_from(self.wrapper.pid) {
            self.continue_wrapper();
        }
        true
    }

    /// Passes a signal on: to the command, or else to the work that the wrapper still waits for.
    fn handle(&mut self, command: &mut Child, received: Received) {
        if !self.note(received) || command.status.is_some() && self.wrapper_end.is_some() {
            return;
        }
        let Received { signal, sender } = received;
        let reached_group = sender == Sender::Kernel;
        if command.status.is_none() {
            if signal != libc::SIGWINCH && signal != SIGCONT && as_stop(signal).is_none() {
                // The signal may end `su` or `sudo`, whose step would then look like a daemon.
                self.work.note_step_sessions();
            }
            return command.pass_on(signal, self.history.is_from_terminal(received), reached_group);
        }
        let (work, group) = (self.work.list(), getpgrp().as_raw() as u32);
        let missed = work.iter().filter(|process| !(reached_group && process.group == group));
        missed.for_each(|process| _ = process.signal(signal));
        if let Some(stop) = as_stop(signal) {
            self.stop(stop);
            self.work.list().iter().for_each(|process| _ = process.signal(SIGCONT));
        }
    }

    /// Once the job is to be ended, we must keep running.
    fn may_stop(&self) -> bool {
        !self.countdown.is_up() && !stop_request::is_pending()
    }

    /// Obeys a stop signal for which there is no command.
    fn stop(&self, signal: Signal) {
        if signals::stop_self(signal, || self.may_stop()).is_some() {
            self.continue_wrapper();
        }
    }

    fn end_work(&mut self, command: &Child) {
        let mut work: Vec<Process> = self.work.list();
        // There may be no `/proc`.
        if command.status.is_none() && work.iter().all(|process| process.pid != command.pid()) {
            work.insert(0, self.work.child(command.pid()));
        }
        self.countdown.enforce(&work);
        self.countdown.cause().into_iter().for_each(|end| self.holds.set_ending(end));
        self.continue_wrapper();
    }

    /// Sends the wrapper SIGCONT. It stopped when we did, and may have missed the one that we got.
    fn continue_wrapper(&self) {
        if getppid().as_raw() as u32 == self.wrapper.pid {
            let _ = signals::send(self.wrapper.pid, SIGCONT, None);
        }
    }

    /// Returns whether the wrapper has gone. If it was killed, the job is cut short.
    fn notice_wrappers_death(&mut self) -> bool {
        if self.wrapper_end.is_none() && getppid().as_raw() as u32 != self.wrapper.pid {
            self.wrapper_end = Some(End::Killed(libc::SIGKILL as u8));
            self.close_callers_descriptors();
        }
        self.wrapper_end.is_some()
    }

    /// Lets the wrapper exit, while we stay for the work.
    fn dismiss_wrapper(&mut self, end: End) {
        // The caller's signals and terminal no longer concern us.
        let callers_group = getpgrp().as_raw() as u32;
        if setsid().is_ok() {
            self.work.hang_up_orphans(callers_group);
        }
        if self.wrapper_end.is_none() {
            self.holds.set_ending(end);
            self.close_callers_descriptors();
            let end = if self.signalled_past_limit && self.history.interrupted {
                End::Interrupted
            } else {
                end
            };
            self.wrapper_end = Some(end);
            self.mailboxes.report.put(Report {
                end,
                from_terminal: self.history.from_terminal,
                keeper_stays: true,
            });
            let _ = signals::send(self.wrapper.pid, SIGCHLD, None);
        }
    }

    /// The caller may be waiting for the end of a pipe, or of another lock, that we inherited.
    fn close_callers_descriptors(&self) {
        let kept: HashSet<c_int> = self.holds.all_descriptors().map(|it| it.as_raw_fd()).collect();
        // The low numbers are for when there is no `/proc`.
        let open = process::numbers_in("/proc/self/fd")
            .unwrap_or_default()
            .into_iter()
            .chain(0..64)
            .map(|it| it as c_int);
        for descriptor in open.filter(|descriptor| !kept.contains(descriptor)) {
            // SAFETY: we use no other descriptor, and end without dropping their owners.
            unsafe { libc::close(descriptor) };
        }
    }
}
