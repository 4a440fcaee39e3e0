//! System calls, and nearly all of the library's `unsafe`.

mod descriptor;
pub mod fork;
pub mod futex;
mod mapping;
mod random;
pub mod range_lock;

pub use descriptor::above_stdio;
pub use mapping::{Mapping, Word};
pub use random::{fill_random, random_word};
