//! What the library's `sys` offers, in loom's terms. Loom's threads are coroutines on one real
//! thread, so a `Cell` or an `Rc` may be shared, and orders nothing in the model.

mod clock;
pub mod futex;
pub mod scheduler;
mod word;

use std::io;
use std::rc::Rc;

pub use loom::sync::atomic::fence;
pub use word::{Word, after_each_write};

pub struct Mapping(pub Rc<[Word]>);

impl Mapping {
    pub fn words(&self) -> &[Word] {
        &self.0
    }

    pub fn first_page(&self) -> &[Word; 512] {
        self.0.first_chunk().expect("a page")
    }

    pub fn backed(&self) -> u64 {
        8 * self.0.len() as u64
    }
}

pub fn fill_random(_: &mut [u8]) -> io::Result<()> {
    unreachable!("the tests choose the permutations")
}
