//! Sleeping until an exclusive hold has ended that may have changed the data.
//!
//! The sleeper asks for a wake-up while it holds the lock, so no later holder can miss the request.
//! The request is a number in bits 1 to 31 of `WAKE_REQUESTS`, which every release reads anyway. The
//! number differs each time, or a sleeper could take a later request for its own and sleep on.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, UNIX_EPOCH};

use super::tickets::{Queue, WAKE_HEAD};
use crate::format::layout::WAKE_REQUESTS;
use crate::sys::{Word, futex};

/// A holder that dies wakes nobody.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
/// About as long as a sleep and a wake would take. Benchmark row: "`lock_when`".
const SPIN: Duration = Duration::from_micros(4);
/// Spinning is useless while the writer needs our processor. So after this many waits in a row have
/// slept, few begin with a spin. Benchmark row: "`lock_when`", on one core.
const SLEEPS_TO_STOP_SPINNING: u32 = 256;

thread_local! {
    /// How many of this thread's waits in a row have slept.
    static SLEEPS: Cell<u32> = const { Cell::new(0) };
}

/// The request that a sleeper has made, or found already made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ChangeRequest(u64);

impl Queue<'_> {
    /// Only for a holder, which then releases the lock as untouched.
    pub fn request_change(self) -> ChangeRequest {
        let number = u64::from(UNIX_EPOCH.elapsed().unwrap_or_default().subsec_nanos() + 1) << 1;
        let set = |word: u64| (word & !WAKE_HEAD == 0).then_some(word | number);
        let found = self.table.word(WAKE_REQUESTS).fetch_update(Relaxed, Relaxed, set);
        ChangeRequest(found.map_or_else(|word| word & !WAKE_HEAD, |_| number))
    }
}

impl ChangeRequest {
    /// Returns after a change, after `timeout`, or when it is time to look anyway. `word` is the
    /// lock's `WAKE_REQUESTS`.
    pub fn wait(self, word: &Word, timeout: Duration) {
        let (start, sleeps) = (Instant::now(), SLEEPS.get());
        // Once spinning has stopped, still spin on 16 consecutive waits in 128: two processes that
        // alternate avoid sleeping only if both spin.
        let spins = sleeps < SLEEPS_TO_STOP_SPINNING || sleeps % 128 < 16;
        loop {
            let (requests, waited) = (word.load(Relaxed), start.elapsed());
            let left = timeout.min(LONGEST_SLEEP).saturating_sub(waited);
            if requests & !WAKE_HEAD != self.0 || left.is_zero() {
                return;
            } else if spins && waited < SPIN {
                SLEEPS.set(0);
                std::hint::spin_loop();
            } else {
                SLEEPS.set(sleeps.wrapping_add(1));
                futex::wait(word, requests, left);
            }
        }
    }
}
