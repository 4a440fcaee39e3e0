//! Describing a lock's members.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::process_scan::ProcessScan;
use super::stopped::StoppedProcesses;
use crate::file::{Label, LockFile, liveness};
use crate::format::layout::{HOLD, PID, SINCE, TOKEN};
use crate::format::record::{self, JobNote};
use crate::format::{HoldWord, Id, Mode, Status, Table, timestamp};
use crate::queue::Waiter;
use crate::sys::process::Process;

/// One attached handle.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MemberInfo {
    /// Its number, which a later member may reuse.
    pub id: usize,
    /// Its process, as its own PID namespace numbers it. For the hold of a block, the shell. If that
    /// process has gone and the hold lasts, it is one of those that keep the hold.
    pub pid: u32,
    /// What it is doing.
    pub state: State,
    /// Its slot, if it is sharing and has one.
    pub slot: Option<usize>,
    /// The command line of a job, of a program or of a block's shell, cut to 256 bytes. It comes from
    /// `/proc`, and is only the program's name if that does not show the process. It is escaped, and
    /// safe to print.
    pub command: String,
    /// How long it has been in this state. The library reads no clock when it takes the lock, so
    /// this is known for waiters, and for the holds of jobs, blocks and Python's `FileLock`.
    pub elapsed: Option<Duration>,
    /// `permutation[x]` is the physical index of the register that it calls x. Empty if the record
    /// was read while it changed.
    pub permutation: Vec<usize>,
    /// The processes that keep its hold alive through inherited descriptors. It is empty unless the
    /// hold is [`Carried`](crate::Carried), or that of `anonlock hold`, of `run -F`, or of a job whose
    /// wrapper has gone. The caller is left out, and so is any that `/proc` hides from it.
    pub carriers: Vec<u32>,
    /// Whether a signal or a debugger has stopped its process, its job's command, or one of its
    /// carriers. It is false if `/proc` hides that process from the caller.
    pub stopped: bool,
    /// The process that `command` came from, in the caller's PID namespace.
    pub(crate) process: Option<u32>,
    pub(crate) details: Details,
}

/// What only the command shows of a member.
#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "json"), expect(dead_code))]
pub struct Details {
    /// For a member that only holds one more slot of a job: the job's first member.
    pub(crate) leader: Option<usize>,
    /// In rising order. Its companions' are among them, once `jobs.rs` has merged them with it.
    pub slots: Vec<usize>,
    /// What a waiter has queued for. K of N slots are queued for as one of N - K + 1.
    pub queued_for: Option<Mode>,
    /// Whether it waits ahead of all who are not urgent.
    pub urgent: bool,
    /// All zeros for a handle.
    pub note: JobNote,
}

/// The user who runs that member, if `/proc` shows its process. Its `pid` may be of another namespace.
#[cfg(feature = "json")]
pub fn user_of(member: &MemberInfo) -> Option<u32> {
    let process = member.carriers.first().copied().or(member.process)?;
    let directory = std::fs::metadata(format!("/proc/{process}")).ok()?;
    Some(std::os::unix::fs::MetadataExt::uid(&directory))
}

/// What a member is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// It is the exclusive holder.
    Holding,
    /// It has a shared hold or a slot.
    Sharing,
    /// It is in the queue.
    Waiting,
    /// It is attached, and no more.
    Idle,
    /// Its process has ended. Whoever finds it in the way will clear it.
    Dead,
}

/// Prints the name in lower case.
impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Holding => "holding",
            Self::Sharing => "sharing",
            Self::Waiting => "waiting",
            Self::Idle => "idle",
            Self::Dead => "dead",
        })
    }
}

