//! Finding a member's process in `/proc`, and so its command line.
//!
//! The pid in a record may be of another PID namespace, or forged. A process counts only if its
//! command line fits the member's label, and it has the member's proof of life. The descriptors of
//! another user's process are hidden, so there the label alone decides.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};

use super::members::{MemberInfo, State};
use super::process_scan::ProcessScan;
use crate::file::{Arguments, Label, LockFile, liveness};
use crate::format::{Id, Table, record};
use crate::sys::process::{self, Process};

/// A longer command line is cut.
const MOST_BYTES: usize = 256;

/// Fills in `command` and `process` of each live member whose process can be found.
pub fn find(file: &LockFile, table: &Table, scan: &ProcessScan, members: &mut [MemberInfo]) {
    // One process may have thousands of members, so its locks are gathered once.
    let mut locked: BTreeMap<u32, Option<BTreeSet<i64>>> = BTreeMap::new();
    // Each keeper, by the first byte of each proof of life that it has.
    let keepers: LazyCell<BTreeMap<i64, u32>, _> = LazyCell::new(|| {
        let proofs = |pid: u32| {
            scan.taken_by(pid, &file.metadata).into_iter().flatten().map(move |it| (it.start, pid))
        };
        scan.keepers().iter().flat_map(|keeper| proofs(keeper.pid)).collect()
    });
    for member in
        members.iter_mut().filter(|it| it.state != State::Dead && it.details.leader.is_none())
    {
        let id = Id::from_index(member.id);
        let label = Label::decode(&record::label(table.record(id)));
        let proof = liveness::bytes(table.epoch, id, 1);
        let is_job = matches!(label.arguments, Arguments::Last(_) | Arguments::Script(..));
        let from_wrapper = |pid: u32| {
            let words = job_words(&label, process::command_line(pid))?;
            let has_taken = scan.has_taken(pid, &file.metadata, proof.clone());
            has_taken.unwrap_or(pid == member.pid).then_some((pid, words))
        };
        // A keeper is a copy of its wrapper, and outlives it.
        let from_keeper = || from_wrapper(*keepers.get(&proof.start)?);
        let mut from_own = |pid: u32| {
            let words = own_words(&label, pid, member.state)?;
            let starts =
                || Some(scan.locked_by(pid, &file.metadata)?.iter().map(|it| it.start).collect());
            let starts = locked.entry(pid).or_insert_with(starts).as_ref();
            starts.is_none_or(|it| it.contains(&proof.start)).then_some((pid, words))
        };
        let found = is_job.then(|| from_wrapper(member.pid).or_else(from_keeper)).flatten();
        let mut others = [&member.pid].into_iter().chain(&member.carriers);
        if let Some((pid, words)) = found.or_else(|| others.find_map(|&pid| from_own(pid))) {
            let line = record::cut(&words.join(&b' '), MOST_BYTES);
            (member.process, member.command) = (Some(pid), record::escape(&line));
        }
    }
}

/// The job's own words among those of its wrapper, `anonlock run ...`.
fn job_words(label: &Label, line: Vec<Vec<u8>>) -> Option<Vec<Vec<u8>>> {
    let start = |from_end: usize| line.len().checked_sub(from_end);
    let words = match label.arguments {
        Arguments::Last(count) => line[start(count)?..].to_vec(),
        Arguments::Script(word, skip) => {
            let script = line.get(start(word)?)?.get(skip..)?;
            vec![label.name.clone(), b"-c".to_vec(), script.to_vec()]
        }
        Arguments::Own | Arguments::Shell => return None,
    };
    (line.iter().any(|word| word == b"run") && words.first() == Some(&label.name)).then_some(words)
}

/// The command line of a program, of a block's shell, or of a job's command itself.
fn own_words(label: &Label, pid: u32, state: State) -> Option<Vec<Vec<u8>>> {
    if label.arguments != Arguments::Shell {
        // A script's name comes after that of its interpreter.
        return Some(process::command_line(pid)).filter(|words| words.contains(&label.name));
    }
    // Until the hand-over, the member is `anonlock hold`, a child of the shell.
    let process = Process::of(pid)?;
    let in_hold = state == State::Waiting || process.name == b"anonlock";
    let shell = if in_hold { Process::of(process.parent)? } else { process };
    Some(process::command_line(shell.pid)).filter(|it| shell.name == label.name && !it.is_empty())
}
