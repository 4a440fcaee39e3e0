//! Following a lock's holders and waiters from outside, until they have finished.

use std::collections::BTreeMap;
use std::fs::File;
use std::mem;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::process_scan::ProcessScan;
use crate::error::Result;
use crate::file::liveness::{self, Health, Users};
use crate::file::{Location, LockFile, name_mark};
use crate::format::layout::{HOLD, PID, TOKEN};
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
    turns: Vec<Turn>,
    /// Whether an earlier file of this name has been in use ever since.
    old_file: bool,
    /// Whether another program has had an exclusive `flock` ever since.
    flocked: bool,
}

/// Who ends a hold, as far as the file tells.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Taker {
    /// A job whose command has begun.
    Job,
    /// Nobody: it lasts as long as some descriptors.
    Descriptors,
    /// A program, or a job that has not yet begun.
    Unknown,
}

/// One member's wait, and the hold that follows it.
struct Turn {
    id: Id,
    /// `None` once it holds.
    ticket: Option<u64>,
    /// Random for each hold of a job or a block, and 0 until that has begun.
    token: u64,
    carried: bool,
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
        let (mut epoch, mut turns) = (None, Vec::new());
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
        self.flocked = self.flocked && file.is_some_and(LockFile::is_flocked_exclusively);
        self.members_are_gone() && !self.old_file && !self.flocked
    }

    /// Looks again at one member's turn. Returns `None` if it is over, or began after we took note.
    pub fn taker(&mut self, member: usize) -> Option<Taker> {
        self.members_are_gone();
        let turn = self.turns.iter().find(|turn| turn.id.index() == member)?;
        let health = liveness::probe(&self.file.as_ref()?.file, self.epoch?, turn.id);
        (health == Health::Alive).then_some(match turn.token {
            0 => Taker::Unknown,
            _ if turn.carried => Taker::Descriptors,
            _ => Taker::Job,
        })
    }

    /// Whether that process took the member's proof of life, or is the keeper of one that did. The
    /// kernel says so, and not the file. `None` if we may not look.
    pub fn was_taken_by(&self, member: usize, pid: u32) -> Option<bool> {
        let proof = liveness::bytes(self.epoch?, Id::from_index(member), 1);
        ProcessScan::default().has_taken(pid, &self.file.as_ref()?.metadata, proof)
    }

    fn members_are_gone(&mut self) -> bool {
        let Some((file, epoch)) = self.file.as_ref().zip(self.epoch) else { return true };
        let Some(now) = read_turns(file, epoch) else {
            // The file was emptied, and no longer says who holds. Nobody can join its users.
            return matches!(
                liveness::users(&file.file, Some(epoch)),
                Ok(Users::Nobody | Users::SettingUp)
            );
        };
        let mut now = BTreeMap::from_iter(now.into_iter().map(|turn| (turn.id.index(), turn)));
        let follow = |then: Turn| now.remove(&then.id.index()).filter(|now| now.continues(&then));
        self.turns = mem::take(&mut self.turns).into_iter().filter_map(follow).collect();
        // A probe is slow, and one live member is enough.
        let is_dead = |turn: &Turn| liveness::probe(&file.file, epoch, turn.id) != Health::Alive;
        while self.turns.last().is_some_and(is_dead) {
            self.turns.pop();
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
        if earlier.token != 0 {
            return self.token == earlier.token;
        }
        // A block's pid becomes its shell's when it has the lock.
        (self.pid == earlier.pid || self.carried)
            && self.permutation == earlier.permutation
            && (self.ticket.is_none() || self.ticket == earlier.ticket)
    }
}

/// The turns of all members, live or dead, or `None` if the file no longer has that epoch's
/// records.
fn read_turns(file: &LockFile, epoch: u64) -> Option<Vec<Turn>> {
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
        let ticket = match status {
            Status::Waiting { ticket, .. } => Some(ticket),
            Status::Sharing { .. } => None,
            Status::Idle if holder == Some(id) => None,
            Status::Idle | Status::Free => return None,
        };
        let record = table.record(id);
        let [token, pid] = [TOKEN, PID].map(|word| record[word].load(Relaxed));
        let permutation = record::permutation(record, layout.shape.registers);
        Some(Turn { id, ticket, token, carried: record::is_carried(record), pid, permutation })
    };
    Some(table.statuses().filter_map(turn).collect())
}

/// The epoch of some live member, whatever the file says. Only its high bits can be known.
fn epoch_in_use(observer: &File) -> Option<u64> {
    let lock = range_lock::locate(observer, EVERYTHING).ok()??;
    (lock.end - lock.start <= 2)
        .then_some(((lock.start / liveness::EPOCH_BYTES) as u64) << liveness::EPOCH_SHIFT)
}
