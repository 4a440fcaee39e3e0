//! The way from a call of `lock` into the queue, and who may go ahead of the queue (*barge*).

use std::ops::ControlFlow::{Break, Continue};
use std::time::{Duration, Instant};

use super::deadline::Deadline;
use super::queued::{Queued, Step};
use super::spin;
use crate::algorithm::cold_path;
use crate::format::Mode;
use crate::member::recovery::Blockers;
use crate::member::{Member, Outcome};
use crate::queue::{NO_BARGING, Order, QUEUED, Waiter};

/// How long a streak lasts if the head does not end it. Then every processor is busy, and shorter
/// streaks would cost throughput. Longer ones would add to the worst wait.
const STREAK: Duration = Duration::from_millis(1);
/// A streak of so many holds leaves no room for a second process, so its member then gives way.
/// Benchmark row: "none" with 2 processes, whose shares are uneven without it.
const FULL_STREAK: u32 = 512;
/// Reading the clock costs more than a lock and unlock, so a streak does it after 1, 2, 4, … holds,
/// and then after each so many. Benchmark rows: "none".
const MOST_HOLDS_UNTIMED: u32 = 128;

/// What one handle keeps from acquisition to acquisition, and from step to step of a wait.
pub struct Acquirer {
    order: Order,
    streak: Streak,
    /// Present while we are in the queue.
    pub queued: Option<Queued>,
    /// From [`Queue::draw_ticket`](crate::queue::Queue::draw_ticket): where a wait is to join the queue.
    pub drawn_ticket: Option<u64>,
}

impl Acquirer {
    pub fn new(order: Order) -> Self {
        Self { order, streak: Streak::default(), queued: None, drawn_ticket: None }
    }

    /// The fast path: the first attempt, unless it is somebody else's turn.
    #[inline(always)]
    pub fn first_attempt(&mut self, member: &mut Member, mode: Mode, tracked: bool) -> Outcome {
        if self.may_attempt(member, mode) {
            member.first_attempt(mode, tracked)
        } else {
            Outcome::Busy
        }
    }

    /// A later attempt, if the lock looks free and it is nobody else's turn.
    pub fn attempt(&mut self, member: &mut Member, mode: Mode) -> Outcome {
        if !member.table().records_intact() {
            Outcome::FileLost
        } else if !self.may_attempt(member, mode) || !member.looks_free(mode) {
            Outcome::Busy
        } else {
            let joined = if mode == Mode::Shared { member.join_readers() } else { None };
            joined.map_or_else(|| member.attempt(mode), Outcome::Granted)
        }
    }

    /// Runs a wait to its end, sleeping in this thread.
    pub fn wait(&mut self, member: &mut Member, mode: Mode, deadline: Deadline) -> Outcome {
        loop {
            match self.step(member, mode, deadline) {
                Break(outcome) => return outcome,
                Continue(sleep) => member.queue().sleep(sleep.futex_value, sleep.time),
            }
        }
    }

    /// One step of a wait. The caller sleeps as it is told and steps again, or else leaves the queue.
    pub fn step(&mut self, member: &mut Member, mode: Mode, deadline: Deadline) -> Step {
        let queued = match &mut self.queued {
            Some(queued) => queued,
            None => {
                if let Some(outcome) = self.spin(member, mode, deadline) {
                    return Break(outcome);
                }
                let streak = std::mem::take(&mut self.streak);
                let waiter = member.queue().join(mode, self.drawn_ticket);
                let queued = Queued::new(waiter, self.order, streak.holds >= FULL_STREAK);
                // A head that we overtook has not asked to be woken. If it is dead, this finds out.
                if streak.is_over {
                    member.queue().wake_head();
                }
                self.queued.insert(queued)
            }
        };
        let step = match queued.look(member) {
            Continue(sleep) => queued.apply_deadline(member, sleep, deadline),
            end => end,
        };
        if let Break(outcome) = step {
            self.leave_queue(member);
            if let Outcome::Granted(_) = outcome {
                self.streak.end = Some(Instant::now() + STREAK);
            }
        }
        step
    }

