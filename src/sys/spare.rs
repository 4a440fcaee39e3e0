//! A place for one box, which any thread takes or fills with one atomic instruction.

use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

pub struct Spare<T: Send>(AtomicPtr<T>);

impl<T: Send> Spare<T> {
    /// No box has this address.
    const CLOSED: *mut T = ptr::without_provenance_mut(usize::MAX);

    pub fn new() -> Self {
        Self(AtomicPtr::default())
    }

    #[inline(always)]
    pub fn take(&self) -> Option<Box<T>> {
        let item = NonNull::new(self.0.load(Relaxed)).filter(|it| it.as_ptr() != Self::CLOSED)?;
        // Acquire: pairs with `put`.
        let item =
            self.0.compare_exchange(item.as_ptr(), ptr::null_mut(), Acquire, Relaxed).ok()?;
        // SAFETY: `put` made it from a box, and we alone have taken it out.
        Some(unsafe { Box::from_raw(item) })
    }

    /// Puts `item` in its place, or returns it if that is full or closed. The item may be all that
    /// keeps the place alive, since nothing touches the place once the item is in.
    #[inline(always)]
    pub fn put(item: Box<T>, place: impl FnOnce(&T) -> &Self) -> Result<(), Box<T>> {
        let item = Box::into_raw(item);
        // SAFETY: the box is ours until the exchange succeeds.
        unsafe {
            let place = &place(&*item).0;
            match place.compare_exchange(ptr::null_mut(), item, Release, Relaxed) {
                Ok(_) => Ok(()),
                Err(_) => Err(Box::from_raw(item)),
            }
        }
    }

    /// Drops what is there, and takes nothing more.
    pub fn close(&self) {
        let item = self.0.swap(Self::CLOSED, Acquire);
        if !item.is_null() && item != Self::CLOSED {
            // SAFETY: as in `take`.
            drop(unsafe { Box::from_raw(item) });
        }
    }
}

impl<T: Send> Drop for Spare<T> {
    fn drop(&mut self) {
        self.close();
    }
}
