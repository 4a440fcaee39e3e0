//! A lock between Linux processes that survives `kill -9`, takes fair turns, and needs no system
//! call when nobody contends.
//!
//! ```
//! # let directory = tempfile::tempdir()?;
//! # let path = directory.path().join("lock");
//! let mut lock = anonlock::Lock::open(&path)?;
//! let guard = lock.lock()?;
//! if guard.owner_died() {
//!     // The last holder was killed or panicked: repair what it may have left half done.
//! }
//! drop(guard);
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! - [`Lock`] gives exclusive holds, shared holds, and numbered slots.
//! - [`Mutex`] also keeps a value in the lock file.
//! - [`Pool`] shares either among threads and async tasks.
//! - [`Options`] chooses the algorithm, the file's mode, and the order of turns.
//! - [`inspect()`] shows who holds a lock and who waits.
//! - [`prune()`] removes the lock files that nobody needs.
//!
//! The lock is a few registers in a memory-mapped file. Each process sees them through a random
//! permutation of its own, so no two agree on which is the first. Who enters is decided by the
//! algorithms of *Optimal Memory-Anonymous Symmetric Deadlock-Free Mutual Exclusion*, by Aghazadeh,
//! Imbs, Raynal, Taubenfeld and Woelfel.
//!
//! It works on one host and a local file system. Everyone who can write the file is trusted.

#![warn(missing_docs)]

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("anonlock needs 64-bit Linux");

// The files beside this one are what users call. The folders are layers, listed in
// `docs/internals/architecture.md`: each imports only those below it, and `error`.
mod algorithm;
mod attach;
mod carried;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod contest;
mod error;
mod file;
mod format;
mod guard;
mod inspect;
#[cfg(feature = "cli")]
mod job;
mod lock;
mod member;
mod mutex;
mod options;
mod pool;
mod prune;
mod queue;
mod sys;
mod wait;

pub use bytemuck;
pub use carried::Carried;
pub use error::{Error, ErrorKind, Result};
pub use file::names;
pub use format::Algorithm;
pub use guard::Guard;
pub use inspect::members::{MemberInfo, State};
pub use inspect::obstacle::{Obstacle, ObstacleKind};
pub use inspect::snapshot::{Snapshot, inspect, inspect_named};
pub use lock::Lock;
pub use mutex::value::Value;
pub use mutex::{Mutex, MutexGuard, MutexReadGuard};
pub use options::Options;
pub use pool::{Handle, Pool, PoolGuard, PoolReadGuard};
pub use prune::{Pruned, prune};
pub use queue::Order;
pub use sys::fork::fork_count;
/// For the C library. It is not API.
#[doc(hidden)]
pub use sys::thread::NoCancellation;

/// So that the manual's code is compiled with the other examples.
#[cfg(doctest)]
#[doc = include_str!("../docs/library.md")]
struct Manual;
