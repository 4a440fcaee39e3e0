//! One lock for all the threads and tasks of a process, served from a pool of members.
//!
//! Callers wait in line at the `gate`. The first goes to the file, with a member that the gate lends
//! it. `state` has the fast path, and `acquisition` the slow one, for threads and tasks alike. Threads
//! in the `background` sleep on behalf of tasks.

mod acquisition;
mod background;
mod binding;
mod gate;
mod guard;
mod handle;
mod state;

use std::fmt;
use std::marker::PhantomData;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use self::acquisition::Caller;
use self::state::{PoolState, block_on};
use crate::error::Result;
use crate::format::Mode;
use crate::lock::{Lock, expect_granted};
use crate::mutex::Mutex;
use crate::mutex::value::{Value, on_value};
use crate::wait::Deadline;

pub use guard::{PoolGuard, PoolReadGuard};
pub use handle::Handle;

/// A [`Lock`] or a [`Mutex`] that any number of threads and tasks use at once, through `&self`.
///
/// ```
/// use anonlock::{Mutex, Pool};
///
/// # let directory = tempfile::tempdir()?;
/// # let path = directory.path().join("counter");
/// let pool = Pool::new(Mutex::<u64>::open(&path)?);
/// std::thread::scope(|scope| {
///     for _ in 0..4 {
///         scope.spawn(|| *pool.lock().unwrap() += 1);
///     }
/// });
/// assert_eq!(*pool.lock()?, 4);
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// Its clones are the same pool. It attaches members as holders need them, and keeps some for
/// reuse. Only its first waiters have members in the lock's queue, and other processes have their
/// turns. It is not reentrant, and it works on in a forked child.
///
/// # Tasks
///
/// The `_async` forms work on any runtime and never block it: up to four threads of the pool's
/// own do the waiting. Their futures do not borrow the pool, and a timeout counts from the first
/// poll. A future takes the lock only in the poll that returns it. So one that is dropped has left the
/// queue, holds nothing, and has not changed `owner_died`. One that has been polled must be polled
/// again when it is woken, or dropped: the pool's other callers wait behind it.
pub struct Pool<H> {
    state: Arc<PoolState>,
    handle: PhantomData<fn(H) -> H>,
}

impl<H: Handle> Pool<H> {
    /// Makes `handle` the first member. The others get its options.
    pub fn new(handle: H) -> Self {
        Self { state: Arc::new(PoolState::new(handle.into_lock())), handle: PhantomData }
    }

    /// The lock file.
    pub fn path(&self) -> &Path {
        &self.state.attacher.location().path
    }

    /// Like [`Lock::lock`].
    #[inline]
    pub fn lock(&self) -> Result<PoolGuard<H>> {
        self.try_lock_for(Duration::MAX).map(expect_granted)
    }

    /// Like [`Lock::try_lock`].
    #[inline]
    pub fn try_lock(&self) -> Result<Option<PoolGuard<H>>> {
        self.try_lock_for(Duration::ZERO)
    }

    /// Like [`Lock::try_lock_for`].
    #[inline(always)]
    pub fn try_lock_for(&self, timeout: Duration) -> Result<Option<PoolGuard<H>>> {
        Ok(self.state.hold(Mode::Exclusive, timeout)?.map(PoolGuard::new))
    }

    /// [`lock`](Self::lock) for a task.
    #[inline]
    pub fn lock_async(&self) -> impl Future<Output = Result<PoolGuard<H>>> + Send + use<H> {
        self.state
            .hold_async(Mode::Exclusive, Duration::MAX, |hold| PoolGuard::new(expect_granted(hold)))
    }

    /// [`try_lock`](Self::try_lock) for a task.
    #[inline]
    pub fn try_lock_async(
        &self,
    ) -> impl Future<Output = Result<Option<PoolGuard<H>>>> + Send + use<H> {
        self.try_lock_for_async(Duration::ZERO)
    }

    /// [`try_lock_for`](Self::try_lock_for) for a task.
    #[inline]
    pub fn try_lock_for_async(
        &self,
        timeout: Duration,
    ) -> impl Future<Output = Result<Option<PoolGuard<H>>>> + Send + use<H> {
        self.state.hold_async(Mode::Exclusive, timeout, |hold| hold.map(PoolGuard::new))
    }

    /// Like [`Lock::lock_shared`]. Many readers of one pool share a member, and then count as one
    /// against a number of slots.
    #[inline]
    pub fn lock_shared(&self) -> Result<H::Reader> {
        self.try_lock_shared_for(Duration::MAX).map(expect_granted)
    }

    /// Like [`Lock::try_lock_shared`].
    #[inline]
    pub fn try_lock_shared(&self) -> Result<Option<H::Reader>> {
        self.try_lock_shared_for(Duration::ZERO)
    }

    /// Like [`Lock::try_lock_shared_for`].
    #[inline(always)]
    pub fn try_lock_shared_for(&self, timeout: Duration) -> Result<Option<H::Reader>> {
        Ok(self.state.hold(Mode::Shared, timeout)?.map(H::reader))
    }

