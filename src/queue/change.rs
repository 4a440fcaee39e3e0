//! Sleeping until an exclusive hold has ended that may have changed the data.
//!
//! The sleeper asks while it holds the lock, so no later holder can miss that. It asks in `WANTED`,
//! which every release reads anyway, by a mark in bits 1 to 31. The mark differs each time that it
//! is set, or a sleeper could take a later asking for its own.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, UNIX_EPOCH};

use super::line::{HEAD_ASKS, Queue};
use crate::format::layout::WANTED;
use crate::sys::futex;

/// A holder that dies wakes nobody, and nor does a build that does not know the mark.
pub const LONGEST_SLEEP: Duration = Duration::from_millis(100);
/// About as long as a sleep and a wake would take.
const SPIN: Duration = Duration::from_micros(4);
/// A spin is in vain while the writer needs our processor. Our affinity would not tell that, for
/// the writer has its own. So after this many waits in a row have slept, few begin with a spin.
const IN_VAIN: u32 = 256;

thread_local! {
    /// How many of this thread's waits in a row have slept.
    static SLEPT: Cell<u32> = const { Cell::new(0) };
}

/// The mark that a sleeper has set, or found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Interest(u64);

impl Queue<'_> {
    /// Only for a holder, which then releases the lock as untouched.
    pub fn ask_for_change(self) -> Interest {
        let mark = u64::from(UNIX_EPOCH.elapsed().unwrap_or_default().subsec_nanos() + 1) << 1;
        let set = |wanted: u64| (wanted & !HEAD_ASKS == 0).then_some(wanted | mark);
        let found = self.table.word(WANTED).fetch_update(Relaxed, Relaxed, set);
        Interest(found.map_or_else(|wanted| wanted & !HEAD_ASKS, |_| mark))
    }

    /// Returns true after a change, and false after `timeout` or when it is time to look anyway.
    pub fn await_change(self, interest: Interest, timeout: Duration) -> bool {
        let (start, word) = (Instant::now(), self.table.word(WANTED));
        let slept = SLEPT.get();
        // Some in a row, since two that take turns stay awake only if both spin.
        let spin = if slept < IN_VAIN || slept % 128 < 16 { SPIN } else { Duration::ZERO };
        loop {
            let (wanted, waited) = (word.load(Relaxed), start.elapsed());
            let left = timeout.min(LONGEST_SLEEP).saturating_sub(waited);
            let changed = wanted & !HEAD_ASKS != interest.0;
            if changed || left.is_zero() {
                return changed;
            } else if waited < spin {
                SLEPT.set(0);
                std::hint::spin_loop();
            } else {
                SLEPT.set(slept.wrapping_add(1));
                futex::wait(word, wanted, left);
            }
        }
    }
}
