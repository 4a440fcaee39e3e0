//! Proof of life: a member holds a kernel lock on a byte of its own, which ends when it does.
//!
//! These locks say who is alive, never who may enter. Their length tells them apart:
//!
//! | length | held by |
//! |---|---|
//! | 1 | a member, on its own byte |
//! | 2 | an adopter, on a dead member's byte and the next |
//! | more | a process that is alone with the file and sets it up |
//!
//! The offsets derive from the epoch. So if the file is overwritten, even with another lock file,
//! a newcomer can tell that its users attached to something else.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::format::Id;
use crate::sys::fork::Unshared;
use crate::sys::range_lock::{self, EVERYTHING};

/// Members' bytes lie this far apart, since the kernel merges locks that touch.
const STRIDE: i64 = 4;
const EPOCH_BYTES: i64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vital {
    Alive,
    /// Dead, and another process is already seeing to it.
    Adopted,
    Dead,
}

fn base(epoch: u64) -> i64 {
    (epoch >> 22) as i64 * EPOCH_BYTES
}

fn bytes(epoch: u64, id: Id, length: i64) -> Range<i64> {
    let start = base(epoch) + STRIDE * id.index() as i64;
    start..start + length
}

/// Looks at a member through `observer`, a description that carries no lock. In doubt it is alive.
pub fn probe(observer: &File, epoch: u64, id: Id) -> Vital {
    match range_lock::find(observer, bytes(epoch, id, 1)) {
        Ok(None) => Vital::Dead,
        Ok(Some(1)) | Err(_) => Vital::Alive,
        Ok(Some(_)) => Vital::Adopted,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Users {
    Nobody,
    Members,
    /// A process that has seized a byte: an adopter, or a newcomer that may yet turn back.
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
pub fn strangers(observer: &File, epoch: u64) -> io::Result<bool> {
    Ok(range_lock::find(observer, EVERYTHING.start..base(epoch))? == Some(1)
        || range_lock::find(observer, base(epoch) + EPOCH_BYTES..EVERYTHING.end)? == Some(1))
}

/// Locks every byte, which succeeds only if nobody is attached, and keeps everyone else out.
pub fn take_all(own: &Unshared) -> io::Result<bool> {
    range_lock::take(own.file(), EVERYTHING)
}

pub struct Life {
    /// Carries our locks. It is never mapped: a mapping would keep them alive in a forked child.
    pub own: Unshared,
    /// Probes go through this one. Through `own`, our own locks are invisible.
    pub observer: Arc<File>,
    pub epoch: u64,
}

impl Life {
    /// Whether this is a forked child's copy, which proves nothing and may change nothing.
    #[inline(always)]
    pub fn inherited(&self) -> bool {
        self.own.inherited()
    }

    pub fn probe(&self, id: Id) -> Vital {
        probe(&self.observer, self.epoch, id)
    }

    /// Becomes `id`, unless it is alive or another adopter came first. It must not be our own id.
    pub fn seize(&self, id: Id) -> io::Result<bool> {
        range_lock::take(self.own.file(), bytes(self.epoch, id, 2))
    }

    pub fn let_go(&self, id: Id) {
        range_lock::release(self.own.file(), bytes(self.epoch, id, 2));
    }

    /// Stays `id` for good, and lets go of every other byte.
    pub fn keep(&self, id: Id, had_all: bool) {
        let byte = bytes(self.epoch, id, 1);
        if had_all {
            range_lock::release(self.own.file(), EVERYTHING.start..byte.start);
        }
        range_lock::release(self.own.file(), byte.end..EVERYTHING.end);
    }
}