    /// Begins a wait at the place of a ticket that was drawn earlier. Its steps follow.
    pub fn join_queue(&mut self, member: &Member, mode: Mode, ticket: u64) {
        self.streak = Streak::default();
        self.queued = Some(Queued::new(member.queue().join(mode, Some(ticket)), self.order, false));
    }

    /// Our place in the queue, if we are in it.
    pub fn waiter(&self) -> Option<Waiter> {
        self.queued.as_ref().map(|queued| queued.waiter)
    }

    /// Leaves the queue, if we are in it.
    pub fn leave_queue(&mut self, member: &Member) {
        if let Some(queued) = self.queued.take() {
            queued.leave(member);
        }
    }

    /// Returns `None` if we must queue. A try queues only to outwait members that hold nothing, so
    /// that of several tries at a free lock one wins.
    fn spin(&mut self, member: &mut Member, mode: Mode, deadline: Deadline) -> Option<Outcome> {
        for (look, ()) in spin::backoff().enumerate() {
            match self.attempt(member, mode) {
                Outcome::Busy => {}
                outcome => return Some(outcome),
            }
            if look == 0
                && deadline.overdue().is_some()
                && matches!(member.adopt_dead_blockers(mode), Blockers::Holders(_))
            {
                return Some(Outcome::Busy);
            }
            if self.order != Order::Barge || !self.may_attempt(member, mode) {
                break;
            }
        }
        None
    }

    #[inline(always)]
    fn may_attempt(&mut self, member: &Member, mode: Mode) -> bool {
        if !member.queue().has_flag(QUEUED | NO_BARGING) {
            return true;
        }
        cold_path();
        self.streak.extend_untimed(member) || self.may_barge(member, mode)
    }

    #[cold]
    fn may_barge(&mut self, member: &Member, mode: Mode) -> bool {
        let allowed = !member.queue().has_flag(NO_BARGING);
        match (self.order, mode) {
            (Order::Barge, Mode::Exclusive | Mode::Slot(_)) => allowed && self.streak.extend(),
            // A stream of readers would starve a writer. So a reader passes one only in a streak
            // that has begun, without which each read would cost a wait in the queue. Benchmark rows:
            // "1 write in 100".
            (Order::Barge, Mode::Shared) => {
                allowed && self.streak.end.is_some() && self.streak.extend()
                    || member.queue().only_readers_wait()
            }
            (Order::Fifo, _) => false,
        }
    }
}

/// One member's run of going ahead of waiters, from when it left the queue or first overtook it. The
/// head ends it by forbidding barging, but only if it gets a processor, and often we are on the one
/// that it is waiting for.
#[derive(Default)]
struct Streak {
    holds: u32,
    /// The number of holds up to which it goes on without reading the clock.
    untimed_until: u32,
    end: Option<Instant>,
    is_over: bool,
}

impl Streak {
    #[inline(always)]
    fn extend_untimed(&mut self, member: &Member) -> bool {
        let extended = self.holds < self.untimed_until && !member.queue().has_flag(NO_BARGING);
        self.holds += u32::from(extended);
        extended
    }

    /// Whether the member may barge once more. Once this is false, it stays false until the member
    /// has queued.
    fn extend(&mut self) -> bool {
        let now = Instant::now();
        self.is_over = now > *self.end.get_or_insert(now + STREAK);
        if !self.is_over {
            self.holds += 1;
            self.untimed_until = self.holds + self.holds.min(MOST_HOLDS_UNTIMED);
        }
        !self.is_over
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_streak_ends_after_its_time_and_stays_ended() {
        let mut streak = Streak::default();
        assert!(streak.extend());
        std::thread::sleep(2 * STREAK);
        assert!((0..100).all(|_| !streak.extend()));
    }
}
