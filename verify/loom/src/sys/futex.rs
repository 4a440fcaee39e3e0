//! A futex that never times out, so that a lost wake-up is a deadlock, which loom reports.
//!
//! The kernel orders the calls on one futex, and compares with the word's latest value. A
//! read-modify-write that changes nothing does both, and loom switches threads only before it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Word, clock};

pub fn wait(word: &Word, expected: u64, timeout: Duration) {
    if word.fetch_add(0, Relaxed) == expected {
        word.sleeper.set(Some(loom::thread::current()));
        loom::thread::park();
    }
    // The wake-up came at the last moment. This ends a head's courtesy to those who barge, the
    // one sleep that is meant to time out.
    clock::advance(timeout);
}

pub fn wake(word: &Word) -> bool {
    word.fetch_add(0, Relaxed);
    word.sleeper.take().map(|sleeper| sleeper.unpark()).is_some()
}
