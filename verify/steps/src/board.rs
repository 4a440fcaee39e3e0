//! A shared page, apart from the lock, on which each process says what it holds. The checks for
//! overlaps and for deaths are made here, by whoever enters.

use std::fs::File;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32};

use memmap2::MmapRaw;

/// Values of [`Entry::holds`]. Slot k is the bit `FIRST_SLOT << k`.
pub const NOTHING: u32 = 0;
pub const EXCLUSIVE: u32 = 1;
pub const SHARED: u32 = 2;
pub const FIRST_SLOT: u32 = 4;

/// Whether the next holder is to be told of a death: values of [`Board::died`] and
/// [`Entry::death_counts`].
pub const NO: u32 = 0;
pub const YES: u32 = 1;
/// The next holder may be told either, and later ones must be told the same.
pub const EITHER: u32 = 2;

/// All zeros at the start of a run.
#[repr(C)]
pub struct Board {
    pub entries: [Entry; 8],
    pub died: AtomicU32,
    /// A job's wrapper or keeper was killed, and the board cannot know whether that counts.
    pub ignore_deaths: AtomicBool,
    /// Some process has panicked.
    pub failed: AtomicBool,
    /// How many deaths were reported, in this run.
    pub reports: AtomicU32,
    /// The process to trace. It waits at `start` until the tracer is attached.
    pub victim: AtomicI32,
    pub start: Gate,
    /// Where a shell waits before it calls `hold` again.
    pub resume: Gate,
    /// Where idle members wait, so that nobody gets on only because they have left.
    pub end: Gate,
}

/// What one actor has.
#[repr(C)]
pub struct Entry {
    /// The process whose end is the end of the hold.
    pub pid: AtomicI32,
    pub holds: AtomicU32,
    pub death_counts: AtomicU32,
    /// A holder waits here before it releases the lock.
    pub exit: Gate,
}

impl Board {
    /// Maps the file `board` of the working directory for good.
    pub fn map() -> &'static Self {
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open("board");
        let file = file.unwrap();
        file.set_len(size_of::<Self>() as u64).unwrap();
        let mapping = Box::leak(Box::new(MmapRaw::map_raw(&file).unwrap()));
        // SAFETY: the mapping is large enough, aligned and never unmapped. The board is only atomics,
        // and the file has zeros or what was stored through them.
        unsafe { &*mapping.as_ptr().cast() }
    }

    /// For the start of a run, when there is no other process.
    pub fn clear(&self) {
        let file = File::options().write(true).open("board").unwrap();
        std::os::unix::fs::FileExt::write_all_at(&file, &[0; size_of::<Self>()], 0).unwrap();
    }

    /// Marks a hold, and checks it against the others and against what it was `told` of a death.
    pub fn enter(&self, me: usize, holds: u32, told: Option<bool>) {
        self.entries[me].holds.store(holds, SeqCst);
        for (other, entry) in self.entries.iter().enumerate().filter(|&(other, _)| other != me) {
            let theirs = entry.holds.load(SeqCst);
            let conflict = holds.min(theirs) == EXCLUSIVE || holds & theirs >= FIRST_SLOT;
            assert!(!conflict, "two holders: actor {me} entered beside actor {other}");
        }
        if let Some(told) = told.filter(|_| !self.ignore_deaths.load(SeqCst)) {
            let expected = self.died.compare_exchange(EITHER, told.into(), SeqCst, SeqCst);
            assert!(told || expected != Err(YES), "a death was not reported to actor {me}");
            assert!(!told || expected != Err(NO), "a death was invented for actor {me}");
            if told {
                self.reports.fetch_add(1, SeqCst);
            }
        }
    }

    /// For a process that is about to be killed, and is not running.
    pub fn note_kill(&self, pid: i32, about_to_enter: bool) {
        for entry in self.entries.iter().filter(|entry| entry.pid.load(SeqCst) == pid) {
            entry.holds.store(NOTHING, SeqCst);
            match entry.death_counts.load(SeqCst) {
                NO if about_to_enter => _ = self.died.compare_exchange(NO, EITHER, SeqCst, SeqCst),
                NO => {}
                counts => self.died.store(counts, SeqCst),
            }
        }
    }
}

impl Entry {
    /// The word that an exclusive holder writes first when it has got its guard. A forked process
    /// has it at the same address.
    pub fn first_written(&self) -> Range<u64> {
        let address = self.death_counts.as_ptr() as u64;
        address..address + 1
    }
}

/// Processes wait at it while it is closed. It starts open.
#[repr(C)]
pub struct Gate(AtomicU32);

impl Gate {
    pub fn close(&self) {
        self.0.store(1, SeqCst);
    }

    pub fn open(&self) {
        self.0.store(0, SeqCst);
        self.futex(libc::FUTEX_WAKE, i32::MAX);
    }

    pub fn pass(&self) {
        while self.0.load(SeqCst) == 1 {
            self.futex(libc::FUTEX_WAIT, 1);
        }
    }

    fn futex(&self, operation: i32, value: i32) {
        // SAFETY: the word is valid, and there is no timeout to read.
        unsafe { libc::syscall(libc::SYS_futex, self.0.as_ptr(), operation, value, 0_usize) };
    }
}
