//! System calls, and nearly all of the library's `unsafe`.

mod checked_file;
mod close_on_fork;
mod descriptor;
pub mod fork;
pub mod futex;
pub mod listed_locks;
mod lock_thread;
mod mapping;
pub mod own_table;
mod per_process;
mod private_file;
pub mod process;
mod random;
pub mod range_lock;
mod sigbus;
mod space;
pub mod spare;
pub mod thread;

pub use checked_file::CheckedFile;
#[cfg(feature = "cli")]
pub use descriptor::copy_of;
pub use descriptor::{Descriptors, above_stdio, open_path};
pub use fork::ProcessStamp;
pub use lock_thread::LockThread;
pub use mapping::{Mapping, Word};
pub use per_process::{LeakedInChild, PerProcess, Replaceable};
pub use private_file::PrivateFile;
pub use random::{fill_random, random_word};
pub use space::allocate;
/// Loom has its own.
pub use std::sync::atomic::fence;
