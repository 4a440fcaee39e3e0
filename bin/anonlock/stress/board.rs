//! What the workers and their supervisor share. It is no part of the lock file.

use std::io;

use super::histogram::Histogram;
use super::word::Word;

/// The figures of one worker, which those who replace it carry on.
#[repr(align(64))]
pub struct Tally {
    /// Whose they are now. The supervisor changes it just before a kill.
    pub mark: Word,
    pub attached: Word,
    pub acquisitions: Word,
    pub shared: Word,
    pub gave_up: Word,
    pub collisions: Word,
    /// How often it has added to the counter.
    pub additions: Word,
    pub deaths_inside: Word,
    pub recoveries: Word,
    pub overlaps: Word,
    pub lost_updates: Word,
    pub bad_slots: Word,
    pub untold_deaths: Word,
    pub waits: Histogram,
}

/// What the lock protects.
#[repr(align(64))]
pub struct Room {
    /// The mark of the exclusive holder, or 0.
    pub writer: Word,
    pub counter: Word,
}

pub struct Flags {
    pub stop: Word,
    /// A worker has printed an error, which the others need not repeat.
    pub complained: Word,
}

pub struct Board {
    pub flags: &'static Flags,
    pub room: &'static Room,
    /// The mark of each slot's holder, or 0.
    pub slots: &'static [Word],
    pub tallies: &'static [Tally],
}

impl Board {
    pub fn new(workers: usize, slots: usize) -> io::Result<Self> {
        // SAFETY: each of these types is made of atomic words alone.
        let board = unsafe {
            Self {
                flags: &share(1)?[0],
                room: &share(1)?[0],
                slots: share(slots)?,
                tallies: share(workers)?,
            }
        };
        (1..).zip(board.tallies).for_each(|(mark, tally)| tally.mark.set(mark));
        Ok(board)
    }

    /// Retires a worker's mark. No mark is used twice, and each tells whose it was.
    pub fn condemn(&self, worker: usize) {
        self.tallies[worker].mark.add(self.tallies.len() as u64);
    }

    pub fn condemned(&self, mark: u64) -> bool {
        mark != 0 && self.tallies[(mark - 1) as usize % self.tallies.len()].mark.get() != mark
    }

    pub fn total(&self, figure: impl Fn(&Tally) -> &Word) -> u64 {
        self.tallies.iter().map(|tally| figure(tally).get()).sum()
    }

    /// What the counter should be, and how far off it is. A writer that was `cut_short` may have
    /// added to it without saying so.
    pub fn audit(&self, cut_short: bool) -> (u64, u64) {
        let (due, found) = (self.total(|tally| &tally.additions), self.room.counter.get());
        (due, if cut_short && found == due + 1 { 0 } else { due.abs_diff(found) })
    }
}

/// Zeroed memory that forked children share, for the rest of the process's life.
///
/// # Safety
///
/// Zeros must be a valid `T`, and it must be sound for other processes to change one.
unsafe fn share<T>(count: usize) -> io::Result<&'static [T]> {
    let bytes = size_of::<T>() * count.max(1);
    let (access, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
    // SAFETY: a new mapping is aligned to a page, has room for `count`, and is never unmapped.
    unsafe {
        match libc::mmap(std::ptr::null_mut(), bytes, access, flags, -1, 0) {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            start => Ok(std::slice::from_raw_parts(start.cast(), count)),
        }
    }
}
