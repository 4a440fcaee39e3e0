//! Ending all of a job's work: SIGTERM, and SIGKILL a while later. The time limit and `anonlock stop`
//! both do it.
//!
//! Nothing is stopped in order to be signalled, so that no kill of ours can leave it stopped.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use anonlock::cli::{Alarm, Process};
use libc::{SIGCONT, SIGKILL, SIGTERM};

use super::end::End;
use crate::processes::SendSignal;

pub const DEFAULT_KILL_AFTER: Duration = Duration::from_secs(10);
/// How often to look at what is left of the job, once it has been told to end.
const POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct TimeLimit {
    /// From the start until SIGTERM.
    pub run: Duration,
    /// From then until SIGKILL.
    pub kill_after: Duration,
}

/// Its times count from `start`. `Duration::MAX` is never.
pub struct Countdown {
    start: Instant,
    terminate_at: Duration,
    kill_at: Duration,
    /// Why the work has been told to end, once it has.
    cause: Option<End>,
    /// Those that have had their SIGTERM.
    terminated: HashSet<u32>,
    /// Whether one of those catches it, and so may start processes to clean up.
    cleans_up: bool,
    /// Continues the keeper at the limit, if it is stopped.
    _alarm: Option<Alarm>,
}

impl Countdown {
    pub fn start(limit: Option<TimeLimit>) -> Self {
        Self {
            start: Instant::now(),
            terminate_at: limit.map_or(Duration::MAX, |limit| limit.run),
            kill_at: limit
                .map_or(Duration::MAX, |limit| limit.run.saturating_add(limit.kill_after)),
            cause: None,
            terminated: HashSet::new(),
            cleans_up: false,
            _alarm: limit.and_then(|limit| Alarm::every(limit.run, SIGCONT).ok()),
        }
    }

    /// Makes the time be up now, at that user's request.
    pub fn stop(&mut self, kill_after: Duration, user: u32) {
        self.terminate_at = Duration::ZERO;
        self.kill_at = self.kill_at.min(self.start.elapsed().saturating_add(kill_after));
        self.cause.get_or_insert(End::Stopped(user));
    }

    pub fn is_running(&self) -> bool {
        self.terminate_at != Duration::MAX
    }

    pub fn is_up(&self) -> bool {
        self.is_running() && self.start.elapsed() >= self.terminate_at
    }

    pub fn cause(&self) -> Option<End> {
        self.cause
    }

    /// How long until [`Countdown::enforce`] should be called.
    pub fn next_step(&self) -> Option<Duration> {
        self.is_running().then(|| match self.cause {
            None => self.terminate_at.saturating_sub(self.start.elapsed()),
            Some(_) => self.kill_at.checked_sub(self.start.elapsed()).unwrap_or(POLL).min(POLL),
        })
    }

    /// For when the time is up. `work` is a new listing, with parents before their children, so that
    /// no shell sees a step end and starts the next.
    pub fn enforce(&mut self, work: &[Process]) {
        self.cause.get_or_insert(End::TimedOut);
        let is_first = self.terminated.is_empty();
        if !is_first && self.start.elapsed() >= self.kill_at {
            return work.iter().for_each(|process| _ = process.signal(SIGKILL));
        }
        // A process may have forked between our listing and its signal. If that ended it, the child
        // is our orphan now, and is due too, unless it may be part of a clean-up.
        let keeper = std::process::id();
        let mut due: HashSet<u32> = HashSet::from_iter((!self.cleans_up).then_some(keeper));
        for process in work {
            if (is_first || due.contains(&process.parent)) && self.terminated.insert(process.pid) {
                due.insert(process.pid);
                self.cleans_up |= process.catches(SIGTERM);
                let _ = process.signal(SIGTERM);
            }
        }
        // We are no longer suspended with the job, so a Ctrl-Z would hang the terminal until SIGKILL.
        let may_be_stopped = work.iter().filter(|it| it.stopped || due.contains(&it.pid));
        may_be_stopped.for_each(|process| _ = process.signal(SIGCONT));
    }
}
