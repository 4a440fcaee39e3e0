//! The hold of a job whose command runs. It lasts until it is released, or until the last copy of its
//! descriptors is closed.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::error::{ErrorKind, Result};
use crate::file::LockFile;
use crate::format::Ending;
use crate::format::layout::PID;
use crate::format::record::JobNote;
use crate::member::Member;
use crate::sys::range_lock::FlockOperation;
use crate::sys::range_lock::{self, EVERYTHING};

/// Unlike a handle's hold, a forked child may release it. Dropping it only closes our descriptors.
pub struct InheritedHold {
    /// The one with the member's proof of life and its `flock`, and then those with its name marks.
    descriptions: Vec<File>,
    member: Member,
    file: Arc<LockFile>,
}

impl InheritedHold {
    pub(crate) fn new(mut member: Member, file: Arc<LockFile>) -> Self {
        Self { descriptions: member.hand_over_hold(), member, file }
    }

    /// The same as [`Job::descriptors`](super::Job::descriptors).
    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.descriptions.iter().chain([&**self.file.file]).map(AsFd::as_fd)
    }

    /// Those without the directories', through which a command could reach files that are hidden from
    /// it, or leave a `chroot`.
    pub fn commands_descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.descriptions.iter().take(1).chain([&**self.file.file]).map(AsFd::as_fd)
    }

    /// Records what the next holder is to be told, however an exclusive hold ends. To clear a
    /// *tracked* hold counts as a death, so only an unfinished one stays tracked.
    pub fn set_ending(&self, ending: Ending) {
        let (table, id) = (self.member.table(), self.member.id());
        if table.intact() && self.member.hold_word().holder() == Some(id) {
            let hold = self.member.hold_word();
            match ending {
                Ending::Unfinished => hold.granted(id, true),
                _ => hold.ended(ending).granted(id, false),
            }
            .write(table.first_page());
        }
    }

    /// For when the wrapper has gone: the pid that observers see from now on.
    pub fn show_pid(&self, pid: u32) {
        let table = self.member.table();
        if table.intact() {
            table.record(self.member.id())[PID].store(pid.into(), Relaxed);
        }
    }

    /// Lets observers see that the job has been told to end.
    pub fn show_being_ended(&self) {
        if self.member.table().intact() {
            let record = self.member.table().record(self.member.id());
            JobNote { being_ended: true, ..JobNote::read(record) }.write(record);
        }
    }

    /// Ends the hold for all who share the descriptors, by the steps that clear a dead member. Call
    /// [`set_ending`](Self::set_ending) first. Only one process may call this, and only once:
    /// afterwards the member's record may be another's.
    pub fn release(&mut self) {
        // First, or the next job would win the lock and then have to wait for our `flock`.
        let _ =
            self.descriptions.first().map(|file| range_lock::flock(file, FlockOperation::Unlock));
        if self.member.table().intact() {
            self.member.clear_own();
        }
        self.descriptions.iter().for_each(|file| range_lock::release(file, EVERYTHING));
    }

    /// Fails if somebody has written to the file since we attached, so that the next job is refused.
    pub fn check_file(&self) -> Result<()> {
        let (file, table) = (&self.file, self.member.table());
        if table.intact() {
            return file.check_not_appended(&table.layout, file.current_metadata()?.len());
        }
        let message = "the lock file was overwritten, so it is no longer a lock; give the lock a file of its own";
        file.read_header(true)
            .map(drop)
            .map_err(|_| file.location.error(ErrorKind::NotALock, message))
    }
}
