//! Who sleeps, and who is woken next.
//!
//! There is no list for a crash to break. A waiter's ticket is in its own status word, and the
//! head is whoever has the lowest.
//!
//! | word | meaning |
//! |---|---|
//! | `LINE` bit 0 | `QUEUED`: somebody waits. Those who take turns go to the back |
//! | `LINE` bit 1 | `CLOSED`: the head has waited long enough. Everyone goes to the back |
//! | `LINE` bits 2–63 | the next ticket |
//! | `WANTED` | 1: the head wants to be woken when something is given back |
//! | `PULSE` | when the head last showed that it is running |
//! | a record's `BELL` | the futex of one waiter. Odd: rung, and not yet answered |
//!
//! No wake-up is lost, because both sides of each race change one word with an `AcqRel`
//! read-modify-write between their store and their load. The later of the two sees the other's
//! store. The word is `WANTED` for a release against the head, and `LINE` for a waiter that leaves
//! against one that joins.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::time::Duration;

use crate::format::layout::{BELL, LINE, PULSE, SINCE, WANTED};
use crate::format::{ABSENT, Front, Id, Mode, Status, Table, timestamp};
use crate::sys::{Word, futex};

pub const QUEUED: u64 = 1;
pub const CLOSED: u64 = 2;
const TICKET: u64 = 4;
const RUNG: u64 = 1;

/// A place in the queue. Waiters that joined at the same moment may have the same ticket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waiter {
    pub id: Id,
    pub mode: Mode,
    ticket: u64,
}

impl Waiter {
    /// The place that a status stands for, whether or not its waiter is passed over.
    pub fn of(id: Id, status: Status) -> Option<Self> {
        match status {
            Status::Waiting { ticket, mode, .. } => Some(Self { id, mode, ticket }),
            _ => None,
        }
    }

    pub fn turn(&self) -> (u64, usize) {
        (self.ticket, self.id.index())
    }

    fn status(&self) -> u64 {
        Status::Waiting { ticket: self.ticket, mode: self.mode, absent: false }.word()
    }
}

/// The queue, as one member uses it.
#[derive(Clone, Copy)]
pub struct Queue<'a> {
    pub table: &'a Table,
    pub me: Id,
}

impl<'a> Queue<'a> {
    /// Whether either of the given flags is up.
    #[inline(always)]
    pub fn shows(self, flags: u64) -> bool {
        self.table.front().words[LINE].load(Relaxed) & flags != 0
    }

    pub fn join(self, mode: Mode) -> Waiter {
        // Tickets have 45 bits. If they ever wrap, one queue is served out of order.
        let ticket = (self.table.word(LINE).load(Relaxed) / TICKET) % (1 << 45);
        let waiter = Waiter { id: self.me, mode, ticket };
        self.table.record(self.me)[SINCE].store(timestamp(), Relaxed);
        // The first in a new queue must not inherit the last one's old pulse.
        if !self.shows(QUEUED) {
            self.beat();
        }
        self.attend(waiter);
        waiter
    }

    /// Takes our place, or takes it back after we were passed over.
    pub fn attend(self, waiter: Waiter) {
        let status = self.table.status(self.me);
        if status.load(Relaxed) != waiter.status() {
            status.store(waiter.status(), Relaxed);
            let announce = |line: u64| Some(line.wrapping_add(TICKET) | QUEUED);
            let _ = self.table.word(LINE).fetch_update(AcqRel, Relaxed, announce);
        }
    }

    pub fn leave(self, place: Waiter) {
        // A waiter that became a sharer has already replaced its status.
        let status = self.table.status(self.me);
        if let Status::Waiting { .. } = Status::from_word(status.load(Relaxed)) {
            status.store(Status::Idle.word(), Relaxed);
        }
        self.table.record(self.me)[SINCE].store(0, Relaxed);
        self.close_gap(place);
    }

    /// After a waiter has gone. If it was not the head, nobody needs to know.
    pub fn close_gap(self, gone: Waiter) {
        self.table.word(LINE).fetch_add(TICKET, AcqRel);
        if self.ahead_of(gone).next().is_none() {
            self.advance();
        }
    }

