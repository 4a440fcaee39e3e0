//! System calls, and nearly all of the library's `unsafe`.

mod alarm;
mod deputy;
mod descriptor;
pub mod fork;
pub mod futex;
mod kept;
mod mapping;
mod per_process;
pub mod process;
mod random;
pub mod range_lock;
mod sigbus;
mod space;
mod spare;
pub mod thread;

pub use alarm::Alarm;
pub use deputy::Deputy;
pub use descriptor::{above_stdio, copy_of};
pub use kept::Kept;
pub use mapping::{Mapping, Word};
pub use per_process::PerProcess;
pub use random::{fill_random, random_word};
pub use space::allocate;
pub use spare::Spare;
/// Loom has its own.
pub use std::sync::atomic::fence;
