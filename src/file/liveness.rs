//! Proof of life: each member holds a kernel lock on a byte of its own, which the kernel releases
//! when the member's process dies.
//!
//! These locks say who is alive, never who may enter. Their length tells them apart:
//!
//! | length | held by |
//! |---|---|
//! | 1 | a member, on its own byte |
//! | 2 | a newcomer, an adopter or a watch, on a dead member's byte and the next |
//! | more | a process that is alone with the file and sets it up |
//!
//! The offsets derive from the epoch. So if the file is overwritten, even with another lock file,
//! a newcomer can tell that its users attached to something else.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::lock_file::LockFile;
use super::name_mark::NameMark;
use crate::format::Id;
use crate::sys::range_lock::{self, EVERYTHING};
use crate::sys::{CheckedFile, Descriptors, LockThread, PrivateFile, ProcessStamp};

/// Members' bytes lie this far apart, since the kernel merges locks that touch.
pub const STRIDE: i64 = 4;
pub const EPOCH_BYTES: i64 = 1 << 20;
/// So many of an epoch's low bits have no part in the offsets.
pub const EPOCH_SHIFT: u32 = 22;
/// An adopter write-locks two bytes this far after the dead member's own, to keep other adopters
/// out.
const ADOPTER: i64 = 5 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Alive,
    /// Dead, and another process has its bytes.
    BeingAdopted,
    Dead,
}

/// Where the bytes of that epoch start.
pub fn base(epoch: u64) -> i64 {
    (epoch >> EPOCH_SHIFT) as i64 * EPOCH_BYTES
}

pub fn bytes(epoch: u64, id: Id, length: i64) -> Range<i64> {
    let start = base(epoch) + STRIDE * id.index() as i64;
    start..start + length
}