    /// After the head has gone: tells the next that it leads, or notes that nobody waits.
    pub fn advance(self) {
        let line = self.table.word(LINE);
        let seen = line.fetch_and(!CLOSED, AcqRel) & !CLOSED;
        if !self.wake_one() {
            // This fails if somebody has joined since, for that changes the next ticket.
            let _ = line.compare_exchange(seen, seen & !QUEUED, AcqRel, Relaxed);
        }
    }

    pub fn close(self) {
        if !self.shows(CLOSED) {
            self.table.word(LINE).fetch_or(CLOSED, AcqRel);
        }
    }

    /// The waiters that are not passed over, in no order.
    fn waiters(self) -> impl Iterator<Item = Waiter> + 'a {
        self.table.statuses().filter_map(|(id, status)| match status {
            Status::Waiting { ticket, mode, absent: false } => Some(Waiter { id, mode, ticket }),
            _ => None,
        })
    }

    pub fn head(self) -> Option<Waiter> {
        self.waiters().min_by_key(Waiter::turn)
    }

    pub fn ahead_of(self, waiter: Waiter) -> impl Iterator<Item = Waiter> + 'a {
        self.waiters().filter(move |other| other.turn() < waiter.turn())
    }

    /// For the head, before the last look that precedes its sleep.
    pub fn ask_for_wake(self) {
        self.table.word(WANTED).swap(1, AcqRel);
    }

    /// For everyone who has given back registers, a seat or a share.
    #[inline(always)]
    pub fn notify(self, front: Front) {
        if front.words[WANTED].swap(0, AcqRel) != 0 {
            self.wake_one();
        }
    }

    /// Rings the waiters in turn until one wakes, and says whether anybody waits. One that was not
    /// asleep may be dead or stopped, so the next must look into it.
    #[cold]
    pub fn wake_one(self) -> bool {
        let Some(head) = self.head() else {
            return false;
        };
        let ends_search = |waiter: &Waiter| self.ring(waiter.id) || waiter.id == self.me;
        if !ends_search(&head) {
            let mut rest: Vec<Waiter> = self.waiters().filter(|&waiter| waiter != head).collect();
            rest.sort_unstable_by_key(Waiter::turn);
            rest.iter().any(ends_search);
        }
        true
    }

    pub fn bell(self, id: Id) -> &'a Word {
        &self.table.record(id)[BELL]
    }

    /// Says whether it woke the waiter. If the bell rang already, another has made the call.
    fn ring(self, id: Id) -> bool {
        // Release: pairs with `answer`, so that the waiter sees why it was rung.
        let silent = self.bell(id).fetch_or(RUNG, AcqRel) & RUNG == 0;
        silent && id != self.me && futex::wake(self.bell(id))
    }

    /// Answers our bell. Returns whether it was rung, and the value to sleep on.
    pub fn answer(self) -> (bool, u64) {
        match self.bell(self.me).load(Acquire) {
            bell if bell & RUNG == 0 => (false, bell),
            _ => (true, self.bell(self.me).fetch_add(1, AcqRel).wrapping_add(1)),
        }
    }

    /// The value of a bell that is ringing. It changes when its waiter answers.
    pub fn unanswered(self, id: Id) -> Option<u64> {
        Some(self.bell(id).load(Relaxed)).filter(|bell| bell & RUNG != 0)
    }

    pub fn sleep(self, bell: u64, timeout: Duration) {
        futex::wait(self.bell(self.me), bell, timeout);
    }

    /// Passes over a waiter until it runs again. The caller then calls [`Queue::advance`].
    pub fn mark_absent(self, waiter: Waiter) {
        let (status, present) = (self.table.status(waiter.id), waiter.status());
        if status.compare_exchange(present, present | ABSENT, AcqRel, Relaxed).is_ok() {
            // It may have gone back to sleep just now, or its ringer died before the call.
            self.bell(waiter.id).fetch_or(RUNG, AcqRel);
            futex::wake(self.bell(waiter.id));
        }
    }

    pub fn beat(self) {
        self.table.word(PULSE).store(timestamp(), Relaxed);
    }

    pub fn since_beat(self) -> Duration {
        Duration::from_micros(self.table.word(PULSE).load(Relaxed).abs_diff(timestamp()))
    }
}
