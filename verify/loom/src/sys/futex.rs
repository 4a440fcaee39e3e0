//! The kernel orders the calls on one futex, and compares with the word's latest value.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Word, scheduler};

pub fn wait(word: &Word, expected: u64, timeout: Duration) {
    if look(word) as u32 == expected as u32 {
        scheduler::sleep(word, timeout);
    }
}

pub fn wake(word: &Word, count: i32) -> bool {
    look(word);
    scheduler::wake(|sleeper| std::ptr::eq(sleeper.on, word), count as usize) > 0
}

/// A compare-and-swap that fails does both, and loom switches threads only before it.
fn look(word: &Word) -> u64 {
    word.compare_exchange(u64::MAX, 0, Relaxed, Relaxed).expect_err("no futex holds this")
}