/// Looks at a member through `observer`, a description that carries no lock. If the call fails, the
/// member counts as alive.
pub fn probe(observer: &File, epoch: u64, id: Id) -> Health {
    match range_lock::find(observer, bytes(epoch, id, 1)) {
        Ok(None) => Health::Dead,
        Ok(Some(1)) | Err(_) => Health::Alive,
        Ok(Some(_)) => Health::BeingAdopted,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Users {
    Nobody,
    Members,
    /// A process with a member's two bytes: an adopter, or a newcomer that has not finished attaching.
    Passing,
    /// A process that sets the file up, or another program with a lock on all of it.
    SettingUp,
}

/// Who is attached in the given epoch, or in any.
pub fn users(observer: &File, epoch: Option<u64>) -> io::Result<Users> {
    let range = epoch.map(base).map_or(EVERYTHING, |base| base..base + EPOCH_BYTES);
    Ok(match range_lock::find(observer, range)? {
        None => Users::Nobody,
        Some(1) => Users::Members,
        Some(2) => Users::Passing,
        Some(_) => Users::SettingUp,
    })
}

/// Whether a member is attached in any other epoch, which shows that the file was overwritten.
pub fn has_other_epoch(observer: &File, epoch: u64) -> io::Result<bool> {
    Ok(range_lock::find(observer, EVERYTHING.start..base(epoch))? == Some(1)
        || range_lock::find(observer, base(epoch) + EPOCH_BYTES..EVERYTHING.end)? == Some(1))
}

/// What carries a member's locks. It is never mapped: a mapping would keep them alive in a forked
/// child.
enum Own {
    Description(PrivateFile),
    /// For a process that may no longer open the file: after `setuid`, `chroot` or `chmod`.
    Thread(LockThread),
}

/// One member's kernel locks: its proof of life, the bytes that it adopts, and its marks.
pub struct Liveness {
    /// `None` after [`Liveness::hand_on`].
    own: Option<Own>,
    /// Declared after `own`, so that the names stay marked until our byte is unlocked.
    marks: Vec<NameMark>,
    /// Probes go through this one. Through `own`, our own locks are invisible.
    observer: Arc<CheckedFile>,
    pub epoch: u64,
    /// The process that attached, or nobody once we have left.
    process: ProcessStamp,
}

impl Liveness {
    /// Opens the descriptors. It locks no byte and places no mark.
    pub fn open(file: &LockFile) -> io::Result<Self> {
        let marks = NameMark::open_all(file)?;
        let own = match PrivateFile::open(file.descriptors, |flags| file.reopen(flags)) {
            Ok(description) => Own::Description(description),
            // A command could not inherit a thread.
            Err(error) if file.descriptors == Descriptors::Private && is_refusal(&error) => {
                Own::Thread(LockThread::start(&file.file).map_err(|_| error)?)
            }
            Err(error) => return Err(error),
        };
        let observer = Arc::clone(&file.file);
        Ok(Self {
            own: Some(own),
            marks,
            observer,
            epoch: 0,
            process: ProcessStamp::this_process(),
        })
    }

    /// False once we have left, and in a forked child's copy, which may change nothing.
    #[inline(always)]
    pub fn lasts(&self) -> bool {
        self.process.is_this_process()
    }

    /// Returns false if another file is in use under one of our names.
    pub fn place_name_marks(&self) -> io::Result<bool> {
        self.marks.iter().try_fold(true, |placed, mark| Ok(placed && mark.place()?))
    }

    /// Call [`Self::place_name_marks`] again before using the lock.
    pub fn lift_name_marks(&self) {
        self.marks.iter().for_each(NameMark::lift);
    }

    /// The description that carries our byte, unless a thread does.
    pub fn description(&self) -> Option<&File> {
        if let Some(Own::Description(own)) = &self.own { Some(own.file()) } else { None }
    }

    /// That description, and then those that carry our marks.
    pub fn descriptions(&self) -> impl Iterator<Item = &File> {
        self.description().into_iter().chain(self.marks.iter().map(|mark| mark.directory.file()))
    }

    /// Locks every byte, which succeeds only if nobody is attached, and keeps everyone else out.
    pub fn take_all(&self) -> io::Result<bool> {
        self.take(EVERYTHING)
    }

    pub fn probe(&self, id: Id) -> Health {
        probe(&self.observer, self.epoch, id)
    }

    /// Locks `id`'s two bytes, unless anyone has them. [`keep`](Self::keep) then makes us that member.
    pub fn seize(&self, id: Id) -> io::Result<bool> {
        self.take(bytes(self.epoch, id, 2))
    }

    /// Becomes `id` until we [`let_go`](Self::let_go), unless it is alive or another came first. It
    /// must not be our own id.
    ///
    /// We only share its bytes, which is enough to keep out all who seize them. A watch shares them
    /// too, and its process may have been stopped just as it got them.
    pub fn adopt(&self, id: Id) -> bool {
        if !self.take(self.adopter(id)).unwrap_or(false) {
            return false;
        }
        let adopted = self.share(bytes(self.epoch, id, 2)).unwrap_or(false);
        if !adopted {
            self.release(self.adopter(id));
        }
        adopted
    }

    pub fn let_go(&self, id: Id) {
        self.release(bytes(self.epoch, id, 2));
        self.release(self.adopter(id));
    }

    /// Keeps only `id`'s own byte, which shows us to others as that member, alive.
    pub fn keep(&self, id: Id, had_all: bool) {
        let byte = bytes(self.epoch, id, 1);
        if had_all {
            self.release(EVERYTHING.start..byte.start);
        }
        self.release(byte.end..EVERYTHING.end);
    }

    /// After [`seize`](Self::seize): shows us as that member too.
    pub fn keep_also(&self, id: Id) {
        self.release(bytes(self.epoch, id, 1).end..bytes(self.epoch, id, 2).end);
    }

    /// Unlocks our bytes and marks, after which other members see us as dead.
    pub fn leave(&mut self) {
        if self.lasts() {
            self.release(EVERYTHING);
            self.lift_name_marks();
            self.process = ProcessStamp::nobody();
        }
    }

    /// Leaves, but the member lives on until every copy of these files is closed.
    pub fn hand_on(&mut self) -> io::Result<Vec<File>> {
        let Some(Own::Description(own)) =
            self.own.take_if(|own| matches!(own, Own::Description(_)))
        else {
            return Err(io::Error::from_raw_os_error(libc::EACCES));
        };
        self.process = ProcessStamp::nobody();
        let marks = self.marks.drain(..).map(|mark| mark.directory);
        Ok([own].into_iter().chain(marks).map(PrivateFile::share).collect())
    }

    fn take(&self, range: Range<i64>) -> io::Result<bool> {
        match &self.own {
            Some(Own::Description(own)) => range_lock::take(own.file(), range),
            Some(Own::Thread(lock_thread)) => lock_thread.take(range),
            None => Ok(false),
        }
    }

    fn share(&self, range: Range<i64>) -> io::Result<bool> {
        match &self.own {
            Some(Own::Description(own)) => range_lock::share(own.file(), range),
            Some(Own::Thread(lock_thread)) => lock_thread.share(range),
            None => Ok(false),
        }
    }

    fn adopter(&self, id: Id) -> Range<i64> {
        let Range { start, end } = bytes(self.epoch, id, 2);
        start + ADOPTER..end + ADOPTER
    }

    fn release(&self, range: Range<i64>) {
        match &self.own {
            Some(Own::Description(own)) => range_lock::release(own.file(), range),
            Some(Own::Thread(lock_thread)) => lock_thread.release(range),
            None => {}
        }
    }
}

fn is_refusal(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EACCES | libc::EPERM | libc::ENOENT))
}
