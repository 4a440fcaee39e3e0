//! What a member does when its first attempt fails: spin, queue and sleep, or only try.

mod roll_call;

use std::time::{Duration, Instant};

use self::roll_call::{RollCall, TIME_TO_ANSWER};
use crate::file::life::Vital;
use crate::format::{Mode, Table};
use crate::member::recovery::Obstacle;
use crate::member::sharers;
use crate::member::{Member, Outcome};
use crate::queue::{CLOSED, HANDOVER, Order, QUEUED, Waiter};

/// How long a try outwaits those who are only passing through.
pub const GRACE: Duration = Duration::from_secs(1);
/// How often the head looks whether the holder is alive. Nothing wakes it when a holder dies.
const WATCH: Duration = Duration::from_millis(8);
/// The waiter at position p looks at the head's pulse after p times this long, up to a limit.
const BACKSTOP: Duration = Duration::from_millis(40);
const LONGEST_SLEEP: Duration = Duration::from_secs(8);
/// A head whose pulse is older than this may be dead or stopped.
const FAINT_PULSE: Duration = Duration::from_millis(50);
/// The waiter at position p lets p times this long pass besides, so that few act on it at once.
const RESERVE: Duration = Duration::from_millis(1);
/// The pauses of a spin double this many times.
const SPINS: u32 = if cfg!(loom) { 0 } else { 8 };

/// Asked before each sleep how long that may last at most. Zero ends the wait.
pub type Patience<'a> = &'a mut dyn FnMut(&Table) -> Duration;

impl Member {
    /// The fast path: one attempt, unless it is somebody else's turn.
    #[inline(always)]
    pub fn arrive(&mut self, mode: Mode, order: Order) -> Outcome {
        if self.may_attempt(mode, order) { self.attempt(mode) } else { Outcome::Busy }
    }

    #[cold]
    fn may_barge(&mut self, mode: Mode, order: Order) -> bool {
        !self.queue().shows(order.gate(mode)) && self.streak().extend()
    }

    #[inline(always)]
    fn may_attempt(&mut self, mode: Mode, order: Order) -> bool {
        !self.queue().shows(QUEUED | CLOSED) || self.may_barge(mode, order)
    }

    fn attempt_if_free(&mut self, mode: Mode) -> Outcome {
        if !self.table().whole() {
            Outcome::Lost
        } else if self.looks_free(mode) {
            self.attempt(mode)
        } else {
            Outcome::Busy
        }
    }

    /// Gives up once a live holder or waiter is known to come first. It outwaits anyone else for
    /// up to `grace`: of several tries at a free lock, one must win.
    pub fn try_within(&mut self, mode: Mode, order: Order, grace: Duration) -> Outcome {
        let start = Instant::now();
        loop {
            let waited = start.elapsed();
            let queue = self.queue();
            // The head's silence counts, not our wait: a short one must get past a stopped head,
            // and a slow one must stay behind a running head.
            let gated = queue.shows(order.gate(mode)) && queue.since_beat() < TIME_TO_ANSWER;
            let head = if gated { queue.head() } else { None };
            match head {
                Some(_) if !self.table().whole() => return Outcome::Lost,
                Some(head) if self.examine(head.id) == Vital::Dead => continue,
                Some(_) => {}
                None => match self.attempt_if_free(mode) {
                    Outcome::Busy => {}
                    outcome => return outcome,
                },
            }
            match self.patrol(mode) {
                Obstacle::Removed => continue,
                Obstacle::Holders(_) => return Outcome::Busy,
                Obstacle::Passing => {}
            }
            let stays = |head: Waiter| !sharers::admit(self.table(), head.mode);
            if waited >= grace || head.is_some_and(stays) && self.queue().since_beat() < FAINT_PULSE
            {
                return Outcome::Busy;
            }
            // Somebody who takes this long is off the processor, and may need ours.
            if waited > Duration::from_micros(20) {
                std::thread::sleep(waited.min(HANDOVER));
            }
        }
    }

