//! Finding the hold of an enclosing job or block, which is one that our process was started under.
//!
//! A job leaves a receipt in its command's environment. If that was cleared, the job is known by its
//! keeper, which is one of our ancestors. A block cannot change its shell's environment, so it is known
//! by the kernel locks on its descriptor, which we or one of our ancestors have.

use std::cell::LazyCell;
use std::ops::Range;
use std::path::Path;

use anonlock::cli::{
    Block, FileUsers, HoldKind, Job, Location, Process, ProcessScan, Receipt, RecordedHold, process,
};
use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;

use super::environment;
use crate::processes::{self, ancestry};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Enclosing {
    Nothing,
    Hold(HoldKind),
    /// One of the file's users may enclose us, but is another user's, or the file was emptied or deleted.
    Unknown,
}

/// `job` is `None` if we could not attach. A block counts only if we are `reentrant`: otherwise it is
/// waited for, since its script may yet unlock it.
pub fn find(
    location: &Location,
    job: Option<&Job>,
    reentrant: bool,
) -> anonlock::Result<Enclosing> {
    let receipts = environment::receipts();
    let holds = job.map(Job::recorded_holds);
    // `/proc` is slow, so it is read only if the file shows a hold that descriptors carry, or is lost.
    let search = reentrant && holds.as_ref().is_none_or(|holds| holds.iter().any(|it| it.carried));
    let inherited = if search { Block::inherited(location).map(|(_, kind)| kind) } else { None };
    let listed = || receipts.iter().find_map(|receipt| job?.outer_hold(receipt));
    if let Some(kind) = inherited.or_else(listed) {
        return Ok(Enclosing::Hold(kind));
    }
    if let Some(outer) = holds.as_ref().and_then(|holds| job_among_ancestors(location, holds)) {
        return Ok(outer);
    }
    let mut in_doubt = job.is_none() && receipts_may_last(location);
    let Some(Ok(file)) = search.then(|| location.path.metadata()) else {
        return Ok(if in_doubt { Enclosing::Unknown } else { Enclosing::Nothing });
    };
    let family = Vec::from_iter(ancestry(std::process::id()));
    let locks_of = |pid: u32| ProcessScan::default().locked_by(pid, &file).unwrap_or_default();
    if job.is_none() {
        let old_users = FileUsers::of_old_files(location);
        in_doubt |= family.iter().any(|process| old_users.include(process.pid) == Some(true));
        // The file no longer confirms a receipt, but the member's proof of life does.
        let locks = Vec::from_iter(
            wrappers().chain(keepers()).chain([std::process::id()]).flat_map(locks_of),
        );
        if let Some(kind) = receipts.iter().find_map(|receipt| receipt.proven_by(&locks)) {
            return Ok(Enclosing::Hold(kind));
        }
    }
    for (child, parent) in family.iter().zip(family.iter().skip(1)) {
        let locks: Vec<Range<i64>> = locks_of(parent.pid);
        let Some(kind) = locks.iter().find_map(HoldKind::of) else { continue };
        // What the script started before its `hold` is outside the block, and must wait.
        match holds.as_ref() {
            None => in_doubt = true,
            Some(holds) => {
                let mut its_holds =
                    holds.iter().filter(|it| it.carried && locks.contains(&it.proof));
                // A subshell may run `hold`, and then become its last command.
                let is_inside = |hold: &RecordedHold| {
                    hold.pid == child.pid || Birth::of(child).is_after(Birth(hold.identity))
                };
                if its_holds.any(is_inside) {
                    return Ok(Enclosing::Hold(kind));
                }
            }
        }
    }
    Ok(if in_doubt { Enclosing::Unknown } else { Enclosing::Nothing })
}

