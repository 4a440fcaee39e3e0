//! The handle that users lock.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::attach::attach;
use crate::error::{Error, ErrorKind, Result};
use crate::file::{LockFile, Place, Request};
use crate::format::layout::MAX_MEMBERS;
use crate::format::{Ending, Mode};
use crate::guard::Guard;
use crate::member::{Grant, Member, Outcome};
use crate::options::Options;
use crate::queue::Order;
use crate::wait::{Arrivals, Deadline};

/// How long to wait for another process that is setting the file up.
const SET_UP: Duration = Duration::from_secs(10);

/// A handle on a lock between processes.
///
/// ```
/// # let directory = tempfile::tempdir()?;
/// # let path = directory.path().join("lock");
/// let mut lock = anonlock::Lock::open(&path)?;
/// let mut other = lock.try_clone()?;
///
/// let guard = lock.lock()?;
/// assert!(other.try_lock()?.is_none());
/// drop(guard);
/// assert!(other.try_lock()?.is_some());
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Fairness
///
/// By default a running process may take the lock ahead of those that sleep, until the first of
/// them has been passed over for about a millisecond. [`Order::Fifo`] gives strict turns, at the
/// price of a context switch for each contended acquisition.
///
/// # Threads and `fork`
///
/// A handle is one member of the lock, and has one hold at a time. Give each thread its own, from
/// [`try_clone`](Self::try_clone). Two handles in one thread exclude each other like any others.
///
/// In a forked child, a handle becomes a new member on first use. A guard that the child inherited
/// releases nothing, and the child does not keep a dead parent's lock alive. A handle keeps the
/// access that it was opened with, even after `setuid`.
///
/// # If the file is changed from outside
///
/// There is never a second holder. A handle that finds its file overwritten returns
/// [`ErrorKind::InUse`], and attaches anew on its next use. So does one whose file was emptied:
/// see [`Options::catch_sigbus`].
pub struct Lock {
    member: Member,
    file: Arc<LockFile>,
    request: Request,
    arrivals: Arrivals,
}

