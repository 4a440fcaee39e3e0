//! The course of a run: start the workers, kill some, watch for a stall, and see them all finish.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use super::plan::Plan;
use super::processes::WorkerProcesses;
use super::progress::Progress;
use super::shared::SharedMemory;
use crate::failure::Failure;
use crate::signals::{self, Set};

const TICK: Duration = Duration::from_millis(10);
/// The tick while we wait for the survivors of a kill.
const SHORT_TICK: Duration = Duration::from_micros(200);
/// The most that one tick counts towards a stall. After Ctrl-Z, the pause was not the lock's fault.
const LONGEST_TICK: Duration = Duration::from_millis(100);

/// Why a run ended early.
pub enum EarlyEnd {
    Stall,
    Signal(Signal),
    Failure(Failure),
}

pub struct RunSummary {
    pub elapsed: Duration,
    pub kills: u64,
    pub early_end: Option<EarlyEnd>,
}

struct StressSupervisor<'a> {
    plan: &'a Plan,
    memory: &'a SharedMemory,
    /// The blocked signals that end the run early.
    endings: Set,
    processes: WorkerProcesses<'a>,
    progress: Progress,
    /// When the gate opened.
    start: Option<Instant>,
    kills: u64,
    /// Figures that change whenever a worker gets anywhere.
    activity: [u64; 3],
    /// For how long they have not changed.
    quiet: Duration,
}

/// Runs the plan. Every worker has been reaped when it returns.
pub fn supervise(
    plan: &Plan,
    memory: &SharedMemory,
    endings: Set,
    processes: WorkerProcesses,
) -> RunSummary {
    let mut supervisor = StressSupervisor {
        plan,
        memory,
        endings,
        processes,
        progress: Progress::new(),
        start: None,
        kills: 0,
        activity: [0; 3],
        quiet: Duration::ZERO,
    };
    let ran = supervisor.start_workers().and_then(|()| supervisor.run());
    let elapsed = supervisor.elapsed();
    let early_end = ran.and_then(|()| supervisor.stop_workers()).err();
    RunSummary { elapsed, kills: supervisor.kills, early_end }
}

impl StressSupervisor<'_> {
    fn start_workers(&mut self) -> Result<(), EarlyEnd> {
        for worker in 0..self.plan.workers {
            self.processes.start(worker).map_err(EarlyEnd::Failure)?;
            if worker % 64 == 63 {
                self.tick(Duration::ZERO)?;
            }
        }
        while self.memory.total(|stats| &stats.attached) < self.plan.workers as u64 {
            self.tick(TICK)?;
        }
        self.start = Some(Instant::now());
        self.processes.open_gate();
        Ok(())
    }

    fn run(&mut self) -> Result<(), EarlyEnd> {
        let interval = self.plan.kill_every.unwrap_or(Duration::MAX);
        let mut next_kill = interval;
        while self.elapsed() < self.plan.length && self.kills < self.plan.kills {
            if self.elapsed() >= next_kill {
                next_kill = self.elapsed().saturating_add(interval);
                self.kill_one()?;
            }
            self.tick(next_kill.min(self.plan.length).saturating_sub(self.elapsed()).min(TICK))?;
        }
        Ok(())
    }

    fn kill_one(&mut self) -> Result<(), EarlyEnd> {
        let victim = fastrand::usize(..self.plan.workers);
        self.processes.kill(victim).map_err(EarlyEnd::Failure)?;
        self.kills += 1;
        // A newcomer clears the dead member's record, and another kill may remove whoever is stuck.
        // Both would hide a stall, so after every second kill the survivors must go on unaided.
        if self.kills % 2 == 0 && self.processes.alive() > 0 {
            let before = self.acquisitions();
            while self.acquisitions() == before {
                self.tick(SHORT_TICK)?;
            }
        }
        self.processes.start(victim).map_err(EarlyEnd::Failure)
    }

    /// Each worker must finish the wait that it is in, so even one that is stuck alone shows.
    fn stop_workers(&mut self) -> Result<(), EarlyEnd> {
        self.memory.flags.stop.set(1);
        while self.processes.alive() > 0 {
            self.tick(TICK)?;
        }
        Ok(())
    }

    /// Sleeps, and then looks at everything that can end the run early.
    fn tick(&mut self, sleep: Duration) -> Result<(), EarlyEnd> {
        let before = Instant::now();
        let received = signals::receive(self.endings, Some(sleep));
        if let Some(signal) = received.and_then(|it| signals::as_request_to_end(it.signal)) {
            return Err(EarlyEnd::Signal(signal));
        }
        self.processes.reap().map_err(EarlyEnd::Failure)?;
        let acquisitions = self.acquisitions();
        let activity = [
            acquisitions,
            self.memory.total(|stats| &stats.attached),
            self.processes.alive() as u64,
        ];
        self.quiet += before.elapsed().min(LONGEST_TICK);
        if activity != self.activity {
            (self.activity, self.quiet) = (activity, Duration::ZERO);
        }
        let by_time = self.elapsed().div_duration_f64(self.plan.length);
        let done = by_time.max(self.kills as f64 / self.plan.kills as f64);
        self.progress.show(done, acquisitions, self.kills);
        if self.quiet < self.plan.stall_after { Ok(()) } else { Err(EarlyEnd::Stall) }
    }

    fn acquisitions(&self) -> u64 {
        self.memory.total(|stats| &stats.acquisitions)
    }

    fn elapsed(&self) -> Duration {
        self.start.map_or(Duration::ZERO, |start| start.elapsed())
    }
}
