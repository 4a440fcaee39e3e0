//! The steps of a wait in the queue. The head tries for the lock, and checks that its holder is alive.
//! The others check that the head still runs.

use std::ops::ControlFlow::{self, Break, Continue};
use std::time::{Duration, Instant};

use super::deadline::{Deadline, GRACE};
use super::{spin, unresponsive};
use crate::format::{Id, Mode};
use crate::member::recovery::Blockers;
use crate::member::{Member, Outcome, sharers};
use crate::queue::{NO_BARGING, Order, Waiter};

/// How long a new head lets running processes go ahead of it.
const BARGING_WINDOW: Duration = Duration::from_micros(500);
/// How long after asking for a wake-up the head looks at the lock once more.
const SECOND_LOOK: Duration = Duration::from_micros(500);
/// How often the head checks that the holder is alive: nothing wakes a futex when a process dies.
const POLL: Duration = Duration::from_millis(8);
/// How often a head that is told of deaths looks, for a stopped process or a file that was cut.
const WATCHING_POLL: Duration = Duration::from_secs(1);

/// How the wait ended, or how to sleep before its next step.
pub type Step = ControlFlow<Outcome, Sleep>;

/// How to sleep before the next step.
#[derive(Default)]
pub struct Sleep {
    /// The member sleeps on its futex, unless that no longer has this value.
    pub futex_value: u64,
    /// The longest that it may sleep.
    pub time: Duration,
    /// Instead of `time`, for a job that has a way to learn of the death of those in its way.
    pub time_if_watching: Duration,
    /// How many waiters are ahead.
    pub position: usize,
    /// For the head: the live holders that keep it out.
    pub holders: Vec<Id>,
}

impl Sleep {
    fn lasting(time: Duration) -> Self {
        Self { time, time_if_watching: time, ..Self::default() }
    }

    /// The same sleep, but no longer than `limit`.
    pub fn at_most(self, limit: Duration) -> Self {
        let (time, time_if_watching) = (self.time.min(limit), self.time_if_watching.min(limit));
        Self { time, time_if_watching, ..self }
    }
}

/// One member's wait, from when it joins the queue until it leaves.
pub struct Queued {
    pub waiter: Waiter,
    /// Whether the last sleep was by [`Sleep::time_if_watching`].
    pub watching: bool,
    order: Order,
    joined: Instant,
    /// We have just had the lock to ourselves for a whole streak. If we snatched it back at once,
    /// whichever of two processes is a little quicker would get most of it.
    had_full_streak: bool,
    has_slept: bool,
    is_overdue: bool,
    /// When we became the head.
    head_since: Option<Instant>,
    /// When we last made a new request for a wake-up, as the head.
    requested: Option<Instant>,
    /// When we last checked on the head, from behind it.
    checked: Instant,
}

impl Queued {
    pub fn new(waiter: Waiter, order: Order, had_full_streak: bool) -> Self {
        let now = Instant::now();
        Self {
            waiter,
            watching: false,
            order,
            joined: now,
            had_full_streak,
            has_slept: false,
            is_overdue: false,
            head_since: None,
            requested: None,
            checked: now,
        }
    }

    pub fn leave(self, member: &Member) {
        if member.attached() && member.table().intact() {
            member.queue().leave(self.waiter);
        }
    }

    /// Does what our position calls for, until there is nothing to do but sleep.
    pub fn look(&mut self, member: &mut Member) -> Step {
        while member.attached() && member.table().records_intact() {
            let (woken, futex_value) = member.queue().acknowledge();
            member.queue().take_place(self.waiter);
            if woken && self.has_slept {
                self.barge(member)?;
            } else if self.order == Order::Fifo && !self.has_slept {
                self.spin_in_turn(member)?;
            }
            let position = member.queue().ahead_of(self.waiter).count();
            let sleep = match position {
                0 => self.as_head(member, woken)?,
                _ => self.behind_head(member, position),
            };
            if !sleep.time.is_zero() {
                self.has_slept = true;
                return Continue(Sleep { futex_value, position, ..sleep });
            }
        }
        Break(Outcome::FileLost)
    }

    /// Shortens a sleep to the deadline. After that, it ends the wait as soon as a live holder or a
    /// running waiter is known to keep us out.
    pub fn apply_deadline(
        &mut self,
        member: &mut Member,
        sleep: Sleep,
        deadline: Deadline,
    ) -> Step {
        let Some(overdue) = deadline.overdue() else {
            return Continue(sleep.at_most(deadline.remaining()));
        };
        let queue = member.queue();
        let head = queue.head().filter(|&head| head != self.waiter);
        if !std::mem::replace(&mut self.is_overdue, true) && head.is_some() {
            queue.wake_head();
        }
        let head_stays = head.is_some_and(|head| {
            head.mode != Mode::Shared
                && queue.unresponsive_for(head.id).is_none()
                && !sharers::admit(member.table(), head.mode)
        });
        if head_stays
            || overdue >= GRACE
            || matches!(member.adopt_dead_blockers(self.waiter.mode), Blockers::Holders(_))
        {
            return Break(if member.table().records_intact() {
                Outcome::Busy
            } else {
                Outcome::FileLost
            });
        }
        Continue(Sleep {
            futex_value: sleep.futex_value,
            ..Sleep::lasting(overdue.min(SECOND_LOOK))
        })
    }

