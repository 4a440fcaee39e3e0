//! The Rust library, and the lock file that it shares with the command.

#[path = "../common/mod.rs"]
mod common;

mod carry;
mod conditions;
mod crashes;
mod damage;
mod disks;
mod fork;
mod format;
mod lock;
mod mutex;
mod names;
mod order;
mod pool;
mod pool_as_handles;
mod prune;
mod replacement;
mod sharing;
mod sigbus;
mod tasks;
