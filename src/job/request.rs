//! A job's or a block's request for one lock, from attaching until its hold begins.

use std::io::ErrorKind::{Interrupted, WouldBlock};
use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::alarm::Alarm;
use super::block::Block;
use super::inherited_hold::InheritedHold;
use super::interrupt;
use super::receipt::{self, Receipt};
use super::tag::{HoldKind, MemberByte};
use super::watch::Watches;
use crate::attach::Attacher;
use crate::error::Result;
use crate::file::liveness::{self, Health};
use crate::file::path::same_file;
use crate::file::{Location, LockFile, OpenRequest, path_mark};
use crate::format::layout::{PID, SINCE, TOKEN};
use crate::format::record::JobNote;
use crate::format::{Ending, Id, Mode, record, timestamp};
use crate::inspect::jobs::merge_companions;
use crate::inspect::process_scan::ProcessScan;
use crate::inspect::snapshot::{self, Snapshot};
use crate::member::{Member, Outcome, sharers};
use crate::options::Options;
use crate::queue::{LAST_URGENT_TICKET, Order, QUEUED};
use crate::sys::range_lock::FlockOperation;
use crate::sys::{self, Descriptors, range_lock};
use crate::wait::Acquirer;
use crate::wait::deadline::Deadline;
use crate::wait::queued::Sleep;

/// The hold of a job or a block, as the file shows it. Its member may be dead.
pub struct RecordedHold {
    /// What it holds.
    pub kind: HoldKind,
    /// Whether it is a block's or a `-F` job's, which only descriptors carry.
    pub carried: bool,
    /// Its member's proof of life.
    pub proof: Range<i64>,
    /// A job's wrapper, or the shell that ran `hold`.
    pub pid: u32,
    /// For a block: what [`Job::introduce`] was given.
    pub identity: u64,
}

/// A member that takes strict turns. Dropping it unlocks its descriptors for all who share them.
pub struct Job {
    pub(super) member: Member,
    pub(super) file: Arc<LockFile>,
    pub(super) label: Vec<u8>,
    identity: u64,
    acquirer: Acquirer,
    /// Whether it asks for an exclusive hold.
    exclusive: bool,
    /// Present while the job is queued.
    watches: Option<Watches>,
}

impl Job {
    /// Its descriptors are numbered from `lowest`. `timeout` is how long to wait for a process that is
    /// setting the file up.
    pub fn attach(
        location: &Location,
        options: &Options,
        label: &[u8],
        lowest: RawFd,
        timeout: Duration,
    ) -> Result<Self> {
        let descriptors = Descriptors::Inheritable { lowest };
        let request = OpenRequest {
            label: Some(label.to_vec()),
            consecutive: true,
            descriptors,
            open_timeout: Some(timeout),
            ..options.request()
        };
        let (Attacher { file, order, .. }, member) =
            Attacher::open(location, request, Order::Fifo)?;
        let (label, acquirer) = (label.to_vec(), Acquirer::new(order));
        Ok(Self { member, file, label, identity: 0, acquirer, exclusive: false, watches: None })
    }

    /// Says who we are and what we want. Call it before the first step.
    ///
    /// The low 48 bits of `identity`, or random ones, name this job until its release. For K of N
    /// slots, note K, and step for one of N - K + 1.
    pub fn introduce(&mut self, identity: Option<u64>, note: JobNote, urgent: bool) -> Result<()> {
        let identity = identity.map_or_else(sys::random_word, Ok);
        self.identity = identity.map_err(self.file.location.cannot("get random bytes"))?;
        self.member.missing_companions = note.slots.saturating_sub(1);
        self.acquirer.drawn_ticket = urgent.then_some(LAST_URGENT_TICKET);
        if self.member.table().intact() {
            let record = self.member.table().record(self.member.id());
            note.write(record);
            record[TOKEN].store(record::token(self.identity, false), Relaxed);
        }
        Ok(())
    }