/// Describes the members: holders first, then waiters by turn, then the rest.
pub fn describe(
    file: &LockFile,
    table: &Table,
    scan: &ProcessScan,
    stopped: &StoppedProcesses,
    alive: impl Fn(Id) -> bool,
) -> Vec<MemberInfo> {
    let holder = HoldWord(table.word(HOLD).load(Relaxed)).holder();
    let mut found: Vec<(u64, MemberInfo)> = Vec::new();
    for (id, status) in table.statuses() {
        let (state, slot) = match status {
            Status::Free => continue,
            _ if holder == Some(id) => (State::Holding, None),
            Status::Sharing { slot } => (State::Sharing, slot),
            Status::Waiting { .. } => (State::Waiting, None),
            Status::Idle => (State::Idle, None),
        };
        let (record, alive) = (table.record(id), alive(id));
        // A carried hold ends when its descriptors close, with no release. That is not a death.
        // A companion is worth showing only for its slot.
        let leader = record::leader(record).map(Id::index);
        if !alive && record::is_carried(record) || leader.is_some() && slot.is_none() {
            continue;
        }
        let since = Some(record[SINCE].load(Relaxed)).filter(|&since| since != 0 && alive);
        let slot = slot.filter(|_| alive).map(usize::from);
        let waiter = Waiter::of(id, status).filter(|_| alive && state == State::Waiting);
        let member = MemberInfo {
            id: id.index(),
            pid: record[PID].load(Relaxed) as u32,
            state: if alive { state } else { State::Dead },
            slot,
            command: record::escape(&Label::decode(&record::label(record)).name),
            process: None,
            elapsed: since.map(|since| Duration::from_micros(timestamp().saturating_sub(since))),
            permutation: record::permutation(record, table.layout.shape.registers),
            carriers: Vec::new(),
            stopped: alive && stopped.of(id).next().is_some(),
            details: Details {
                leader,
                slots: Vec::from_iter(slot),
                queued_for: waiter.map(|waiter| waiter.mode),
                urgent: waiter.is_some_and(|waiter| waiter.is_urgent()),
                note: if alive { JobNote::read(record) } else { JobNote::default() },
            },
        };
        found.push((waiter.map_or(slot.unwrap_or(0) as u64, |waiter| waiter.rank().0), member));
    }
    found.sort_by_key(|(turn, member)| (member.state as u8, *turn));
    let mut members: Vec<MemberInfo> = found.into_iter().map(|(_, member)| member).collect();
    find_carriers(file, table, scan, &mut members);
    for member in &mut members {
        let carrier = member.carriers.first().filter(|_| Process::living(member.pid).is_none());
        member.pid = carrier.copied().unwrap_or(member.pid);
    }
    members
}

/// Fills in `carriers` for each hold that has no wrapper. Only if there is one does it read every
/// process's descriptors.
fn find_carriers(file: &LockFile, table: &Table, scan: &ProcessScan, members: &mut [MemberInfo]) {
    let mut by_byte: BTreeMap<i64, &mut Vec<u32>> = BTreeMap::new();
    for member in
        members.iter_mut().filter(|it| matches!(it.state, State::Holding | State::Sharing))
    {
        let id = Id::from_index(member.id);
        let (record, byte) = (table.record(id), liveness::bytes(table.epoch, id, 1));
        let wrapper_stays =
            || scan.has_taken(member.pid, &file.metadata, byte.clone()) == Some(true);
        let has_token = record[TOKEN].load(Relaxed) != 0 && member.details.leader.is_none();
        if has_token && (record::is_carried(record) || !wrapper_stays()) {
            by_byte.insert(byte.start, &mut member.carriers);
        }
    }
    if by_byte.is_empty() {
        return;
    }
    for (pid, lock) in scan.locks_on(&file.metadata) {
        let byte = lock.bytes.filter(|bytes| bytes.end - bytes.start == 1);
        if let Some(carriers) = byte.and_then(|byte| by_byte.get_mut(&byte.start)) {
            // A process may have several descriptors of one description.
            carriers.extend(Some(pid).filter(|pid| carriers.last() != Some(pid)));
        }
    }
}
