//! A value that one process leaves for another, in memory that they share. Zeros are an empty mailbox.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

/// For one writer, which puts nothing more until the value has been taken.
pub struct Mailbox<T> {
    full: AtomicBool,
    value: UnsafeCell<MaybeUninit<T>>,
}

impl<T: Copy> Mailbox<T> {
    pub fn put(&self, value: T) {
        // SAFETY: nobody reads the value before `full` is set.
        unsafe { self.value.get().write(MaybeUninit::new(value)) };
        self.full.store(true, Release);
    }

    pub fn is_full(&self) -> bool {
        self.full.load(Acquire)
    }

    pub fn take(&self) -> Option<T> {
        // SAFETY: a copy of this same program has written the value, and has finished.
        let value = self.is_full().then(|| unsafe { self.value.get().read().assume_init() });
        value.inspect(|_| self.full.store(false, Release))
    }
}
