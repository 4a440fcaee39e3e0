//! What would keep a job waiting, other than the lock's holders and its queue.

use std::{fmt, io};

use super::process_scan::ProcessScan;
use crate::file::liveness::{self, Users};
use crate::file::name_mark::{self, Place};
use crate::file::{Location, LockFile};
use crate::sys::range_lock::EVERYTHING;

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
    /// Another program's `flock(2)` on the file. Jobs and blocks wait for it. The library does not.
    /// A shared one shows only while a job or a block waits for it.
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
            ObstacleKind::Flock => "another program has a flock on it",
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

/// A byte-range lock on the file that is not its members'.
pub fn foreign_range(
    file: &LockFile,
    epoch: u64,
    scan: &ProcessScan,
) -> io::Result<Option<Obstacle>> {
    // A newcomer needs either every byte, or members to join.
    let is_foreign =
        matches!(liveness::users(&file.file, None)?, Users::SettingUp | Users::Passing)
            && matches!(
                liveness::users(&file.file, Some(epoch))?,
                Users::SettingUp | Users::Nobody
            );
    let place = Place { file: Some(file.metadata.clone()), ranges: vec![EVERYTHING] };
    Ok(is_foreign.then(|| Obstacle { kind: ObstacleKind::Fcntl, pids: scan.carriers(&[place]) }))
}
