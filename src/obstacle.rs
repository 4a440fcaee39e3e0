//! What would keep a job waiting, other than the lock's holders and its queue.

use std::cell::OnceCell;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, io};

use crate::contest::{registers, seats};
use crate::file::liveness::{self, Users};
use crate::file::{KEEPER, Location, LockFile, ProcessScan, name_mark};
use crate::format::layout::{PID, TOKEN};
use crate::format::{HoldWord, Id, Table, record};
use crate::member::sharers;
use crate::sys::process::{ListedLock, Process};

/// A reason why a job would wait even if no member held the lock. It prints as a sentence, without
/// the pids.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Obstacle {
    /// What is in the way.
    pub kind: ObstacleKind,
    /// The processes to wait for, as the caller's PID namespace numbers them. The caller is left out,
    /// and so is any that `/proc` hides from it, so this may be empty.
    pub pids: Vec<u32>,
}

/// The kinds of [`Obstacle`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ObstacleKind {
    /// An exclusive `flock(2)` on the file. Jobs and blocks wait for it. The library does not.
    Flock,
    /// A byte-range lock that keeps newcomers from attaching: another program's, or that of a process
    /// that is setting the file up or pruning it.
    Fcntl,
    /// A deleted or replaced file of the same name is still in use.
    Deleted,
    /// A process was stopped in the middle of taking or releasing the lock, or of clearing up after
    /// a dead member.
    Stopped,
}

/// Prints the name in lower case.
impl fmt::Display for ObstacleKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Flock => "flock",
            Self::Fcntl => "fcntl",
            Self::Deleted => "deleted",
            Self::Stopped => "stopped",
        })
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self.kind {
            ObstacleKind::Flock => "another program has an exclusive flock on it",
            ObstacleKind::Fcntl => "another process has it locked, to set it up or with fcntl",
            ObstacleKind::Deleted => "a deleted or replaced file of this name is still in use",
            ObstacleKind::Stopped => "a process was stopped while taking or releasing it",
        })
    }
}

/// The users of earlier files of this name. `file` is the one that has the name now, if any.
pub fn old_file_users(
    location: &Location,
    file: Option<&LockFile>,
    scan: &ProcessScan,
) -> Option<Obstacle> {
    let marks = name_mark::of_old_files(location, file);
    (!marks.is_empty())
        .then(|| Obstacle { kind: ObstacleKind::Deleted, pids: scan.carriers(&marks) })
}

/// Kernel locks on the file that are not its members'.
pub fn foreign_locks(file: &LockFile, epoch: u64, scan: &ProcessScan) -> io::Result<Vec<Obstacle>> {
    let obstacle = |kind: ObstacleKind, counts: fn(&ListedLock) -> bool| {
        let locks = scan.locks_on(&file.metadata).into_iter();
        let mut pids = Vec::from_iter(locks.filter(|(_, lock)| counts(lock)).map(|(pid, _)| pid));
        pids.dedup();
        Obstacle { kind, pids }
    };
    let mut found: Vec<Obstacle> = Vec::new();
    // A newcomer needs either every byte, or members to join.
    if matches!(liveness::users(&file.file, None)?, Users::SettingUp | Users::Passing)
        && matches!(liveness::users(&file.file, Some(epoch))?, Users::SettingUp | Users::Nobody)
    {
        found.push(obstacle(ObstacleKind::Fcntl, |lock| lock.bytes.is_some()));
    }
    if file.is_flocked_exclusively() {
        found.push(obstacle(ObstacleKind::Flock, |lock| lock.exclusive_flock));
    }
    Ok(found)
}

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
    /// The command of `run -o` has no descriptors, but its wrapper has: its parent, or its keeper's.
    parent_locks: Vec<Range<i64>>,
}

impl<'a> StoppedProcesses<'a> {
    pub fn new(file: &'a LockFile, table: &'a Table, scan: &'a ProcessScan) -> Self {
        Self { file, table, scan, processes: OnceCell::new() }
    }

    fn find(&self) -> Vec<StoppedProcess> {
        let locks = |pid: u32| self.scan.locked_by(pid, &self.file.metadata);
        let past_keeper = |pid: u32| {
            Process::of(pid).filter(|it| it.name == KEEPER.to_bytes()).map(|it| it.parent)
        };
        let describe = |process: &Process| StoppedProcess {
            pid: process.pid,
            locks: locks(process.pid),
            parent_locks: [process.parent]
                .into_iter()
                .chain(past_keeper(process.parent))
                .filter_map(locks)
                .flatten()
                .collect(),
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
