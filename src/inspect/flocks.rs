//! Telling another program's `flock(2)` from the one that a holder takes to keep such programs out.

use std::os::unix::fs::FileExt;

use super::obstacle::{Obstacle, ObstacleKind};
use super::process_scan::ProcessScan;
use crate::file::LockFile;
use crate::file::liveness::{self, Health};
use crate::format::HoldWord;
use crate::format::layout::{HOLD, PID, TOKEN};
use crate::format::record::{self, JobNote, NOTE};

/// The exclusive holder, as far as `flock` goes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Holder {
    /// Nobody, or a program that takes no `flock`.
    Without,
    /// A job or a block that has won, and has no `flock` yet.
    Waiting,
    /// It has its `flock`, or is a program that we may not look at.
    With,
}

/// The `flock` that would keep a job waiting. A shared one shows only while a job or a block waits
/// for it: the test would be to take an exclusive one, and readers' tries would fail on that.
pub fn obstacle(file: &LockFile, scan: &ProcessScan) -> Option<Obstacle> {
    let may_be_there = |has_users: bool| match holder(file) {
        Holder::Waiting if has_users => true,
        Holder::Waiting | Holder::Without => file.is_flocked_exclusively(),
        Holder::With => false,
    };
    may_be_there(true).then_some(())?;
    let locks = scan.locks_on(&file.metadata).into_iter();
    let mut pids = Vec::from_iter(locks.filter(|(_, lock)| lock.flock).map(|(pid, _)| pid));
    pids.dedup();
    // A job may have taken its own during the scan.
    may_be_there(!pids.is_empty()).then_some(Obstacle { kind: ObstacleKind::Flock, pids })
}

/// Whether a program that does not hold the lock has an exclusive `flock`.
#[cfg(feature = "cli")]
pub fn has_foreign_exclusive(file: &LockFile) -> bool {
    holder(file) != Holder::With && file.is_flocked_exclusively()
}

fn holder(file: &LockFile) -> Holder {
    let word = |index: usize| {
        let mut bytes: [u8; 8] = [0; 8];
        file.file.read_exact_at(&mut bytes, 8 * index as u64).ok()?;
        Some(u64::from_ne_bytes(bytes))
    };
    let find = || {
        let ((layout, epoch), hold) = (file.read_header(true).ok()??, HoldWord(word(HOLD)?));
        let id =
            hold.holder().filter(|&it| liveness::probe(&file.file, epoch, it) == Health::Alive)?;
        let record = layout.members().record(id.index()).start;
        Some((
            hold,
            word(record + PID)? as u32,
            word(record + TOKEN)?,
            JobNote::from_word(word(record + NOTE)?),
        ))
    };
    let Some((hold, pid, token, note)) = find() else { return Holder::Without };
    let has_flock = || ProcessScan::default().has_flock(pid, &file.metadata);
    match token {
        // Python's `FileLock` takes one, and other handles do not.
        0 if has_flock() == Some(false) => Holder::Without,
        0 => Holder::With,
        _ if hold.is_tracked() || note.has_begun || record::is_carried_token(token) => Holder::With,
        // A job with several locks has this one's `flock` while it waits for the next.
        _ if has_flock() == Some(true) => Holder::With,
        _ => Holder::Waiting,
    }
}
