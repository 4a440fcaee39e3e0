//! Following a lock's holders and waiters from outside, until they have finished.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::flocks;
use super::process_scan::ProcessScan;
use crate::error::Result;
use crate::file::liveness::{self, STRIDE, Users};
use crate::file::{Location, LockFile, name_mark};
use crate::format::layout::{HOLD, PID};
use crate::format::{HoldWord, Id, Status, record};
use crate::sys::range_lock::{self, EVERYTHING};

/// Those who held a lock or waited for it at one moment, and have not finished. It only reads the
/// file, and is no member.
pub struct Outstanding {
    location: Location,
    /// `None` if it is missing.
    file: Option<LockFile>,
    /// The epoch that they attached to.
    epoch: Option<u64>,
    /// By member number.
    turns: BTreeMap<usize, Turn>,
    /// Whether an earlier file of this name has been in use ever since.
    old_file: bool,
    /// Whether another program has had an exclusive `flock` ever since.
    flocked: bool,
}

/// One member's wait, and the hold that follows it.
struct Turn {
    /// That of a job or a block. A handle has 0, and is known by the last three fields instead.
    identity: u64,
    carried: bool,
    /// `None` once it holds.
    ticket: Option<u64>,
    pid: u64,
    permutation: Vec<usize>,
}

impl Outstanding {
    /// Records the lock's present holders and waiters. A missing lock has none.
    pub fn of(location: Location) -> Result<Self> {
        let file = match LockFile::open_to_read(&location) {
            Err(error) if error.errno() == libc::ENOENT => None,
            opened => Some(opened?),
        };
        let (mut epoch, mut turns) = (None, BTreeMap::new());
        if let Some(file) = &file {
            let header = file.read_header(false)?;
            epoch = epoch_in_use(&file.file).or(header.map(|(_, epoch)| epoch));
            turns = epoch.and_then(|epoch| read_turns(file, epoch)).unwrap_or_default();
        }
        Ok(Self { location, file, epoch, turns, old_file: true, flocked: true })
    }

    /// Looks again, and returns whether all have finished.
    pub fn are_gone(&mut self) -> bool {
        let file = self.file.as_ref();
        self.old_file = self.old_file && !name_mark::of_old_files(&self.location, file).is_empty();
        self.flocked = self.flocked && file.is_some_and(flocks::has_foreign_exclusive);
        self.members_are_gone() && !self.old_file && !self.flocked
    }

    /// Reads the file again, and forgets the turns that it no longer shows. Returns false if it was
    /// emptied, and so no longer says who holds.
    pub fn look_again(&mut self) -> bool {
        let now = self.file.as_ref().zip(self.epoch).and_then(|(it, epoch)| read_turns(it, epoch));
        let Some(now) = now else { return false };
        let follow = |(member, now): (usize, Turn)| {
            now.continues(self.turns.get(&member)?).then_some((member, now))
        };
        self.turns = now.into_iter().filter_map(follow).collect();
        true
    }

    /// Whether that member is alive, and at the last look still had the turn that we noted.
    pub fn lasts(&self, member: usize) -> bool {
        // While a block's proof of life moves to its shell, it has the next byte, or both.
        let is_alive = |(file, epoch): (&LockFile, u64)| {
            let bytes = liveness::bytes(epoch, Id::from_index(member), 2);
            matches!(range_lock::find(&file.file, bytes), Ok(Some(1 | 2)) | Err(_))
        };
        self.turns.contains_key(&member) && self.file.as_ref().zip(self.epoch).is_some_and(is_alive)
    }

    /// Whether that member is a job or a block whose hold is not left to descriptors.
    pub fn has_supervisor(&self, member: usize) -> bool {
        self.turns.get(&member).is_some_and(|turn| turn.identity != 0 && !turn.carried)
    }

    /// The members whose proof of life that process has taken, or has as the keeper of one that did.
    /// The kernel says so, and not the file. `None` if we may not look.
    pub fn taken_by(&self, pid: u32, scan: &ProcessScan) -> Option<Vec<usize>> {
        let Some((file, epoch)) = self.file.as_ref().zip(self.epoch) else {
            return Some(Vec::new());
        };
        let member = |bytes: Range<i64>| {
            let member = usize::try_from((bytes.start - liveness::base(epoch)) / STRIDE).ok()?;
            let is_proof = || bytes == liveness::bytes(epoch, Id::from_index(member), 1);
            (self.turns.contains_key(&member) && is_proof()).then_some(member)
        };
        Some(scan.taken_by(pid, &file.metadata)?.into_iter().filter_map(member).collect())
    }

    fn members_are_gone(&mut self) -> bool {
        if !self.look_again() {
            // Nobody can join the users of an emptied file.
            return self.file.as_ref().zip(self.epoch).is_none_or(|(file, epoch)| {
                let users = liveness::users(&file.file, Some(epoch));
                matches!(users, Ok(Users::Nobody | Users::SettingUp))
            });
        }
        // A probe is slow, and one live member is enough.
        while self.turns.last_key_value().is_some_and(|(&member, _)| !self.lasts(member)) {
            self.turns.pop_last();
        }
        self.turns.is_empty()
    }

    /// The time between two looks that keeps them well under a hundredth of a core.
    pub fn pause(&self) -> Duration {
        let bytes =
            self.file.as_ref().map_or(0, |file| file.file.metadata().map_or(0, |it| it.len()));
        Duration::from_millis(50) + Duration::from_micros(bytes / 4).min(Duration::from_secs(2))
    }
}

impl Turn {
    /// Whether this is a later stage of that turn, and not another turn under the same number.
    fn continues(&self, earlier: &Self) -> bool {
        if earlier.identity != 0 {
            return self.identity == earlier.identity;
        }
        self.pid == earlier.pid
            && self.permutation == earlier.permutation
            && (self.ticket.is_none() || self.ticket == earlier.ticket)
    }
}

/// The turns of all members, live or dead, or `None` if the file no longer has that epoch's
/// records.
fn read_turns(file: &LockFile, epoch: u64) -> Option<BTreeMap<usize, Turn>> {
    let (layout, _) = file.read_header(true).ok()??;
    let table = file.copy(layout, true).ok()?;
    if liveness::base(table.epoch) != liveness::base(epoch) || !table.records_intact() {
        return None;
    }
    // A winner writes the hold word and then leaves the queue, so that is read after the statuses.
    let mut hold: [u8; 8] = [0; 8];
    file.file.read_exact_at(&mut hold, 8 * HOLD as u64).ok()?;
    let holder = HoldWord(u64::from_ne_bytes(hold)).holder();
    let turn = |(id, status): (Id, Status)| {
        let record = table.record(id);
        let identity = record::identity(record);
        let ticket = match status {
            _ if record::leader(record).is_some() => return None,
            Status::Waiting { ticket, .. } => Some(ticket),
            Status::Sharing { .. } => None,
            Status::Idle if holder == Some(id) || identity != 0 => None,
            Status::Idle | Status::Free => return None,
        };
        let (carried, pid) = (record::is_carried(record), record[PID].load(Relaxed));
        let permutation = record::permutation(record, layout.shape.registers);
        Some((id.index(), Turn { identity, carried, ticket, pid, permutation }))
    };
    Some(table.statuses().filter_map(turn).collect())
}

/// The epoch of some live member, whatever the file says. Only its high bits can be known.
fn epoch_in_use(observer: &File) -> Option<u64> {
    let lock = range_lock::locate(observer, EVERYTHING).ok()??;
    (lock.end - lock.start <= 2)
        .then_some(((lock.start / liveness::EPOCH_BYTES) as u64) << liveness::EPOCH_SHIFT)
}
