//! Getting past waiters that were killed or stopped.
//!
//! A waiter that is rung though it is not the head was the first one found asleep. It calls the
//! roll of those ahead. It adopts the dead at once, and gives the silent a moment to answer, all
//! at the same time. Those that do not are passed over, and keep their place for when they resume.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use crate::life::Vital;
use crate::member::Member;
use crate::queue::{Queue, Waiter};

/// How long a live waiter may leave its bell unanswered.
pub const TIME_TO_ANSWER: Duration = Duration::from_millis(200);

pub struct RollCall {
    /// Each with the value of its ringing bell.
    silent: Vec<(Waiter, u64)>,
    pub due: Instant,
}

impl RollCall {
    /// Returns `None` if nobody is left to wait for.
    pub fn start(member: &mut Member, place: Waiter) -> Option<Self> {
        let queue: Queue = member.queue();
        let ringing = |waiter: Waiter| Some((waiter, queue.unanswered(waiter.id)?));
        let mut silent: Vec<(Waiter, u64)> = queue.ahead_of(place).filter_map(ringing).collect();
        // From the back, so that only the last to go is the head, and wakes a successor.
        silent.sort_unstable_by_key(|(waiter, _)| Reverse(waiter.turn()));
        silent.retain(|(waiter, _)| member.examine(waiter.id) != Vital::Dead);
        (!silent.is_empty()).then(|| Self { silent, due: Instant::now() + TIME_TO_ANSWER })
    }

    pub fn has_silent(&mut self, queue: Queue) -> bool {
        self.silent.retain(|&(waiter, bell)| queue.unanswered(waiter.id) == Some(bell));
        !self.silent.is_empty()
    }

    pub fn finish(mut self, queue: Queue) {
        if self.has_silent(queue) {
            for (waiter, _) in self.silent {
                queue.mark_absent(waiter);
            }
            queue.advance();
        }
    }
}
