//! Looking at a lock from outside: who holds it, who waits, and what else is in the way. Nothing
//! here attaches to the lock or changes it.

mod commands;
#[cfg(feature = "cli")]
pub mod file_users;
mod flocks;
#[cfg(feature = "json")]
pub mod jobs;
#[cfg(feature = "json")]
pub mod json;
pub mod members;
pub mod obstacle;
#[cfg(feature = "cli")]
pub mod outstanding;
pub mod process_scan;
pub mod snapshot;
pub mod stopped;
#[cfg(feature = "json")]
pub mod waiters;