    /// After a wake-up, spins for the lock as a newcomer would. The waiters ahead were woken too,
    /// but may be waiting for a busy processor, while ours would stand idle. Benchmark rows: "1 µs,
    /// 2 µs outside", with 8 and 64 processes.
    fn barge(&self, member: &mut Member) -> ControlFlow<Outcome> {
        if self.order == Order::Barge
            && self.waiter.mode != Mode::Shared
            && !self.gives_way(Instant::now())
            && member.queue().all_woken_ahead_of(self.waiter)
        {
            for () in spin::backoff() {
                if member.queue().has_flag(NO_BARGING) {
                    break;
                }
                self.attempt(member)?;
            }
        }
        Continue(())
    }

    /// A `Fifo` waiter spins in its place, where nobody who comes later can pass it, and only if at
    /// most one is ahead. Benchmark rows: "`Fifo`", with 2 processes.
    fn spin_in_turn(&self, member: &mut Member) -> ControlFlow<Outcome> {
        for () in spin::eagerly() {
            match member.queue().ahead_of(self.waiter).take(2).count() {
                0 => self.attempt(member)?,
                1 => {}
                _ => break,
            }
        }
        Continue(())
    }

    fn gives_way(&self, at: Instant) -> bool {
        self.had_full_streak && at - self.joined < BARGING_WINDOW
    }

    fn attempt(&self, member: &mut Member) -> ControlFlow<Outcome> {
        match member.looks_free(self.waiter.mode).then(|| member.attempt(self.waiter.mode)) {
            None | Some(Outcome::Busy) => Continue(()),
            Some(outcome) => Break(outcome),
        }
    }

    fn as_head(&mut self, member: &mut Member, woken: bool) -> Step {
        let (now, queue, mode) = (Instant::now(), member.queue(), self.waiter.mode);
        let overtaken = woken && self.head_since.is_some();
        let head_since = *self.head_since.get_or_insert(now);
        let allows_barging = self.order == Order::Barge && !self.is_overdue;
        let window = head_since + BARGING_WINDOW * u32::from(allows_barging) - now;
        queue.heartbeat();
        if window.is_zero() {
            queue.forbid_barging();
        } else if self.gives_way(head_since) {
            return Continue(Sleep::lasting(window));
        }
        // Once a running process has overtaken us, to be woken by each of its releases would only
        // slow it down. We sleep until the window closes.
        if (window.is_zero() || !overtaken) && queue.request_wake() {
            self.requested = Some(now);
        }
        self.attempt(member)?;
        if !window.is_zero() {
            return Continue(Sleep::lasting(window));
        }
        let sleep = match member.adopt_dead_blockers(mode) {
            Blockers::Removed => Sleep::default(),
            Blockers::Transient => Sleep::lasting(POLL),
            Blockers::Holders(holders) => {
                let time = POLL * holders.len().div_ceil(16).min(3) as u32;
                Sleep { time, time_if_watching: WATCHING_POLL, holders, ..Sleep::default() }
            }
        };
        // A release has no fence, so it can miss our request while we miss the release. Its stores
        // arrive within microseconds, and a second look finds them.
        let second_look = *self.requested.get_or_insert(now) + SECOND_LOOK - now;
        Continue(if second_look.is_zero() { sleep } else { sleep.at_most(second_look) })
    }

    /// If the head has not run for a while, we wake it to learn whether it can.
    fn behind_head(&mut self, member: &mut Member, position: usize) -> Sleep {
        if let Some(due) = unresponsive::clear_ahead(member, self.waiter) {
            return Sleep::lasting(due);
        }
        // The further back, the more seldom we look, so that a long queue does little in all.
        let periods = [
            (5 * POLL * position as u32).min(Duration::from_secs(8)),
            (WATCHING_POLL * position as u32 / 2).clamp(WATCHING_POLL, Duration::from_secs(120)),
        ];
        let period = periods[usize::from(self.watching)];
        if self.checked.elapsed() >= period {
            self.checked = Instant::now();
            if !member.queue().head_ran_within(period / 2) {
                member.queue().wake_head();
            }
        }
        let [time, time_if_watching] =
            periods.map(|period| period.saturating_sub(self.checked.elapsed()).max(SECOND_LOOK));
        Sleep { time, time_if_watching, ..Sleep::default() }
    }
}
