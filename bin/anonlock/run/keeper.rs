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

use std::time::Duration;

use anonlock::cli::process::{KEEPER, Process};
use libc::{SIGCHLD, SIGCONT, SIGTERM, c_int};
use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::{Pid, getpgrp, getppid, setsid};

use super::background::Detached;
use super::child::Child;
use super::command_line::CommandLine;
use super::end::{End, Mailboxes, Report};
use super::holds::Holds;
use super::inbox::{Inbox, Reach};
use super::launch::Launch;
use super::time_limit::Countdown;
use crate::processes::{SendSignal, Work, close_descriptors_but};
use crate::signals::{self, Received, Sender, Set, as_request_to_end, as_suspend};
use crate::stop_request;

/// Nothing tells us when a grandchild ends, so we look at leftover work: at first soon, and then seldom.
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub struct Wrapper {
    /// For the keeper it is 0 if the wrapper is outside its PID namespace, as after `unshare -p`.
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
    inbox: Inbox,
    /// With `--background`, until the command has started.
    detached: Option<Detached>,
    /// Whether a signal has asked the job to end when its time was already up.
    signalled_past_limit: bool,
}

/// For the wrapper's new child, which has every signal blocked.
pub fn main(
    line: &CommandLine,
    launch: &mut Launch,
    holds: Holds,
    mut wrapper: Wrapper,
    mailboxes: &'static Mailboxes,
    detached: Option<Detached>,
) -> ! {
    let _ = prctl::set_name(KEEPER);
    let _ = prctl::set_pdeathsig(Signal::SIGCONT);
    // qemu-user refuses this. Orphans then escape us, and only the descriptors can keep their hold.
    let knows_work = prctl::set_child_subreaper(true).is_ok();
    let pid = std::process::id();
    if getppid().as_raw() == 0 {
        wrapper.pid = 0;
    }
    let mut keeper = Keeper {
        line,
        holds,
        wrapper,
        mailboxes,
        work: if line.whole_tree { Work::whole_tree(pid) } else { Work::new(pid) },
        countdown: Countdown::start(line.time_limit),
        wrapper_end: None,
        inbox: Inbox::new(wrapper.pid, wrapper.caller.as_raw() as u32, &mailboxes.canary),
        detached,
        signalled_past_limit: false,
    };
    let end = keeper.run(launch);
    if knows_work || !keeper.awaits_work(end) {
        keeper.holds.release(end, keeper.wrapper_end.unwrap_or(end));
    } else {
        // There may be work that we cannot see, so the holds are left to its descriptors.
        keeper.holds.set_ending(end);
    }
    keeper.report(end, false);
    // The work's last act may have been to stop the whole group.
    if keeper.countdown.cause().is_some() {
        keeper.continue_wrapper();
    }
    drop(keeper.inbox);
    signals::exit_at_once(0)
}