/// The job whose keeper is our ancestor, or with `-F` its command.
fn job_among_ancestors(location: &Location, holds: &[RecordedHold]) -> Option<Enclosing> {
    holds.first()?;
    let is_carrier = |pid: u32| holds.iter().any(|hold| hold.carried && hold.pid == pid);
    let family = Vec::from_iter(ancestry(std::process::id()));
    let carriers = family.iter().filter(|it| is_carrier(it.pid));
    keepers_in(&family).chain(carriers).find_map(|ancestor| {
        let file = location.path.metadata().ok()?;
        let Some(locks) = ProcessScan::default().locked_by(ancestor.pid, &file) else {
            let is_its_job = |hold: &RecordedHold| !hold.carried && hold.pid == ancestor.parent;
            return holds.iter().any(is_its_job).then_some(Enclosing::Unknown);
        };
        let has_block = locks.iter().any(|lock| HoldKind::of(lock).is_some());
        let mut jobs = holds.iter().filter(|hold| !(hold.carried && has_block));
        jobs.find(|hold| locks.contains(&hold.proof)).map(|hold| Enclosing::Hold(hold.kind))
    })
}

/// The keepers among our ancestors, without one that has only adopted us as a daemon.
fn keepers_in(family: &[Process]) -> impl Iterator<Item = &Process> {
    let is_work = |child: &Process, keeper: &Process| {
        let command =
            processes::children(keeper.pid, keeper.pid).and_then(|it| it.first().copied());
        child.session == keeper.session
            || command.is_none_or(|pid| [child.pid, child.session].contains(&pid))
    };
    let pairs = family.iter().zip(family.iter().skip(1));
    pairs.filter(move |(child, it)| it.is_keeper() && is_work(child, it)).map(|(_, keeper)| keeper)
}

fn keepers() -> Vec<u32> {
    keepers_in(&Vec::from_iter(ancestry(std::process::id()))).map(|keeper| keeper.pid).collect()
}

/// When a process started, in 48 bits: the clock tick, and then the low bits of the pid, which order
/// the processes of one tick. A block's record has that of the `hold` that took it.
#[derive(Clone, Copy)]
pub struct Birth(pub u64);

impl Birth {
    const PID_BITS: u32 = 14;
    const PIDS: u64 = 1 << Self::PID_BITS;

    /// If that cannot be read, no process is after it.
    pub fn of_this_process() -> Self {
        Process::of(std::process::id()).map_or(Self((1 << 48) - 1), |us| Self::of(&us))
    }

    fn of(process: &Process) -> Self {
        Self((process.start << Self::PID_BITS) | (u64::from(process.pid) % Self::PIDS))
    }

    fn is_after(self, other: Self) -> bool {
        let (tick, other_tick) = (self.0 >> Self::PID_BITS, other.0 >> Self::PID_BITS);
        // Pids wrap round.
        let later_pid = self.0.wrapping_sub(other.0) % Self::PIDS < Self::PIDS / 2;
        tick > other_tick || tick == other_tick && later_pid
    }
}

fn wrappers() -> impl Iterator<Item = u32> {
    let mut pids = Vec::from_iter(environment::receipts().iter().map(Receipt::wrapper));
    pids.dedup();
    pids.into_iter()
}

/// Whether we may be inside a job that still holds this lock. In doubt we are. This works even if the
/// file was emptied or deleted.
pub fn receipts_may_last(location: &Location) -> bool {
    let (receipts, path) = (environment::receipts(), Receipt::path_hash_of(location));
    let users = LazyCell::new(|| FileUsers::of(location));
    let is_user = |pid: u32| users.include(pid).unwrap_or(false);
    let Some(receipt) = receipts.iter().find(|receipt| receipt.path_hash() == path) else {
        // The outer job may know the lock by another path, or our environment was cleared.
        return wrappers().chain(keepers()).any(is_user);
    };
    let exists = |pid: u32| kill(Pid::from_raw(pid as i32), None) != Err(Errno::ESRCH);
    if !process::are_visible() {
        return exists(receipt.wrapper());
    }
    // A wrapper that we may not look at is another user's, as when we run under `sudo -E -u`.
    let hidden = |pid: u32| !Path::new(&format!("/proc/{pid}")).exists();
    let may_be_user = |pid: u32| exists(pid) && (hidden(pid) || users.include(pid).unwrap_or(true));
    // The wrapper may be gone, or in another PID namespace, while its descriptors live on.
    may_be_user(receipt.wrapper()) || ancestry(std::process::id()).any(|it| is_user(it.pid))
}
