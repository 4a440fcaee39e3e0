//! Getting past waiters that were killed or stopped.
//!
//! A waiter that is rung though it is not the head calls the roll, if nobody ahead of it has
//! answered. It adopts the dead at the front at once, and gives the silent a moment, all at the
//! same time. If none answers, they are passed over, and keep their place for when they resume.
//!
//! On an overloaded machine thousands are rung and slow to answer. If each of them probed the
//! others, or rang again, the load would feed itself. So the job falls to the foremost alone.

use std::time::{Duration, Instant};

use crate::file::life::Vital;
use crate::member::Member;
use crate::queue::{Queue, Waiter};

/// How long a live waiter may leave its bell unanswered.
pub const TIME_TO_ANSWER: Duration = Duration::from_millis(200);

/// How many to adopt before answering our own bell again, lest we look silent too. To adopt the
/// head rings it, so the next batch follows at once.
const BATCH: usize = 32;

pub struct RollCall {
    /// Each with the value of its ringing bell.
    silent: Vec<(Waiter, u64)>,
    pub due: Instant,
}

impl RollCall {
    /// Returns `None` if another will see to it, or nobody is left to wait for.
    pub fn start(member: &mut Member, place: Waiter) -> Option<Self> {
        let queue = member.queue();
        let ringing = |waiter: Waiter| Some((waiter, queue.unanswered(waiter.id)?));
        let mut silent: Vec<(Waiter, u64)> =
            queue.ahead_of(place).map(ringing).collect::<Option<_>>()?;
        silent.sort_unstable_by_key(|(waiter, _)| waiter.turn());
        let is_dead = |(waiter, _): &&(Waiter, u64)| member.life().probe(waiter.id) == Vital::Dead;
        let dead = silent.iter().take(BATCH).take_while(is_dead).count();
        // From the back, so that only the last to go is the head, and wakes a successor.
        for (waiter, _) in silent.drain(..dead).rev() {
            member.examine(waiter.id);
        }
        (!silent.is_empty()).then(|| Self { silent, due: Instant::now() + TIME_TO_ANSWER })
    }

    /// One that has answered is ahead of us, and so takes over.
    pub fn all_silent(&self, queue: Queue) -> bool {
        self.silent.iter().all(|&(waiter, bell)| queue.unanswered(waiter.id) == Some(bell))
    }

    /// For a caller whose wait is over. If the head has had its time, the next need not start anew.
    pub fn cut_short(self, queue: Queue) {
        if queue.since_beat() >= TIME_TO_ANSWER {
            self.finish(queue);
        }
    }

    pub fn finish(self, queue: Queue) {
        if self.all_silent(queue) {
            for (waiter, _) in self.silent {
                queue.mark_absent(waiter);
            }
            queue.advance();
        }
    }
}