    /// [`lock_shared`](Self::lock_shared) for a task.
    #[inline]
    pub fn lock_shared_async(&self) -> impl Future<Output = Result<H::Reader>> + Send + use<H> {
        self.state.hold_async(Mode::Shared, Duration::MAX, |hold| H::reader(expect_granted(hold)))
    }

    /// [`try_lock_shared`](Self::try_lock_shared) for a task.
    #[inline]
    pub fn try_lock_shared_async(
        &self,
    ) -> impl Future<Output = Result<Option<H::Reader>>> + Send + use<H> {
        self.try_lock_shared_for_async(Duration::ZERO)
    }

    /// [`try_lock_shared_for`](Self::try_lock_shared_for) for a task.
    #[inline]
    pub fn try_lock_shared_for_async(
        &self,
        timeout: Duration,
    ) -> impl Future<Output = Result<Option<H::Reader>>> + Send + use<H> {
        self.state.hold_async(Mode::Shared, timeout, |hold| hold.map(H::reader))
    }
}

impl Pool<Lock> {
    /// Like [`Lock::lock_slot`].
    #[inline]
    pub fn lock_slot(&self, slots: usize) -> Result<PoolGuard<Lock>> {
        self.try_lock_slot_for(slots, Duration::MAX).map(expect_granted)
    }

    /// Like [`Lock::try_lock_slot`].
    #[inline]
    pub fn try_lock_slot(&self, slots: usize) -> Result<Option<PoolGuard<Lock>>> {
        self.try_lock_slot_for(slots, Duration::ZERO)
    }

    /// Like [`Lock::try_lock_slot_for`].
    #[inline(always)]
    pub fn try_lock_slot_for(
        &self,
        slots: usize,
        timeout: Duration,
    ) -> Result<Option<PoolGuard<Lock>>> {
        Ok(self.state.hold(self.state.attacher.slot_mode(slots)?, timeout)?.map(PoolGuard::new))
    }

    /// [`lock_slot`](Self::lock_slot) for a task.
    #[inline]
    pub fn lock_slot_async(
        &self,
        slots: usize,
    ) -> impl Future<Output = Result<PoolGuard<Lock>>> + Send + use<> {
        let waiting = self.try_lock_slot_for_async(slots, Duration::MAX);
        async move { waiting.await.map(expect_granted) }
    }

    /// [`try_lock_slot`](Self::try_lock_slot) for a task.
    #[inline]
    pub fn try_lock_slot_async(
        &self,
        slots: usize,
    ) -> impl Future<Output = Result<Option<PoolGuard<Lock>>>> + Send + use<> {
        self.try_lock_slot_for_async(slots, Duration::ZERO)
    }

    /// [`try_lock_slot_for`](Self::try_lock_slot_for) for a task.
    #[inline]
    pub fn try_lock_slot_for_async(
        &self,
        slots: usize,
        timeout: Duration,
    ) -> impl Future<Output = Result<Option<PoolGuard<Lock>>>> + Send + use<> {
        let waiting = self
            .state
            .attacher
            .slot_mode(slots)
            .map(|mode| self.state.hold_async(mode, timeout, |hold| hold.map(PoolGuard::new)));
        async move { waiting?.await }
    }
}

impl<T: Value + ?Sized> Pool<Mutex<T>> {
    /// Like [`Mutex::lock_when`].
    pub fn lock_when(&self, condition: impl FnMut(&T) -> bool) -> Result<PoolGuard<Mutex<T>>> {
        self.try_lock_when_for(condition, Duration::MAX).map(expect_granted)
    }

    /// Like [`Mutex::try_lock_when_for`].
    pub fn try_lock_when_for(
        &self,
        condition: impl FnMut(&T) -> bool,
        timeout: Duration,
    ) -> Result<Option<PoolGuard<Mutex<T>>>> {
        let deadline = Deadline::after(timeout);
        let waiting = self.state.hold_when(on_value(condition), deadline, Caller::Thread);
        Ok(block_on(waiting)?.map(PoolGuard::new))
    }

    /// [`lock_when`](Self::lock_when) for a task, in which the condition runs.
    pub fn lock_when_async<F: FnMut(&T) -> bool>(
        &self,
        condition: F,
    ) -> impl Future<Output = Result<PoolGuard<Mutex<T>>>> + use<T, F> {
        let waiting = self.try_lock_when_for_async(condition, Duration::MAX);
        async move { waiting.await.map(expect_granted) }
    }

    /// [`try_lock_when_for`](Self::try_lock_when_for) for a task.
    pub fn try_lock_when_for_async<F: FnMut(&T) -> bool>(
        &self,
        condition: F,
        timeout: Duration,
    ) -> impl Future<Output = Result<Option<PoolGuard<Mutex<T>>>>> + use<T, F> {
        let state = Arc::clone(&self.state);
        async move {
            let waiting =
                state.hold_when(on_value(condition), Deadline::after(timeout), Caller::Task);
            Ok(waiting.await?.map(PoolGuard::new))
        }
    }
}

impl<H> Clone for Pool<H> {
    fn clone(&self) -> Self {
        Self { state: Arc::clone(&self.state), handle: PhantomData }
    }
}

impl<H> fmt::Debug for Pool<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = &self.state.attacher.location().path;
        f.debug_struct("Pool").field("path", path).finish_non_exhaustive()
    }
}
