//! Finding the members whose processes a signal or a debugger has stopped.

use std::cell::OnceCell;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::obstacle::{Obstacle, ObstacleKind};
use super::process_scan::ProcessScan;
use crate::contest::{registers, seats};
use crate::file::{LockFile, liveness};
use crate::format::layout::{PID, TOKEN};
use crate::format::{HoldWord, Id, Table, record};
use crate::member::sharers;
use crate::sys::process::Process;

/// The stopped processes that may belong to a member.
///
/// A member's pid is of its own PID namespace, so a process is known by the kernel locks on its
/// descriptors instead. That also finds a job's command, which has inherited them.
pub struct StoppedProcesses<'a> {
    file: &'a LockFile,
    table: &'a Table,
    scan: &'a ProcessScan,
    /// Found on first use, since that reads every process's state.
    processes: OnceCell<Vec<StoppedProcess>>,
}

struct StoppedProcess {
    pid: u32,
    /// `None` if it is another user's, so that we may not look.
    locks: Option<Vec<Range<i64>>>,
    /// The command of `run -o` has no descriptors, but its parent, the keeper, has.
    parent_locks: Vec<Range<i64>>,
}

impl<'a> StoppedProcesses<'a> {
    pub fn new(file: &'a LockFile, table: &'a Table, scan: &'a ProcessScan) -> Self {
        Self { file, table, scan, processes: OnceCell::new() }
    }

    fn find(&self) -> Vec<StoppedProcess> {
        let locks = |pid: u32| self.scan.locked_by(pid, &self.file.metadata);
        let describe = |process: &Process| StoppedProcess {
            pid: process.pid,
            locks: locks(process.pid),
            parent_locks: locks(process.parent).unwrap_or_default(),
        };
        self.scan.stopped().iter().map(describe).collect()
    }

    /// The stopped processes that act as `id`: its own process, those that share its descriptors,
    /// or its adopter.
    pub fn of(&self, id: Id) -> impl Iterator<Item = u32> {
        let byte = liveness::bytes(self.table.epoch, id, 1).start;
        let has_byte = move |locks: &[Range<i64>]| locks.iter().any(|lock| lock.start == byte);
        let record = (id.index() < self.table.used()).then(|| self.table.record(id));
        let word = move |index: usize| record.map_or(0, |record| record[index].load(Relaxed));
        let has_wrapper = word(TOKEN) != 0 && !record.is_some_and(record::is_carried);
        let belongs = move |process: &&StoppedProcess| {
            has_wrapper && has_byte(&process.parent_locks)
                || process.locks.as_deref().map_or(u64::from(process.pid) == word(PID), has_byte)
        };
        // We are running, so our own handles need no search.
        let is_ours = word(TOKEN) == 0 && word(PID) == u64::from(std::process::id());
        let processes = (!is_ours).then(|| self.processes.get_or_init(|| self.find()));
        processes.into_iter().flatten().filter(belongs).map(|process| process.pid)
    }

    /// The stopped processes that others must wait for, although they hold nothing. They own
    /// registers or the last seat, or are adopting a member that does.
    pub fn obstacle(&self, alive: impl Fn(Id) -> bool) -> Option<Obstacle> {
        let table = self.table;
        let holder = HoldWord::read(table.first_page()).holder();
        let owners = table.registers().iter();
        let owners = owners.filter_map(|it| registers::owner(table.layout.shape.algorithm, it));
        // Seats are in the way only if all are taken.
        let seated: Option<Vec<Id>> = seats::occupants(table.seats()).collect();
        let dead_sharers = sharers::list(table).map(|(id, _)| id);
        let dead_sharers = dead_sharers.filter(|&id| self.of(id).next().is_some() && !alive(id));
        let in_the_way = owners.chain(seated.into_iter().flatten()).chain(dead_sharers);
        let in_the_way = in_the_way.filter(|&id| Some(id) != holder || !alive(id));
        let mut pids: Vec<u32> = in_the_way.flat_map(|id| self.of(id)).collect();
        pids.sort_unstable();
        pids.dedup();
        (!pids.is_empty()).then_some(Obstacle { kind: ObstacleKind::Stopped, pids })
    }
}
