//! Values that a forked child must leak. At the fork, another thread may have been half-way through
//! changing one, with a mutex locked, so the child neither uses nor drops it.

use std::mem::{self, ManuallyDrop};
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{AcqRel, Acquire, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, fence};

use super::fork::ProcessStamp;

/// A value of which each forked child makes its own.
pub struct PerProcess<T: Send + Sync>(AtomicPtr<(ProcessStamp, T)>);

impl<T: Send + Sync> PerProcess<T> {
    pub fn new(value: T) -> Self {
        Self(AtomicPtr::new(Box::into_raw(Box::new((ProcessStamp::this_process(), value)))))
    }

    #[inline(always)]
    pub fn get(&self, make: impl FnOnce() -> T) -> &T {
        let current = self.0.load(Acquire);
        // SAFETY: it came from a box, and none that was stored is freed while we are borrowed.
        let (process, value) = unsafe { &*current };
        if process.is_this_process() { value } else { self.replace(current, make) }
    }

    #[cold]
    fn replace(&self, inherited: *mut (ProcessStamp, T), make: impl FnOnce() -> T) -> &T {
        let ours = Box::into_raw(Box::new((ProcessStamp::this_process(), make())));
        // SAFETY: as in `get`. If another thread came first, nobody has seen our box.
        unsafe {
            match self.0.compare_exchange(inherited, ours, AcqRel, Acquire) {
                Ok(_) => &(*ours).1,
                Err(theirs) => {
                    drop(Box::from_raw(ours));
                    &(*theirs).1
                }
            }
        }
    }
}

impl<T: Send + Sync> Drop for PerProcess<T> {
    fn drop(&mut self) {
        let current = *self.0.get_mut();
        // SAFETY: it came from a box, and nothing borrows us any more.
        unsafe {
            if (*current).0.is_this_process() {
                drop(Box::from_raw(current));
            }
        }
    }
}

/// The same for a value that has one owner, and is made when it is first needed.
pub struct LeakedInChild<T>(Option<(ProcessStamp, T)>);

impl<T> LeakedInChild<T> {
    #[inline(always)]
    pub fn get(&mut self, make: impl FnOnce() -> T) -> &mut T {
        self.leak_if_inherited();
        &mut self.0.get_or_insert_with(|| (ProcessStamp::this_process(), make())).1
    }

    fn leak_if_inherited(&mut self) {
        mem::forget(self.0.take_if(|(process, _)| !process.is_this_process()));
    }
}

impl<T> Default for LeakedInChild<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> Drop for LeakedInChild<T> {
    fn drop(&mut self) {
        self.leak_if_inherited();
    }
}

/// A value that one thread can replace while another forks. The child may then find a mixture of the
/// old value and the new, which it leaks.
pub struct Replaceable<T> {
    value: ManuallyDrop<T>,
    mixed: AtomicBool,
}

impl<T> Replaceable<T> {
    pub fn new(value: T) -> Self {
        Self { value: ManuallyDrop::new(value), mixed: AtomicBool::new(false) }
    }

    pub fn replace(&mut self, value: T) {
        let mixed = self.mixed.swap(true, SeqCst).into();
        fence(SeqCst);
        let _old = Self { value: mem::replace(&mut self.value, ManuallyDrop::new(value)), mixed };
        self.mixed.store(false, SeqCst);
    }
}

impl<T> Deref for Replaceable<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Replaceable<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

impl<T> Drop for Replaceable<T> {
    fn drop(&mut self) {
        if !*self.mixed.get_mut() {
            // SAFETY: the value is not used again.
            unsafe { ManuallyDrop::drop(&mut self.value) };
        }
    }
}
