//! A value in the lock file, reached only through the guard.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::path::Path;
use std::time::Duration;

use bytemuck::Pod;

use crate::error::Result;
use crate::file::Place;
use crate::format::layout::Data;
use crate::guard::Guard;
use crate::lock::Lock;
use crate::options::Options;

/// A [`Lock`] with a value that processes share. The value lives in the lock file, and starts as
/// zeros. No recovery ever changes it.
///
/// ```
/// # let directory = tempfile::tempdir()?;
/// # let path = directory.path().join("counter");
/// let mut counter = anonlock::Mutex::<u64>::open(&path)?;
/// *counter.lock()? += 1;
///
/// let mut elsewhere = anonlock::Mutex::<u64>::open(&path)?;
/// assert_eq!(*elsewhere.lock()?, 1);
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// `T` is [`Pod`], so any bytes are a valid value, and a holder that dies half-way leaves nothing
/// worse than a wrong one. It may have up to 1 GiB. Only its size and alignment are checked against
/// the file. A plain `Lock` or `anonlock run` on the same file takes the same lock.
pub struct Mutex<T> {
    lock: Lock,
    value: PhantomData<T>,
}

impl<T: Pod> Mutex<T> {
    /// Like [`Lock::open`]. A file made for another size or alignment, or for no data, is an error.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().open_mutex(path)
    }

    /// Like [`Lock::named`].
    pub fn named(name: &str) -> Result<Self> {
        Options::new().named_mutex(name)
    }

    /// Like [`Lock::try_clone`].
    pub fn try_clone(&self) -> Result<Self> {
        Ok(Self { lock: self.lock.try_clone()?, value: PhantomData })
    }

    /// Like [`Lock::lock`].
    #[inline]
    pub fn lock(&mut self) -> Result<MutexGuard<'_, T>> {
        self.lock.lock().map(MutexGuard::new)
    }

    /// Like [`Lock::try_lock`].
    #[inline]
    pub fn try_lock(&mut self) -> Result<Option<MutexGuard<'_, T>>> {
        self.try_lock_for(Duration::ZERO)
    }

    /// Like [`Lock::try_lock_for`].
    #[inline]
    pub fn try_lock_for(&mut self, timeout: Duration) -> Result<Option<MutexGuard<'_, T>>> {
        Ok(self.lock.try_lock_for(timeout)?.map(MutexGuard::new))
    }

    /// The lock file.
    pub fn path(&self) -> &Path {
        self.lock.path()
    }

    fn attach(place: &Place, options: &Options) -> Result<Self> {
        let mut request = options.request();
        request.data = Some(Data { size: size_of::<T>(), align: align_of::<T>() });
        Ok(Self { lock: Lock::attach(place, request, options.order)?, value: PhantomData })
    }
}

impl Options {
    /// Like [`Mutex::open`].
    pub fn open_mutex<T: Pod>(&self, path: impl AsRef<Path>) -> Result<Mutex<T>> {
        Mutex::attach(&Place::file(path.as_ref()), self)
    }

    /// Like [`Mutex::named`].
    pub fn named_mutex<T: Pod>(&self, name: &str) -> Result<Mutex<T>> {
        Mutex::attach(&Place::named(name)?, self)
    }
}

impl<T> fmt::Debug for Mutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mutex").field("path", &self.lock.path()).finish_non_exhaustive()
    }
}

/// An exclusive hold on a [`Mutex`], which dereferences to its value. It ends like a [`Guard`].
///
/// # Panics
///
/// To reach the value through a guard that a forked child inherited panics: the hold is the
/// parent's.
#[must_use = "the lock is released at once if the guard is not kept"]
pub struct MutexGuard<'a, T> {
    guard: Guard<'a>,
    value: PhantomData<&'a mut T>,
}

impl<'a, T: Pod> MutexGuard<'a, T> {
    #[inline(always)]
    fn new(guard: Guard<'a>) -> Self {
        Self { guard, value: PhantomData }
    }

    /// Like [`Guard::owner_died`]: the value may be half updated.
    pub fn owner_died(&self) -> bool {
        self.guard.owner_died()
    }

    /// Every attach compares the file's data with `T`, so this is aligned, and within the mapping.
    #[inline(always)]
    fn address(&self) -> *mut T {
        assert!(
            self.guard.member.attached(),
            "this guard was inherited through fork, so the lock is the parent's"
        );
        let table = self.guard.member.table();
        table.mapping.address(table.layout.data_bytes().start).cast()
    }
}

impl<T: Pod> Deref for MutexGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the mapping outlives the guard, any bytes are a `T`, and the hold is exclusive.
        unsafe { &*self.address() }
    }
}

impl<T: Pod> DerefMut for MutexGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`, and the guard is borrowed mutably.
        unsafe { &mut *self.address() }
    }
}

impl<T: Pod + fmt::Debug> fmt::Debug for MutexGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&**self, f)
    }
}