impl Lock {
    /// Attaches to the lock at `path`. A missing or empty file is made into a new lock.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().open(path)
    }

    /// Attaches to the lock of `anonlock run --name NAME`: the file `/dev/shm/anonlock.UID.NAME`,
    /// which only this user can open. The variable `ANONLOCK_DIR` replaces the directory.
    pub fn named(name: &str) -> Result<Self> {
        Options::new().named(name)
    }

    /// A new member of the same lock, with its own permutation: for another thread.
    pub fn try_clone(&self) -> Result<Self> {
        let (file, member) = self.attach_anew()?;
        Ok(Self {
            member,
            file,
            request: self.request.clone(),
            arrivals: Arrivals::new(self.arrivals.order()),
        })
    }

    /// Waits until this handle is the only holder.
    #[inline]
    pub fn lock(&mut self) -> Result<Guard<'_>> {
        self.wait_for(Mode::Exclusive)
    }

    /// Takes the lock unless a live holder has it, or it is a waiter's turn.
    ///
    /// Of several simultaneous tries at a free lock, one wins. For that, a try outwaits a process
    /// that is only passing through: microseconds as a rule, and one second if it was stopped.
    #[inline]
    pub fn try_lock(&mut self) -> Result<Option<Guard<'_>>> {
        self.try_lock_for(Duration::ZERO)
    }

    /// Waits for the lock for `timeout`, and then gives up as [`try_lock`](Self::try_lock) would.
    #[inline]
    pub fn try_lock_for(&mut self, timeout: Duration) -> Result<Option<Guard<'_>>> {
        self.try_for(Mode::Exclusive, timeout)
    }

    /// Waits for a hold that other readers may have too. It does not overtake a waiting writer.
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # let path = directory.path().join("lock");
    /// let mut reader = anonlock::Lock::open(&path)?;
    /// let mut other = reader.try_clone()?;
    ///
    /// let _reading = reader.lock_shared()?;
    /// assert!(other.try_lock_shared()?.is_some());
    /// assert!(other.try_lock()?.is_none());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[inline]
    pub fn lock_shared(&mut self) -> Result<Guard<'_>> {
        self.wait_for(Mode::Shared)
    }

    /// The [`try_lock`](Self::try_lock) of [`lock_shared`](Self::lock_shared).
    #[inline]
    pub fn try_lock_shared(&mut self) -> Result<Option<Guard<'_>>> {
        self.try_lock_shared_for(Duration::ZERO)
    }

    /// The [`try_lock_for`](Self::try_lock_for) of [`lock_shared`](Self::lock_shared).
    #[inline]
    pub fn try_lock_shared_for(&mut self, timeout: Duration) -> Result<Option<Guard<'_>>> {
        self.try_for(Mode::Shared, timeout)
    }

    /// Waits until fewer than `slots` share the lock, and takes the lowest free number below
    /// `slots`. Plain readers count among the sharers. An exclusive holder excludes them all.
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # let path = directory.path().join("lock");
    /// let mut first = anonlock::Lock::open(&path)?;
    /// let mut second = first.try_clone()?;
    ///
    /// let gpu = first.lock_slot(2)?;
    /// assert_eq!(gpu.slot(), Some(0));
    /// assert_eq!(second.lock_slot(2)?.slot(), Some(1));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn lock_slot(&mut self, slots: usize) -> Result<Guard<'_>> {
        self.wait_for(self.slot_mode(slots)?)
    }

    /// The [`try_lock`](Self::try_lock) of [`lock_slot`](Self::lock_slot).
    pub fn try_lock_slot(&mut self, slots: usize) -> Result<Option<Guard<'_>>> {
        self.try_lock_slot_for(slots, Duration::ZERO)
    }

    /// The [`try_lock_for`](Self::try_lock_for) of [`lock_slot`](Self::lock_slot).
    pub fn try_lock_slot_for(
        &mut self,
        slots: usize,
        timeout: Duration,
    ) -> Result<Option<Guard<'_>>> {
        self.try_for(self.slot_mode(slots)?, timeout)
    }

    /// The lock file.
    pub fn path(&self) -> &Path {
        &self.file.place.path
    }

    /// How many of this member's attempts have met another's id in the registers.
    pub fn collisions(&self) -> u64 {
        self.member.collisions()
    }

    pub(crate) fn attach(place: &Place, request: Request, order: Order) -> Result<Self> {
        let (file, member) = attach(&|| request.open_file(place), &request, SET_UP)?;
        Ok(Self { member, file, request, arrivals: Arrivals::new(order) })
    }

    fn slot_mode(&self, slots: usize) -> Result<Mode> {
        if (1..=MAX_MEMBERS).contains(&slots) {
            return Ok(Mode::Slot(slots as u16));
        }
        let message = format!("the number of slots must be from 1 to {MAX_MEMBERS}, not {slots}");
        Err(self.file.place.error(ErrorKind::InvalidOption, message))
    }

    #[inline(always)]
    fn wait_for(&mut self, mode: Mode) -> Result<Guard<'_>> {
        let owner_died = match self.arrive(mode) {
            Outcome::Granted(grant) => grant.owner_died,
            _ => {
                self.contend(mode, Duration::MAX)?.expect("a wait without end has ended").owner_died
            }
        };
        Ok(self.guard(owner_died))
    }

    #[inline(always)]
    fn try_for(&mut self, mode: Mode, timeout: Duration) -> Result<Option<Guard<'_>>> {
        let owner_died = match self.arrive(mode) {
            Outcome::Granted(grant) => Some(grant.owner_died),
            _ => self.contend(mode, timeout)?.map(|grant| grant.owner_died),
        };
        Ok(owner_died.map(|owner_died| self.guard(owner_died)))
    }

    /// The fast path. Whatever is unusual is left to [`Lock::contend`].
    #[inline(always)]
    fn arrive(&mut self, mode: Mode) -> Outcome {
        if self.member.holds() || !self.member.attached() {
            return Outcome::Busy;
        }
        self.arrivals.arrive(&mut self.member, mode)
    }

    #[inline(always)]
    fn guard(&mut self, owner_died: bool) -> Guard<'_> {
        Guard::new(&mut self.member, owner_died)
    }

    #[cold]
    fn contend(&mut self, mode: Mode, timeout: Duration) -> Result<Option<Grant>> {
        if !self.member.attached() {
            (self.file, self.member) = self.attach_anew()?;
        }
        let member = &mut self.member;
        // A guard that was forgotten never finished.
        member.release(Ending::Unfinished);
        if !member.attached() {
            return Err(self.detach());
        }
        let outcome = if timeout.is_zero() {
            self.arrivals.try_now(member, mode)
        } else {
            self.arrivals.wait(member, mode, &mut Deadline::after(timeout))
        };
        match outcome {
            Outcome::Granted(grant) => Ok(Some(grant)),
            Outcome::Busy => Ok(None),
            Outcome::Lost => Err(self.detach()),
        }
    }

    fn attach_anew(&self) -> Result<(Arc<LockFile>, Member)> {
        attach(&|| self.request.reuse_file(&self.file), &self.request, SET_UP)
    }

    /// Nobody can set the file up again until all its members have let go.
    fn detach(&mut self) -> Error {
        self.member.leave();
        self.file.out_of_space(self.member.table(), false).unwrap_or_else(|| {
        let message = "the lock file was truncated or overwritten while in use; try again, to attach anew";
        self.file.place.error(ErrorKind::InUse, message)
    })
    }
}

impl Options {
    /// Like [`Lock::open`].
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Lock> {
        Lock::attach(&Place::file(path.as_ref()), self.request(), self.order)
    }

    /// Like [`Lock::named`].
    pub fn named(&self, name: &str) -> Result<Lock> {
        Lock::attach(&Place::named(name)?, self.request(), self.order)
    }
}

impl fmt::Debug for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lock").field("path", &self.path()).finish_non_exhaustive()
    }
}
