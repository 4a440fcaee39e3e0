//! Holds that own their member, and so can go to any thread.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::{fmt, thread};

use super::gate::Loan;
use crate::format::Ending;
use crate::lock::Lock;
use crate::mutex::Mutex;
use crate::mutex::value::{Value, address};

pub enum PoolHold {
    Own(Loan),
    /// A shared hold, which lasts until the last of its readers has left.
    Joint(Arc<Loan>),
}

impl PoolHold {
    #[inline(always)]
    pub(super) fn loan(&self) -> &Loan {
        match self {
            Self::Own(loan) => loan,
            Self::Joint(loan) => loan,
        }
    }

    /// The caller is about to get it, so from now on a death counts.
    pub(super) fn start_tracking(self) -> Self {
        self.loan().member().start_tracking();
        self
    }

    /// Says how it ends: as a rule, and if a panic drops it. To a shared hold that is all the same.
    #[inline(always)]
    fn end_as(&mut self, ending: Ending, in_a_panic: Ending) {
        if let Self::Own(loan) = self {
            loan.get_mut().endings = [ending, in_a_panic];
        }
    }
}

/// A hold from a [`Pool`](crate::Pool). It borrows nothing, so it can cross an `.await`, go to
/// another thread and outlive the pool. That of a `Pool<Mutex<T>>` dereferences to the value.
///
/// It ends like a [`Guard`](crate::Guard), except that one that is forgotten lasts as long as the
/// process. In a forked child it panics as a [`MutexGuard`](crate::MutexGuard) does.
#[must_use = "the lock is released at once if the guard is not kept"]
pub struct PoolGuard<H> {
    pub(super) hold: PoolHold,
    handle: PhantomData<fn(H) -> H>,
}

impl<H> PoolGuard<H> {
    /// `hold` is of a pool of `H`. If that is a `Mutex`, it is exclusive.
    #[inline(always)]
    pub(super) fn new(mut hold: PoolHold) -> Self {
        // A hold taken during a panic, by a destructor, is not cut short by that panic.
        let in_a_panic = if thread::panicking() { Ending::Finished } else { Ending::Unfinished };
        hold.end_as(Ending::Finished, in_a_panic);
        Self { hold, handle: PhantomData }
    }

    /// Like [`Guard::owner_died`](crate::Guard::owner_died).
    pub fn owner_died(&self) -> bool {
        self.hold.loan().get().owner_died
    }

    /// Like [`Guard::abandon`](crate::Guard::abandon).
    pub fn abandon(mut guard: Self) {
        guard.hold.end_as(Ending::Unfinished, Ending::Unfinished);
    }
}

impl PoolGuard<Lock> {
    /// Like [`Guard::slot`](crate::Guard::slot).
    pub fn slot(&self) -> Option<usize> {
        self.hold.loan().member().slot().map(usize::from)
    }
}

impl<T: Value + ?Sized> Deref for PoolGuard<Mutex<T>> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the guard owns the mapping, any bytes are a `T`, and the hold is exclusive.
        unsafe { &*address(self.hold.loan().member()) }
    }
}

impl<T: Value + ?Sized> DerefMut for PoolGuard<Mutex<T>> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`, and the guard is borrowed mutably.
        unsafe { &mut *address(self.hold.loan().member()) }
    }
}

impl fmt::Debug for PoolGuard<Lock> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("PoolGuard");
        fields.field("owner_died", &self.owner_died()).field("slot", &self.slot()).finish()
    }
}

impl<T: Value + fmt::Debug + ?Sized> fmt::Debug for PoolGuard<Mutex<T>> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&**self, f)
    }
}

/// A shared hold from a `Pool<Mutex<T>>`: a [`PoolGuard`] through which the value can only be read.
#[must_use = "the lock is released at once if the guard is not kept"]
pub struct PoolReadGuard<T: ?Sized> {
    hold: PoolHold,
    value: PhantomData<fn(&T) -> &T>,
}

impl<T: ?Sized> PoolReadGuard<T> {
    /// `hold` is of a pool of `Mutex<T>`.
    #[inline(always)]
    pub(super) fn new(hold: PoolHold) -> Self {
        Self { hold, value: PhantomData }
    }

    /// Like [`MutexReadGuard::owner_died`](crate::MutexReadGuard::owner_died).
    pub fn owner_died(&self) -> bool {
        self.hold.loan().get().owner_died
    }
}

impl<T: Value + ?Sized> Deref for PoolReadGuard<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the guard keeps the mapping, any bytes are a `T`, and the hold excludes writers.
        unsafe { &*address(self.hold.loan().member()) }
    }
}

impl<T: Value + fmt::Debug + ?Sized> fmt::Debug for PoolReadGuard<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&**self, f)
    }
}
