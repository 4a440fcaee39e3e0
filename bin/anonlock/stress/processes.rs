//! The workers as processes: forking, killing and reaping them.

use std::fs::File;
use std::io::Read;
use std::panic::{AssertUnwindSafe, catch_unwind};

use anonlock::Lock;
use fastrand::Rng;
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork, getpid, getppid};

use super::plan::Plan;
use super::shared::SharedMemory;
use super::worker::Worker;

use crate::arguments::Target;
use crate::failure::{FAULT, Failure, cannot};
use crate::stderr::say;

/// Dropping it kills and reaps every worker.
pub struct WorkerProcesses<'a> {
    plan: &'a Plan,
    memory: &'a SharedMemory,
    target: &'a Target,
    pids: Vec<Option<Pid>>,
    /// Workers wait for the end of this pipe, so that none has a head start.
    gate: Option<(File, File)>,
}

impl<'a> WorkerProcesses<'a> {
    pub fn new(
        plan: &'a Plan,
        memory: &'a SharedMemory,
        target: &'a Target,
    ) -> Result<Self, Failure> {
        let (reader, writer) = nix::unistd::pipe().map_err(cannot("make a pipe"))?;
        let gate = (reader.into(), writer.into());
        Ok(Self { plan, memory, target, pids: vec![None; plan.workers], gate: Some(gate) })
    }

    pub fn open_gate(&mut self) {
        self.gate = None;
    }

    pub fn alive(&self) -> usize {
        self.pids.iter().flatten().count()
    }

    pub fn start(&mut self, worker: usize) -> Result<(), Failure> {
        // The mark is read here: the child might first run after its mark has been retired.
        let (supervisor, mark, seed) =
            (getpid(), self.memory.stats[worker].mark.get(), fastrand::u64(..));
        // SAFETY: this process has one thread.
        match unsafe { fork() }.map_err(cannot("start a worker (ask for fewer --workers)"))? {
            ForkResult::Parent { child } => self.pids[worker] = Some(child),
            ForkResult::Child => {
                let tied = set_pdeathsig(Signal::SIGKILL).is_ok() && getppid() == supervisor;
                let work = AssertUnwindSafe(|| self.run_worker(worker, mark, seed));
                let status = if tied { catch_unwind(work).unwrap_or(FAULT) } else { FAULT };
                // SAFETY: it only ends the process, before any of the supervisor's destructors run.
                unsafe { libc::_exit(status.into()) }
            }
        }
        Ok(())
    }

    /// Runs in the child. Returns its exit status.
    fn run_worker(&mut self, worker: usize, mark: u64, seed: u64) -> u8 {
        let (plan, memory) = (self.plan, self.memory);
        let stats = &memory.stats[worker];
        let gate = self.gate.take().map(|(reader, _)| reader);
        let mut options = plan.options.clone();
        let work = |lock: Lock| {
            stats.attached.set(1);
            let _ = gate.map(|mut gate| gate.read(&mut [0]));
            Worker { plan, memory, stats, mark, random: Rng::with_seed(seed) }.work(lock)
        };
        let Err(error) = self.target.open(options.order(plan.orders[worker % 2])).and_then(work)
        else {
            return 0;
        };
        if memory.flags.error_printed.get() == 0 {
            say(&error);
            memory.flags.error_printed.set(1);
        }
        Failure::from(error).status
    }

    /// Kills that worker, and waits until it is dead.
    pub fn kill(&mut self, worker: usize) -> Result<(), Failure> {
        self.signal(worker);
        match self.pids[worker].take().map(|pid| waitpid(pid, None)) {
            Some(Ok(WaitStatus::Signaled(_, Signal::SIGKILL, _))) | None => Ok(()),
            Some(ended) => check_exit(ended.map_err(cannot("wait for a worker"))?),
        }
    }

    fn signal(&self, worker: usize) {
        if let Some(pid) = self.pids[worker] {
            self.memory.retire_mark(worker);
            let _ = kill(pid, Signal::SIGKILL);
        }
    }

    /// Collects those that have ended by themselves.
    pub fn reap(&mut self) -> Result<(), Failure> {
        while let Ok(ended) = waitpid(None, Some(WaitPidFlag::WNOHANG)) {
            if ended == WaitStatus::StillAlive {
                break;
            }
            // A child may also be one that we inherited through `exec`.
            if let Some(pid) = self.pids.iter_mut().find(|pid| **pid == ended.pid()) {
                *pid = None;
                check_exit(ended)?;
            }
        }
        Ok(())
    }
}

impl Drop for WorkerProcesses<'_> {
    fn drop(&mut self) {
        (0..self.pids.len()).for_each(|worker| self.signal(worker));
        for &pid in self.pids.iter().flatten() {
            let _ = waitpid(pid, None);
        }
    }
}

fn check_exit(ended: WaitStatus) -> Result<(), Failure> {
    let (status, how) = match ended {
        WaitStatus::Exited(pid, status @ 1..) => (status as u8, format!("{pid} failed")),
        WaitStatus::Signaled(pid, signal, _) => (FAULT, format!("{pid} died of {signal}")),
        _ => return Ok(()),
    };
    Err(Failure::new(status, format!("worker {how}, so the run was abandoned")))
}
