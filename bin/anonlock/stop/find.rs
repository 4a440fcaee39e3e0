//! Finding the process that can end a job, and the job that a process belongs to.
//!
//! Anyone who can write the lock file can put any pid in it. So a process counts as a job's only if
//! the kernel shows that it has the lock which proves that member alive.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};

use anonlock::MemberInfo;
use anonlock::cli::{Outstanding, Process, ProcessScan, process};

use crate::processes::ancestry;

/// One look at `/proc`, for any number of locks and jobs.
#[derive(Default)]
pub struct Processes {
    /// Read only if some job has no keeper.
    all: OnceCell<Vec<Process>>,
    pub scan: ProcessScan,
}

#[derive(Default)]
pub struct Supervisors {
    /// By member number: its keeper, or the wrapper of a job that has not yet begun.
    pub found: BTreeMap<usize, Process>,
    /// Whether there is a keeper that we may not look at.
    pub some_are_hidden: bool,
}

impl Processes {
    pub fn supervisors(&self, lock: &Outstanding, mut wanted: BTreeSet<usize>) -> Supervisors {
        let mut supervisors = Supervisors::default();
        if wanted.is_empty() {
            return supervisors;
        }
        // The oldest first: until its `exec`, a command looks like its keeper.
        let mut keepers = Vec::from_iter(self.scan.keepers());
        keepers.sort_by_key(|keeper| (keeper.start, keeper.pid));
        let all = std::iter::once_with(|| self.all.get_or_init(|| Process::all().collect()));
        for process in keepers.into_iter().chain(all.flatten()) {
            let taken = lock.taken_by(process.pid, &self.scan);
            supervisors.some_are_hidden |= taken.is_none() && process.is_keeper();
            for member in taken.into_iter().flatten() {
                if (process.is_keeper() || is_wrapper(process)) && wanted.remove(&member) {
                    supervisors.found.insert(member, process.clone());
                }
            }
            if wanted.is_empty() {
                break;
            }
        }
        supervisors
    }

    /// Keeps the members that `pid` may mean: one that `dump` shows with it, and the nearest job that
    /// the process belongs to. Failing those, the ones that it carries.
    pub fn select(&self, lock: &Outstanding, members: &mut Vec<MemberInfo>, pid: u32) {
        // A wrapper that is the first process of a container can have other jobs as its children.
        let family = ancestry(pid).filter(|it| it.pid == pid || it.is_keeper());
        let mut taken = family.filter_map(|process| lock.taken_by(process.pid, &self.scan));
        let nearest = taken.find(|members| !members.is_empty()).unwrap_or_default();
        let is_meant = |member: &MemberInfo| member.pid == pid || nearest.contains(&member.id);
        let none_is = !members.iter().any(is_meant);
        members.retain(|member| is_meant(member) || none_is && member.carriers.contains(&pid));
    }
}

/// Tells `anonlock run` from `anonlock hold`, whose script might go on without the lock if we ended it.
fn is_wrapper(process: &Process) -> bool {
    process::command_line(process.pid).get(1).is_some_and(|word| word == b"run")
}
