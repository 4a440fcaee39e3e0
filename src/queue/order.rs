//! Who may go ahead of the queue, and for how long.

use std::time::{Duration, Instant};

use super::line::{CLOSED, QUEUED};
use crate::format::Mode;

/// How long running processes may go ahead of the head.
pub const HANDOVER: Duration = Duration::from_millis(1);
/// A reading of the clock costs half as much as a lock and unlock, so a streak makes few.
const READ_CLOCK_EVERY: u32 = 8;

/// Who goes next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Order {
    /// A running process may go ahead of those that sleep, which is much faster. Once the first
    /// in the queue has been passed over for about a millisecond, it is next.
    #[default]
    Barge,
    /// First come, first served: this handle never goes ahead of a waiter.
    Fifo,
}

impl Order {
    /// The flags that send a newcomer to the back. A sharer never barges: a stream of them would
    /// starve a writer.
    pub(crate) fn gate(self, mode: Mode) -> u64 {
        CLOSED | (QUEUED * u64::from(self == Self::Fifo || mode != Mode::Exclusive))
    }
}

/// One member's run of going ahead of waiters. The head ends it by closing the queue, but only if
/// it gets a processor, and often we are on the one that it is waiting for.
#[derive(Default)]
pub struct Streak {
    length: u32,
    ends: Option<Instant>,
    /// Whether it has had its time.
    pub over: bool,
}

impl Streak {
    /// Whether it may go ahead once more. After a no, it is no until the member has queued.
    pub fn extend(&mut self) -> bool {
        if self.length.is_multiple_of(READ_CLOCK_EVERY) {
            let now = Instant::now();
            self.over = now > *self.ends.get_or_insert(now + HANDOVER);
        }
        self.length = self.length.wrapping_add(1);
        !self.over
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_streak_ends_after_the_handover_time_and_stays_ended() {
        let mut streak = Streak::default();
        assert!(streak.extend());
        std::thread::sleep(2 * HANDOVER);
        assert!((0..READ_CLOCK_EVERY).any(|_| !streak.extend()));
        assert!((0..100).all(|_| !streak.extend()));
    }
}
