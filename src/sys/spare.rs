//! A place for one box, which any thread borrows or returns with one atomic instruction.

use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// It holds a box, or the flag with which the box was borrowed, or null: it is closed.
pub struct Spare<T: Send>(AtomicPtr<T>);

pub enum Contents<T> {
    Item(Box<T>),
    Borrowed(bool),
    Closed,
}

impl<T: Send> Spare<T> {
    pub fn closed() -> Self {
        Self(AtomicPtr::default())
    }

    /// No box has an address this low.
    #[inline(always)]
    fn borrowed(flag: bool) -> *mut T {
        ptr::without_provenance_mut(1 + usize::from(flag))
    }

    #[inline(always)]
    pub fn borrow(&self, flag: bool) -> Option<Box<T>> {
        let item = Some(self.0.load(Relaxed)).filter(|item| item.addr() > 2)?;
        // Acquire: pairs with `give_back` and `open`.
        let item = self.0.compare_exchange(item, Self::borrowed(flag), Acquire, Relaxed).ok()?;
        // SAFETY: it was made from a box, and we alone have taken it out.
        Some(unsafe { Box::from_raw(item) })
    }

    /// Fails if the place was closed meanwhile. The item may be all that keeps the place alive, since
    /// nothing touches the place once the item is in.
    #[inline(always)]
    pub fn give_back(
        item: Box<T>,
        flag: bool,
        place: impl FnOnce(&T) -> &Self,
    ) -> Result<(), Box<T>> {
        let item = Box::into_raw(item);
        // SAFETY: the box is ours until the exchange succeeds.
        unsafe {
            let place = &place(&*item).0;
            // Among tasks it is mostly closed, and even an exchange that fails is slow.
            if place.load(Relaxed).is_null() {
                return Err(Box::from_raw(item));
            }
            match place.compare_exchange(Self::borrowed(flag), item, Release, Relaxed) {
                Ok(_) => Ok(()),
                Err(_) => Err(Box::from_raw(item)),
            }
        }
    }

    /// It must be closed, or what it has is leaked.
    pub fn open(&self, item: Box<T>) {
        self.0.store(Box::into_raw(item), Release);
    }

    /// Only one thread at a time may open and close it.
    pub fn close(&self) -> Contents<T> {
        if self.0.load(Relaxed).is_null() {
            return Contents::Closed;
        }
        let item = self.0.swap(ptr::null_mut(), Acquire);
        match item.addr() {
            0 => Contents::Closed,
            flag @ (1 | 2) => Contents::Borrowed(flag == 2),
            // SAFETY: as in `borrow`.
            _ => Contents::Item(unsafe { Box::from_raw(item) }),
        }
    }
}
