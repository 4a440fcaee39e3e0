//! Sleeping until an exclusive hold has ended that may have changed the data.
//!
//! The sleeper asks while it holds the lock, so no later holder can miss that. It asks in `WANTED`,
//! which every release reads anyway, by a mark in bits 1 to 31. The mark differs each time that it
//! is set, or a sleeper could take a later asking for its own.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, UNIX_EPOCH};

use super::line::{HEAD_ASKS, Queue};
use crate::format::layout::WANTED;
use crate::sys::futex;

/// A holder that dies wakes nobody, and nor does a build that does not know the mark.
pub const LONGEST_SLEEP: Duration = Duration::from_millis(100);
/// About as long as a sleep and a wake would take.
const SPIN: Duration = Duration::from_micros(4);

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
        loop {
            let (wanted, waited) = (word.load(Relaxed), start.elapsed());
            let left = timeout.min(LONGEST_SLEEP).saturating_sub(waited);
            let changed = wanted & !HEAD_ASKS != interest.0;
            if changed || left.is_zero() {
                return changed;
            } else if waited < SPIN {
                std::hint::spin_loop();
            } else {
                futex::wait(word, wanted, left);
            }
        }
    }
}