    /// Waits for the lock until `patience` runs out.
    pub fn wait(&mut self, mode: Mode, order: Order, patience: Patience) -> Outcome {
        let mut outcome = self.spin(mode, order);
        if outcome == Outcome::Busy {
            let place = self.queue().join(mode);
            // A head that we overtook has not asked to be woken. If it is dead, this finds out.
            if std::mem::take(self.streak()).over {
                self.queue().wake_one();
            }
            outcome = self.wait_in_line(place, order, patience);
            if self.table().intact() {
                self.queue().leave(place);
            }
        }
        // A short wait may end before it has found out that those in its way are dead.
        if outcome == Outcome::Busy {
            outcome = self.try_within(mode, order, Duration::ZERO);
        }
        outcome
    }

    fn spin(&mut self, mode: Mode, order: Order) -> Outcome {
        if !self.table().whole() {
            return Outcome::Lost;
        }
        for spin in 0..SPINS {
            if order == Order::Fifo || !self.may_attempt(mode, order) {
                break;
            }
            (0..1 << spin).for_each(|_| std::hint::spin_loop());
            match self.attempt_if_free(mode) {
                Outcome::Busy => {}
                outcome => return outcome,
            }
        }
        Outcome::Busy
    }

    fn wait_in_line(&mut self, place: Waiter, order: Order, patience: Patience) -> Outcome {
        let mut handover: Option<Instant> = None;
        let mut roll_call: Option<RollCall> = None;
        while self.table().whole() {
            let queue = self.queue();
            let (rung, bell) = queue.answer();
            queue.attend(place);
            let sleep = match queue.ahead_of(place).count() {
                0 => match self.lead(place.mode, order, rung, &mut handover) {
                    Ok(sleep) => sleep,
                    Err(outcome) => return outcome,
                },
                position => self.follow(place, position, rung, &mut roll_call),
            };
            if !sleep.is_zero() {
                match patience(self.table()) {
                    Duration::ZERO => {
                        roll_call.into_iter().for_each(|call| call.cut_short(self.queue()));
                        return Outcome::Busy;
                    }
                    left => self.queue().sleep(bell, sleep.min(left)),
                }
            }
        }
        Outcome::Lost
    }

    /// One step as the head. Returns how long to sleep, or how the wait ended.
    fn lead(
        &mut self,
        mode: Mode,
        order: Order,
        rung: bool,
        handover: &mut Option<Instant>,
    ) -> Result<Duration, Outcome> {
        let now = Instant::now();
        let overtaken = rung && handover.is_some();
        let courtesy = if order == Order::Barge { HANDOVER } else { Duration::ZERO };
        let courtesy = *handover.get_or_insert(now + courtesy) - now;
        let queue = self.queue();
        queue.beat();
        if courtesy.is_zero() {
            queue.close();
        }
        // Once a running process has overtaken us, to be woken by each of its releases would only
        // slow it down. We sleep until it is our turn.
        if courtesy.is_zero() || !overtaken {
            queue.ask_for_wake();
        }
        match self.attempt_if_free(mode) {
            Outcome::Busy if !courtesy.is_zero() => Ok(courtesy),
            Outcome::Busy => Ok(match self.patrol(mode) {
                Obstacle::Removed => Duration::ZERO,
                Obstacle::Holders(probed) => {
                    (WATCH * probed.div_ceil(16) as u32).min(FAINT_PULSE / 2)
                }
                Obstacle::Passing => WATCH,
            }),
            outcome => Err(outcome),
        }
    }

    /// One step behind the head, which we only check on. Returns how long to sleep.
    fn follow(
        &mut self,
        place: Waiter,
        position: usize,
        rung: bool,
        roll_call: &mut Option<RollCall>,
    ) -> Duration {
        if let Some(over) = roll_call.take_if(|call| call.due <= Instant::now()) {
            over.finish(self.queue());
        }
        if rung {
            let fresh = RollCall::start(self, place);
            if !roll_call.as_ref().is_some_and(|call| call.all_silent(self.queue())) {
                *roll_call = fresh;
            }
        } else if roll_call.is_none()
            && self.queue().since_beat() > FAINT_PULSE + RESERVE * position as u32
        {
            self.queue().wake_one();
        }
        match roll_call {
            Some(call) => call.due - Instant::now(),
            None => BACKSTOP * position as u32,
        }
        .min(LONGEST_SLEEP)
    }
}