impl Keeper<'_> {
    /// Starts the command, again if a key suspended it before `exec`. Returns when the holds may end.
    fn run(&mut self, launch: &mut Launch) -> End {
        loop {
            let (mut command, caught) =
                match launch.spawn(&self.mailboxes.start_failure, self.wrapper.pid) {
                    Ok((pid, caught)) => (Child::new(pid), caught),
                    Err(errno) => return End::Unrunnable(errno),
                };
            self.work.set_command(command.pid());
            if let Some(detached) =
                self.detached.take_if(|_| !self.mailboxes.start_failure.is_full())
            {
                detached.report_start();
            }
            caught.into_iter().for_each(|received| self.handle(&mut command, received, false));
            match (self.supervise(&mut command), self.inbox.told_to_end) {
                (End::Unrunnable(Errno::EINTR), Some(signal)) => return End::Cancelled(signal),
                (End::Unrunnable(Errno::EINTR), None) => {
                    command.pending_suspend.into_iter().for_each(|(it, _)| self.suspend(it));
                }
                (end, _) => return end,
            }
        }
    }

    fn supervise(&mut self, command: &mut Child) -> End {
        let mut pause: Option<Duration> = None;
        let mut command_end: Option<End> = None;
        loop {
            // The wrapper may have gone before its death could signal us.
            if self.notice_wrappers_death() && command.status.is_none() {
                self.holds.show_pid(command.pid());
            }
            let look = if command_end.is_some() { pause } else { self.next_look() };
            let steps = [look, self.inbox.next_step(), self.countdown.next_step()];
            self.receive(command, steps.into_iter().flatten().min());
            let (is_settled, has_children) = (self.inbox.is_settled(), command.reap());
            // A signal to the whole group may have ended a process before we read our own copy.
            if is_settled || command.status.is_some() {
                while self.receive(command, Some(Duration::ZERO)) {}
            }
            command_end = command_end.or_else(|| command.status.map(|it| self.end_of_command(it)));
            let held = if is_settled { self.inbox.take_held() } else { Vec::new() };
            self.inbox
                .start_canary(has_children && (command_end.is_none() || self.wrapper_stays()));
            self.work.canary = self.inbox.canary.as_ref().map(|canary| canary.pid);
            if has_children {
                self.follow_work(command_end, &held);
            }
            held.into_iter()
                .for_each(|(it, reach)| self.pass_on(command, it, reach == Reach::Group));
            if has_children && self.countdown.is_up() {
                self.end_work(command);
            }
            let Some(command_end) = command_end else {
                if command.follow_suspension(self.wrapper.caller, || self.may_suspend()) {
                    self.continue_wrapper();
                }
                continue;
            };

            self.notice_wrappers_death();
            // With `--whole-tree`, a signal to the job can kill its work after the command has exited.
            let killer = command.killed_orphans.first_in(self.inbox.all);
            let killed =
                killer.filter(|_| self.line.whole_tree).map(|it| End::killed_by(it, &self.inbox));
            let end = self.countdown.cause().or(self.wrapper_end).or(killed).unwrap_or(command_end);
            let awaited = (has_children && self.awaits_work(end)).then(|| self.work.remaining());
            let Some(worker) = awaited.flatten() else { return end };
            if !self.wrapper_stays() {
                self.holds.show_pid(worker);
                self.dismiss_wrapper(end);
            }
            pause = Some(pause.map_or(SHORTEST_PAUSE, |last| LONGEST_PAUSE.min(last * 2)));
        }
    }

    /// While signals are held, we do not know whether the job still runs normally, and take no look.
    fn next_look(&self) -> Option<Duration> {
        self.work.next_step().filter(|_| self.inbox.held_since.is_none())
    }

    /// Tells daemons from work for as long as that can be done. `held` are about to be passed on.
    fn follow_work(&mut self, command_end: Option<End>, held: &[(Received, Reach)]) {
        let is_up = self.countdown.is_up();
        let is_signalled =
            command_end.map_or(self.inbox.is_ending(), |_| self.inbox.told_to_end.is_some());
        let is_cut = is_signalled || is_up || self.wrapper_end.is_some_and(|it| !it.is_harmless());
        // Whether nothing can have been killed yet, so that every orphan was let go by its starter.
        let is_unharmed = match command_end {
            None if self.inbox.held_since.is_some() && !is_up => return,
            None if !is_cut => return self.work.watch(),
            None if is_signalled => !held.is_empty() && held.iter().all(|it| it.1 == Reach::One),
            None => true,
            Some(end) => !is_signalled && (end.is_harmless() || is_cut && !end.work_keeps_lock()),
        };
        if is_unharmed {
            self.work.note_daemons();
        }
        if is_cut || !is_unharmed {
            self.work.freeze();
        }
    }

    /// Whether we stay for what the command has left running.
    fn awaits_work(&self, end: End) -> bool {
        self.line.whole_tree
            || end.work_keeps_lock() && (!self.holds.is_empty() || self.countdown.is_running())
    }

    /// Whether the wrapper is still there, and waits for that work too.
    fn wrapper_stays(&self) -> bool {
        let stays = match self.countdown.is_up() {
            true => !self.signalled_past_limit && self.work.is_visible(),
            false => self.line.whole_tree,
        };
        // When the first process of a PID namespace ends, the kernel kills the others. And we cannot
        // signal a wrapper that is outside ours.
        self.wrapper_end.is_none() && (stays || self.wrapper.pid <= 1)
    }

    fn end_of_command(&self, status: c_int) -> End {
        self.mailboxes.start_failure.take().map_or(End::of(status, &self.inbox), End::Unrunnable)
    }

    /// Waits for a signal, and takes any that the wrapper has left for us. Returns whether one came.
    fn receive(&mut self, command: &mut Child, timeout: Option<Duration>) -> bool {
        let direct = signals::receive(Set::RELAYED, timeout);
        let relayed = self.mailboxes.relayed.take();
        direct.into_iter().for_each(|received| self.handle(command, received, false));
        relayed.into_iter().for_each(|received| self.handle(command, received, true));
        direct.is_some() || relayed.is_some()
    }

    /// Acts on a signal that is for us. One for the job is passed on, or held until its copies have come.
    fn handle(&mut self, command: &mut Child, received: Received, through_wrapper: bool) {
        let Received { signal, sender, user } = received;
        if let Some(kill_after) = stop_request::read(received) {
            return self.countdown.stop(kill_after, user);
        }
        let is_own =
            !through_wrapper && (sender == Sender::Timer || received.is_from(std::process::id()));
        // The wrapper's death sends us a SIGCONT, in case we are suspended.
        let wrapper_died = received.is_from(self.wrapper.pid) && self.notice_wrappers_death();
        if signal == SIGCHLD
            || is_own
            || wrapper_died && signal == SIGCONT
            || !self.inbox.note(received)
        {
            return;
        }
        self.signalled_past_limit |=
            self.countdown.cause().is_some() && as_request_to_end(signal).is_some();
        if signal == SIGCONT && !received.is_from(self.wrapper.pid) {
            self.continue_wrapper();
        }
        if self.inbox.is_from_terminal(received) || received.is_job_control() {
            self.pass_on(command, received, sender == Sender::Terminal);
        } else {
            self.inbox.hold(received, through_wrapper);
        }
    }

    /// Passes a signal on: to the command, or else to the work that the wrapper still waits for.
    fn pass_on(&mut self, command: &mut Child, received: Received, reached_group: bool) {
        // An enclosing job's time limit has signalled each of our processes, in whatever group.
        let is_keeper = |pid: u32| Process::of(pid).is_some_and(|sender| sender.is_keeper());
        if reached_group
            && matches!(received, Received { signal: SIGTERM, sender: Sender::Process(pid, _), .. } if is_keeper(pid))
        {
            return;
        }
        if command.status.is_none() {
            return command.pass_on(received, self.inbox.is_from_terminal(received), reached_group);
        }
        if !self.wrapper_stays() {
            return;
        }
        let (work, group) = (self.work.list(), getpgrp().as_raw() as u32);
        let missed = work.iter().filter(|process| !(reached_group && process.group == group));
        let value = received.value().filter(|_| !self.inbox.is_from_terminal(received));
        missed.for_each(|process| _ = process.signal_with(received.signal, value));
        if let Some(suspend) = as_suspend(received.signal) {
            self.suspend(suspend);
            self.work.list().iter().for_each(|process| _ = process.signal(SIGCONT));
        }
    }

    /// Whether the keeper may suspend itself. It may not while it has work to end.
    fn may_suspend(&self) -> bool {
        !self.countdown.is_up() && !stop_request::is_pending()
    }

    /// Obeys a signal to suspend for which there is no command.
    fn suspend(&self, signal: Signal) {
        if signals::suspend_self(signal, || self.may_suspend()).is_some() {
            self.continue_wrapper();
        }
    }

    fn end_work(&mut self, command: &Child) {
        let mut work: Vec<Process> = self.work.list();
        // There may be no `/proc`.
        if command.status.is_none() && work.iter().all(|process| process.pid != command.pid()) {
            work.insert(
                0,
                Process { pid: command.pid(), parent: std::process::id(), ..Process::default() },
            );
        }
        self.holds.show_being_ended();
        self.countdown.enforce(&work);
        self.countdown.cause().into_iter().for_each(|end| self.holds.set_ending(end));
        self.continue_wrapper();
    }

    /// Sends the wrapper SIGCONT. It was suspended when we were, and may have missed the one that we got.
    fn continue_wrapper(&self) {
        if self.wrapper.pid != 0 && getppid().as_raw() as u32 == self.wrapper.pid {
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
            let is_interrupted = self.signalled_past_limit && self.inbox.all.contains(libc::SIGINT);
            self.report(if is_interrupted { End::Interrupted } else { end }, true);
            let _ = signals::send(self.wrapper.pid, SIGCHLD, None);
        }
    }

    /// Tells the wrapper how to exit, unless it has been told, or has gone.
    fn report(&mut self, end: End, keeper_stays: bool) {
        if self.wrapper_end.is_none() {
            self.wrapper_end = Some(end);
            self.mailboxes.report.put(Report {
                end,
                from_terminal: self.inbox.from_terminal,
                keeper_stays,
            });
        }
    }

    /// The caller may be waiting for the end of a pipe, or of another lock, that we inherited.
    fn close_callers_descriptors(&mut self) {
        self.detached = None;
        close_descriptors_but(self.holds.all_descriptors().chain(self.work.descriptors()));
    }
}