    /// One step of the wait, which the caller repeats after [`Job::sleep`]. The outcome is also
    /// `FileLost` if another file of this name came into use while we waited.
    ///
    /// After any outcome but `Granted`, drop this `Job`: it lifted its name marks while it was queued.
    pub fn step(&mut self, mode: Mode, deadline: Deadline) -> Result<ControlFlow<Outcome, Sleep>> {
        self.exclusive = mode == Mode::Exclusive;
        if self.watches.is_none() {
            self.free_slots(mode);
        }
        let mut is_first = !self.member.queue().has_flag(QUEUED);
        let step = loop {
            if is_first && !self.add_companions()? {
                return Ok(Break(Outcome::FileLost));
            }
            match self.acquirer.step(&mut self.member, mode, deadline) {
                Continue(Sleep { position: 0, .. }) if self.member.missing_companions > 0 => {
                    is_first = true;
                }
                step => break step,
            }
        };
        let Break(outcome) = step else {
            if self.watches.is_none() {
                // Each `close` of the directory walks all its marks, so a long queue would slow
                // every job.
                self.member.liveness().lift_name_marks();
                self.watches = Some(Watches::new(Arc::clone(&self.file)));
            }
            return Ok(step);
        };
        let was_queued = self.watches.take().is_some();
        if was_queued
            && matches!(outcome, Outcome::Granted(_))
            && !self.member.liveness().place_name_marks().unwrap_or(false)
        {
            self.member.release(Ending::Untouched);
            return Ok(Break(Outcome::FileLost));
        }
        Ok(step)
    }

    /// Sleeps as the last step said. It ends early when a member in our way has gone: a thread then
    /// sends this process SIGURG, whose handler must call [`interrupt_sleep`](super::interrupt_sleep).
    pub fn sleep(&mut self, sleep: &Sleep) {
        let (Some(watches), Some(queued)) = (&mut self.watches, &mut self.acquirer.queued) else {
            return;
        };
        let Some(watching) = watches.watch_blockers(&mut self.member, queued.waiter, sleep) else {
            return;
        };
        queued.watching = watching;
        let time = if watching { sleep.time_if_watching } else { sleep.time };
        interrupt::sleep(&self.member, sleep.futex_value, time);
    }

    /// Ends the wait early. Drop this `Job` afterwards.
    pub fn leave_queue(&mut self) {
        self.acquirer.leave_queue(&self.member);
    }

    /// Takes a `flock(2)` on the file, exclusive or shared as our hold is. It is there only to keep
    /// other programs out: call this once the registers have granted the hold.
    ///
    /// Returns false if `timeout` or a signal comes first. Unless `timeout` is zero, SIGURG must
    /// have a handler that does not restart the call.
    pub fn take_flock(&self, timeout: Duration) -> Result<bool> {
        // The call has no timeout, and polling would starve among busy flock users.
        let alarm =
            (!timeout.is_zero()).then(|| Alarm::every(timeout, libc::SIGURG).ok()).flatten();
        if alarm.is_none() {
            std::thread::sleep(timeout);
        }
        let operation = match (self.exclusive, alarm.is_some()) {
            (true, true) => FlockOperation::LockExclusive,
            (true, false) => FlockOperation::NonBlockingLockExclusive,
            (false, true) => FlockOperation::LockShared,
            (false, false) => FlockOperation::NonBlockingLockShared,
        };
        // The first description has our proof of life, so the two locks end together.
        let own = self.member.liveness().descriptions().next();
        match own.map_or(Ok(()), |file| range_lock::flock(file, operation)) {
            Err(error) if matches!(error.kind(), WouldBlock | Interrupted) => Ok(false),
            result => result.map(|()| true).map_err(self.file.location.cannot("flock it")),
        }
    }

    /// Places our path mark, and returns whether the lock's path still leads to our file. Call it once
    /// we have the `flock`: many who use `flock -x` delete the file before they unlock, and the next of
    /// them locks a new one.
    ///
    /// A block cannot open its file again, so [`Job::carry_in_block`] does both, and fails instead.
    pub fn claim_path(&self) -> bool {
        let location = &self.file.location;
        if location.descriptor.is_some() {
            return true;
        }
        let own = self.member.liveness().descriptions().next();
        if let Some((own, path)) = own.zip(path_mark::path_of(&self.file)) {
            let _ = range_lock::take(own, path_mark::bytes(&path, self.member.id()));
        }
        location.path.metadata().is_ok_and(|named| same_file(&named, &self.file.metadata))
    }

    /// After [`Outcome::FileLost`]: fails if the cause is a full disk, so that to try again is no use.
    pub fn check_space(&self) -> Result<()> {
        self.file.out_of_space(self.member.table(), false).map_or(Ok(()), Err)
    }

    /// The state of the file that we are attached to, and the number that we have in it.
    pub fn inspect(&self) -> Result<(Snapshot, usize)> {
        let lock = snapshot::read_file(&self.file, &ProcessScan::default())?;
        Ok((merge_companions(lock), self.member.id().index()))
    }

