//! The handle that users lock.

use std::path::Path;
use std::time::Duration;
use std::{fmt, mem};

use crate::attach::Attacher;
use crate::error::{Error, ErrorKind, Result};
use crate::file::Location;
use crate::format::layout::WAKE_REQUESTS;
use crate::format::{Ending, Mode};
use crate::guard::Guard;
use crate::member::{Grant, Member, Outcome};
use crate::options::Options;
use crate::sys::thread::NoCancellation;
use crate::sys::{ProcessStamp, Replaceable};
use crate::wait::{Acquirer, Deadline};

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
/// them has been passed over for about a millisecond. [`Order::Fifo`](crate::Order::Fifo) gives
/// strict turns, but once three compete, each acquisition costs a context switch. Slots are granted
/// in the same order as exclusive holds.
///
/// # Threads and `fork`
///
/// A handle is one member of the lock, and has one hold at a time. Give each thread its own, from
/// [`try_clone`](Self::try_clone), or share a [`Pool`](crate::Pool). Two handles in one thread exclude
/// each other like any others.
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
    pub(crate) member: Replaceable<Member>,
    pub(crate) attacher: Attacher,
    pub(crate) acquirer: Acquirer,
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
        self.attacher.attach().map(Self::new)
    }

    /// Waits until this handle is the only holder.
    #[inline]
    pub fn lock(&mut self) -> Result<Guard<'_>> {
        self.wait_for(Mode::Exclusive)
    }

    /// Takes the lock unless a live holder has it, or it is a waiter's turn.
    ///
    /// Of several simultaneous tries at a free lock, one wins. For that, a try outwaits a process
    /// that neither holds the lock nor waits for it: microseconds as a rule, and one second if it
    /// was stopped.
    #[inline]
    pub fn try_lock(&mut self) -> Result<Option<Guard<'_>>> {
        self.try_lock_for(Duration::ZERO)
    }

    /// Waits for the lock for `timeout`, and then gives up as [`try_lock`](Self::try_lock) would.
    #[inline]
    pub fn try_lock_for(&mut self, timeout: Duration) -> Result<Option<Guard<'_>>> {
        self.try_for(Mode::Exclusive, timeout)
    }

    /// Waits for a hold that other readers may have too. It goes behind a waiting writer. Only in
    /// the moment after it has had to wait may an [`Order::Barge`](crate::Order::Barge) handle
    /// read on ahead of one.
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
    #[inline(always)]
    pub fn lock_slot(&mut self, slots: usize) -> Result<Guard<'_>> {
        self.wait_for(self.attacher.slot_mode(slots)?)
    }

    /// The [`try_lock`](Self::try_lock) of [`lock_slot`](Self::lock_slot).
    #[inline]
    pub fn try_lock_slot(&mut self, slots: usize) -> Result<Option<Guard<'_>>> {
        self.try_lock_slot_for(slots, Duration::ZERO)
    }

    /// The [`try_lock_for`](Self::try_lock_for) of [`lock_slot`](Self::lock_slot).
    #[inline(always)]
    pub fn try_lock_slot_for(
        &mut self,
        slots: usize,
        timeout: Duration,
    ) -> Result<Option<Guard<'_>>> {
        self.try_for(self.attacher.slot_mode(slots)?, timeout)
    }

    /// The lock file.
    pub fn path(&self) -> &Path {
        &self.attacher.location().path
    }

    /// How many of this member's attempts have met another's id in the registers.
    pub fn collisions(&self) -> u64 {
        self.member.collisions()
    }

    pub(crate) fn new((attacher, member): (Attacher, Member)) -> Self {
        let (member, acquirer) = (Replaceable::new(member), Acquirer::new(attacher.order));
        Self { member, attacher, acquirer }
    }

    /// An exclusive hold in which the condition is true.
    pub(crate) fn hold_when(
        &mut self,
        mut condition: impl FnMut(&Member) -> bool,
        timeout: Duration,
    ) -> Result<Option<Guard<'_>>> {
        let deadline = Deadline::after(timeout);
        loop {
            let grant = match self.first_attempt(Mode::Exclusive, false) {
                Outcome::Granted(grant) => Some(grant),
                _ => self.wait(Mode::Exclusive, deadline)?,
            };
            let Some(grant) = grant else { return Ok(None) };
            let reading = ReleaseUntouched(&mut self.member);
            if condition(reading.0) {
                mem::forget(reading);
                self.member.start_tracking();
                return Ok(Some(self.guard(grant.owner_died)));
            }
            if deadline.overdue().is_some() {
                return Ok(None);
            }
            let request = reading.0.queue().request_change();
            drop(reading);
            request.wait(self.member.table().word(WAKE_REQUESTS), deadline.remaining());
        }
    }

    #[inline(always)]
    fn wait_for(&mut self, mode: Mode) -> Result<Guard<'_>> {
        let owner_died = match self.first_attempt(mode, true) {
            Outcome::Granted(grant) => grant.owner_died,
            _ => expect_granted(self.slow_path(mode, Duration::MAX)?).owner_died,
        };
        Ok(self.guard(owner_died))
    }

    #[inline(always)]
    fn try_for(&mut self, mode: Mode, timeout: Duration) -> Result<Option<Guard<'_>>> {
        let owner_died = match self.first_attempt(mode, true) {
            Outcome::Granted(grant) => Some(grant.owner_died),
            _ => self.slow_path(mode, timeout)?.map(|grant| grant.owner_died),
        };
        Ok(owner_died.map(|owner_died| self.guard(owner_died)))
    }

    /// The fast path. Anything but `Granted` is left to [`Lock::wait`].
    #[inline(always)]
    pub(crate) fn first_attempt(&mut self, mode: Mode, tracked: bool) -> Outcome {
        if self.member.has_hold() || !self.member.attached() {
            return Outcome::Busy;
        }
        self.acquirer.first_attempt(&mut self.member, mode, tracked)
    }

    #[inline(always)]
    fn guard(&mut self, owner_died: bool) -> Guard<'_> {
        Guard::new(&mut self.member, &self.attacher, owner_died)
    }

    #[cold]
    fn slow_path(&mut self, mode: Mode, timeout: Duration) -> Result<Option<Grant>> {
        let _no_cancellation = NoCancellation::begin();
        let grant = self.wait(mode, Deadline::after(timeout))?;
        self.member.start_tracking();
        Ok(grant)
    }

    /// Waits in this thread. Dying in the hold does not count until [`Member::start_tracking`].
    fn wait(&mut self, mode: Mode, deadline: Deadline) -> Result<Option<Grant>> {
        let caller = ProcessStamp::this_process();
        if !self.member.attached() && !self.attach_anew(deadline)? {
            return Ok(None);
        }
        if self.member.has_hold() {
            // A guard that was forgotten never finished.
            self.member.release(Ending::Unfinished);
        }
        let outcome = match self.member.attached() {
            true => self.acquirer.wait(&mut self.member, mode, deadline),
            false => Outcome::FileLost,
        };
        // A signal handler may have forked, and returned in the child.
        if caller.is_this_process() { self.result_of(outcome) } else { self.wait(mode, deadline) }
    }

    pub(crate) fn result_of(&mut self, outcome: Outcome) -> Result<Option<Grant>> {
        match outcome {
            Outcome::Granted(grant) => Ok(Some(grant)),
            Outcome::Busy => Ok(None),
            Outcome::FileLost => Err(self.detach()),
        }
    }

    /// Replaces our member with a new one, or returns false at the deadline.
    ///
    /// In C, another thread may fork half-way through this, and its child use the handle. The child
    /// finds that neither the old member nor the new one is its own, and comes here too.
    fn attach_anew(&mut self, deadline: Deadline) -> Result<bool> {
        let attached = self.attacher.attach_within(deadline.time_to_attach())?;
        let Some((attacher, member)) = attached else { return Ok(false) };
        let _old_file = mem::replace(&mut self.attacher.file, attacher.file);
        self.acquirer = Acquirer::new(self.attacher.order);
        self.member.replace(member);
        Ok(true)
    }

    /// Nobody can set the file up again until all its members have let go.
    fn detach(&mut self) -> Error {
        self.member.detach();
        let message =
            "the lock file was truncated or overwritten while in use; try again, to attach anew";
        let out_of_space = self.attacher.file.out_of_space(self.member.table(), false);
        out_of_space.unwrap_or_else(|| self.attacher.location().error(ErrorKind::InUse, message))
    }
}

/// A hold in which a condition is read. Even if that panics, it has changed nothing.
struct ReleaseUntouched<'a>(&'a mut Member);

impl Drop for ReleaseUntouched<'_> {
    fn drop(&mut self) {
        self.0.release(Ending::Untouched);
    }
}

/// What a wait with a timeout of [`Duration::MAX`] has obtained.
#[inline(always)]
pub fn expect_granted<T>(obtained: Option<T>) -> T {
    obtained.expect("a wait without end has ended")
}

impl Options {
    /// Like [`Lock::open`].
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Lock> {
        Attacher::open(&Location::file(path.as_ref()), self.request(), self.order).map(Lock::new)
    }

    /// Like [`Lock::named`].
    pub fn named(&self, name: &str) -> Result<Lock> {
        Attacher::open(&Location::named(name)?, self.request(), self.order).map(Lock::new)
    }
}

impl fmt::Debug for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lock").field("path", &self.path()).finish_non_exhaustive()
    }
}
