//! State that the GIL protects. No Python code may run while it is borrowed, for that could let
//! another thread in, or fork.

use std::cell::{RefCell, RefMut};

use pyo3::Python;

/// Mutexes in its place would double the atomic instructions of a `with`.
#[derive(Default)]
pub struct GilCell<T>(RefCell<T>);

// SAFETY: it is reached only with the GIL, which the module declares that it needs.
unsafe impl<T: Send> Sync for GilCell<T> {}

impl<T> GilCell<T> {
    #[inline]
    pub fn get<'a>(&'a self, _: Python<'a>) -> RefMut<'a, T> {
        self.0.borrow_mut()
    }
}