    /// The descriptors that the command of a `-F` job inherits.
    ///
    /// The mapped descriptor carries no lock. It is included because closing it at `exec` would
    /// scan every member's kernel lock, and wait for the previous job's own `close`.
    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.member.liveness().descriptions().chain([&**self.file.file]).map(AsFd::as_fd)
    }

    /// Notes the time of the hold that we were just granted, and makes its receipt. The hold is
    /// `carried` if our process will not stay to end it.
    pub fn record_hold(&self, kind: HoldKind, carried: bool) -> Receipt {
        let (table, id, token) =
            (self.member.table(), self.member.id(), record::token(self.identity, carried));
        self.stamp(token);
        Receipt {
            path_hash: receipt::path_hash(&self.file.names[0]),
            member: id.index() as u16,
            token,
            wrapper: std::process::id(),
            proof: MemberByte(liveness::bytes(table.epoch, id, 1).start),
            kind,
        }
    }

    /// Writes the time and the hold's token into our record.
    fn stamp(&self, token: u64) {
        let (table, id) = (self.member.table(), self.member.id());
        if table.intact() {
            table.record(id)[SINCE].store(timestamp(), Relaxed);
            table.record(id)[TOKEN].store(token, Relaxed);
        }
    }

    /// The receipt's hold, if it is on this lock and still lasts.
    pub fn outer_hold(&self, receipt: &Receipt) -> Option<HoldKind> {
        let (table, id) = (self.member.table(), Id::from_index(usize::from(receipt.member)));
        let has_token = || table.record(id)[TOKEN].load(Relaxed) == receipt.token;
        // A hold that has no receipt has a token of 0.
        if receipt.token == 0 || id.index() >= table.used() || !has_token() {
            return None;
        }
        let (_, kind) = self.holds().find(|&(holder, _)| holder == id)?;
        // Look again: the live member may be a newcomer that took over the record.
        (self.member.liveness().probe(id) == Health::Alive && has_token()).then_some(kind)
    }

    /// The holds of jobs and blocks.
    pub fn recorded_holds(&self) -> Vec<RecordedHold> {
        let table = self.member.table();
        let describe = |(id, kind): (Id, HoldKind)| {
            let record = (id.index() < table.used()).then(|| table.record(id))?;
            let identity = record::identity(record);
            // A program's hold has no identity, even if it is carried.
            (identity != 0 && record::leader(record).is_none()).then(|| RecordedHold {
                kind,
                carried: record::is_carried(record),
                proof: liveness::bytes(table.epoch, id, 1),
                pid: record[PID].load(Relaxed) as u32,
                identity,
            })
        };
        self.holds().filter_map(describe).collect()
    }

    /// Each hold that the file shows. Its member may be dead.
    fn holds(&self) -> impl Iterator<Item = (Id, HoldKind)> {
        let exclusive = self.member.hold_word().holder().map(|id| (id, HoldKind::Exclusive));
        let shared = sharers::list(self.member.table());
        exclusive
            .into_iter()
            .chain(shared.map(|(id, slot)| (id, HoldKind::granted(Mode::Shared, slot))))
    }

    /// Whether the present holders were told that the last exclusive one never finished.
    pub fn owner_died(&self) -> bool {
        self.member.hold_word().owner_died()
    }

    /// For a job that is about to start its command. From now on, a death in an exclusive hold sets
    /// `owner_died`.
    pub fn begin(self) -> InheritedHold {
        if self.member.table().intact() {
            let record = self.member.table().record(self.member.id());
            JobNote { has_begun: true, ..JobNote::read(record) }.write(record);
        }
        self.member.start_tracking();
        InheritedHold::new(self.member, self.file)
    }

    /// Leaves the hold that we were just granted with the descriptor of our parent, a shell.
    /// Returns false if the hold was lost on the way, and must be asked for again.
    pub fn carry_in_block(self, block: &Block, kind: HoldKind) -> Result<bool> {
        self.stamp(record::token(self.identity, true));
        if self.member.table().intact() {
            let shell = std::os::unix::process::parent_id();
            self.member.table().record(self.member.id())[PID].store(shell.into(), Relaxed);
        }
        block.receive(self.member, kind)
    }

    /// Clears the slots of blocks and `-F` jobs that have ended. They end without a release, and
    /// would otherwise keep us from getting the lowest free slot.
    fn free_slots(&mut self, mode: Mode) {
        let table = self.member.table();
        if matches!(mode, Mode::Slot(_)) && sharers::may_exist(table.first_page()) {
            let carried = |&(id, slot): &(Id, Option<u16>)| {
                slot.is_some() && record::is_carried(table.record(id))
            };
            for (id, _) in Vec::from_iter(sharers::list(table).filter(carried)) {
                self.member.adopt_if_dead(id);
            }
        }
    }
}
