//! The queue of waiters: who sleeps, and who is woken next.
//!
//! There is no list for a crash to break. A waiter's ticket is in its own status word, and the
//! *head* is whoever has the lowest rank. Each waiter sleeps on a futex in its own record.
//!
//! | word | meaning |
//! |---|---|
//! | `QUEUE` bit 0 | `QUEUED`: somebody waits |
//! | `QUEUE` bit 1 | `NO_BARGING`: the head has waited long enough, so nobody may go ahead of it |
//! | `QUEUE` bits 2–63 | the next ticket |
//! | `WAKE_REQUESTS` bit 0 | the head wants to be woken by the next release |
//! | `WAKE_REQUESTS` bits 1–31 | somebody wants to be woken when the data changes: see `change.rs` |
//! | `HEARTBEAT` | when the head last ran |
//! | `FUTEX` bits 0–31 | counts a waiter's wake-ups. Odd: woken, and it has not yet acknowledged that |
//! | `FUTEX` bits 32–63 | which wake-up was found unacknowledged, and when |
//!
//! A waiter that leaves and one that joins each change `QUEUE` with an `AcqRel` read-modify-write
//! between their store and their load, so the later sees the other's store. A release has no such
//! fence before it reads `WAKE_REQUESTS`: the head makes up for that by looking a second time.
//!
//! Every store to a status is `Release`. A writer's scan may read it in place of the store that ended
//! that member's last shared hold, and must still come after that hold.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::compiler_fence;
use std::time::Duration;

use crate::format::layout::{FUTEX, HEARTBEAT, QUEUE, SINCE, WAKE_REQUESTS};
use crate::format::{FirstPage, Id, Mode, SKIPPED, Status, Table, timestamp};
use crate::sys::{Word, futex};

pub const QUEUED: u64 = 1;
pub const NO_BARGING: u64 = 2;
pub const WAKE_HEAD: u64 = 1;
const TICKET: u64 = 4;
/// The top bit of a ticket. Those that have it are served before all that do not.
const URGENT: u64 = 1 << 44;
/// In place of a drawn ticket: behind the urgent waiters, and ahead of all others.
#[cfg(any(feature = "cli", loom))]
pub const LAST_URGENT_TICKET: u64 = 2 * URGENT - 1;
const WOKEN: u64 = 1;

/// A place in the queue. Waiters that joined at the same moment may have the same ticket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waiter {
    pub id: Id,
    pub mode: Mode,
    pub ticket: u64,
}

impl Waiter {
    /// The waiter that a status stands for, whether or not it is being skipped.
    pub fn of(id: Id, status: Status) -> Option<Self> {
        match status {
            Status::Waiting { ticket, mode, .. } => Some(Self { id, mode, ticket }),
            _ => None,
        }
    }

    /// The lower is served first.
    pub fn rank(&self) -> (u64, usize) {
        (self.ticket ^ URGENT, self.id.index())
    }

    pub fn is_urgent(&self) -> bool {
        self.ticket & URGENT != 0
    }

    fn status(&self) -> u64 {
        Status::Waiting { ticket: self.ticket, mode: self.mode, skipped: false }.word()
    }
}

/// The queue, as one member uses it.
#[derive(Clone, Copy)]
pub struct Queue<'a> {
    pub table: &'a Table,
    pub me: Id,
}

impl<'a> Queue<'a> {
    /// Whether any of the given flags is set.
    #[inline(always)]
    pub fn has_flag(self, flags: u64) -> bool {
        self.table.first_page().words[QUEUE].load(Relaxed) & flags != 0
    }

    /// A ticket to join with later: for a pool's caller, which has no member while it waits.
    pub fn draw_ticket(table: &Table) -> u64 {
        ticket_in(table.word(QUEUE).fetch_add(TICKET, AcqRel))
    }

    /// Joins at the back, or at the place of a ticket from [`Queue::draw_ticket`].
    pub fn join(self, mode: Mode, drawn: Option<u64>) -> Waiter {
        let next = ticket_in(self.table.word(QUEUE).load(Relaxed));
        // A drawn ticket is the higher one if the file has been set up again since.
        let ticket = drawn.map_or(next, |drawn| drawn.min(next | (drawn & URGENT)));
        let waiter = Waiter { id: self.me, mode, ticket };
        self.table.record(self.me)[SINCE].store(timestamp(), Relaxed);
        self.take_place(waiter);
        waiter
    }

    /// Publishes our ticket: for the first time, or again after we were skipped.
    pub fn take_place(self, waiter: Waiter) {
        let status = self.table.status(self.me);
        if status.load(Relaxed) != waiter.status() {
            status.store(waiter.status(), Release);
            let announce = |word: u64| Some(word.wrapping_add(TICKET) | QUEUED);
            let _ = self.table.word(QUEUE).fetch_update(AcqRel, Relaxed, announce);
        }
    }

    pub fn leave(self, waiter: Waiter) {
        // A waiter that became a sharer has already replaced its status.
        let status = self.table.status(self.me);
        if let Status::Waiting { .. } = Status::from_word(status.load(Relaxed)) {
            status.store(Status::Idle.word(), Release);
        }
        self.table.record(self.me)[SINCE].store(0, Relaxed);
        // If it was our job to deal with unresponsive waiters ahead, the next must now do it.
        if !self.note_removal(waiter) && self.all_woken_ahead_of(waiter) {
            self.wake_head();
        }
    }

    /// After a waiter has gone. If it was the head, this promotes the next, and returns true.
    pub fn note_removal(self, gone: Waiter) -> bool {
        self.table.word(QUEUE).fetch_add(TICKET, AcqRel);
        let was_head = self.ahead_of(gone).next().is_none();
        if was_head {
            self.promote_next();
        }
        was_head
    }

    /// After the head has gone: wakes the new head, or clears `QUEUED` if there is none.
    pub fn promote_next(self) {
        let word = self.table.word(QUEUE);
        let seen = word.fetch_and(!NO_BARGING, AcqRel) & !NO_BARGING;
        if !self.wake_head() {
            // This fails if somebody has joined since, for that changes the next ticket.
            let _ = word.compare_exchange(seen, seen & !QUEUED, AcqRel, Relaxed);
        }
    }

    pub fn forbid_barging(self) {
        if !self.has_flag(NO_BARGING) {
            self.table.word(QUEUE).fetch_or(NO_BARGING, AcqRel);
        }
    }

    /// The waiters that are not skipped, in no order.
    pub fn waiters(self) -> impl Iterator<Item = Waiter> + 'a {
        self.table.statuses().filter_map(|(id, status)| match status {
            Status::Waiting { ticket, mode, skipped: false } => Some(Waiter { id, mode, ticket }),
            _ => None,
        })
    }

    pub fn only_readers_wait(self) -> bool {
        self.waiters().all(|waiter| waiter.mode == Mode::Shared)
    }

    pub fn head(self) -> Option<Waiter> {
        self.waiters().min_by_key(Waiter::rank)
    }

    pub fn ahead_of(self, waiter: Waiter) -> impl Iterator<Item = Waiter> + 'a {
        self.waiters().filter(move |other| other.rank() < waiter.rank())
    }

    /// Whether everyone ahead has been woken, and has not yet run.
    pub fn all_woken_ahead_of(self, waiter: Waiter) -> bool {
        self.ahead_of(waiter).all(|other| self.futex(other.id).load(Relaxed) & WOKEN != 0)
    }

    /// For the head, before its last look at the lock. Returns false if its request still stood.
    pub fn request_wake(self) -> bool {
        self.table.word(WAKE_REQUESTS).fetch_or(WAKE_HEAD, SeqCst) & WAKE_HEAD == 0
    }

    /// For everyone who has given back registers, a seat or a shared hold. `changed`: an exclusive
    /// hold has ended, and its holder may have written the data.
    #[inline(always)]
    pub fn notify(self, page: FirstPage, changed: bool) {
        if Self::has_wake_request(page, changed) {
            self.serve_wake_requests(requests_to_serve(changed));
        }
    }

    #[inline(always)]
    pub fn has_wake_request(page: FirstPage, changed: bool) -> bool {
        compiler_fence(SeqCst);
        page.words[WAKE_REQUESTS].load(Relaxed) & requests_to_serve(changed) != 0
    }

    #[cold]
    fn serve_wake_requests(self, bits: u64) {
        let requests = self.table.word(WAKE_REQUESTS).fetch_and(!bits, AcqRel) & bits;
        if requests & WAKE_HEAD != 0 {
            self.wake_head();
        }
        if requests & !WAKE_HEAD != 0 {
            futex::wake(self.table.word(WAKE_REQUESTS), i32::MAX);
        }
    }

    /// Wakes the head, and says whether there is one. A head that was not asleep may be dead or
    /// stopped, so this goes on down the queue until it has woken a waiter that can check.
    #[cold]
    pub fn wake_head(self) -> bool {
        let Some(head) = self.head() else {
            return false;
        };
        let ends_search = |waiter: &Waiter| self.wake(waiter.id) || waiter.id == self.me;
        if !ends_search(&head) {
            let mut rest: Vec<Waiter> = self.waiters().filter(|&waiter| waiter != head).collect();
            rest.sort_unstable_by_key(Waiter::rank);
            rest.iter().any(ends_search);
        }
        true
    }

    pub fn futex(self, id: Id) -> &'a Word {
        &self.table.record(id)[FUTEX]
    }

    /// Wakes that waiter, and returns whether it was asleep. If it is already marked as woken,
    /// another process has made the system call, and this returns false.
    fn wake(self, id: Id) -> bool {
        // Release: pairs with `acknowledge`, so that the waiter sees why it was woken.
        let first = self.futex(id).fetch_or(WOKEN, AcqRel) & WOKEN == 0;
        first && id != self.me && futex::wake(self.futex(id), 1)
    }

    /// Ends that member's sleep, or the one that it is about to begin, whoever has woken it before.
    pub fn interrupt(self, id: Id) {
        self.futex(id).fetch_or(WOKEN, AcqRel);
        futex::wake(self.futex(id), 1);
    }

    /// Shows that we run. Returns whether we had been woken, and the value to sleep on next.
    pub fn acknowledge(self) -> (bool, u64) {
        match self.futex(self.me).load(Acquire) {
            value if value & WOKEN == 0 => (false, value),
            _ => (true, self.futex(self.me).fetch_add(1, AcqRel).wrapping_add(1)),
        }
    }

    /// If that waiter was woken and has not yet run: how long ago somebody first found that. The time
    /// is kept in the file, so that several short waits add up to outlast a stopped waiter.
    pub fn unresponsive_for(self, id: Id) -> Option<Duration> {
        let word = Some(self.futex(id).load(Relaxed)).filter(|word| word & WOKEN != 0)?;
        let (wake_up, now) = (word as u16, (timestamp() / 1000) as u16);
        if (word >> 32) as u16 == wake_up {
            return Some(Duration::from_millis(now.wrapping_sub((word >> 48) as u16).into()));
        }
        let noted = u64::from(now) << 48 | u64::from(wake_up) << 32 | u64::from(word as u32);
        let _ = self.futex(id).compare_exchange(word, noted, Relaxed, Relaxed);
        Some(Duration::ZERO)
    }

    pub fn sleep(self, futex_value: u64, timeout: Duration) {
        futex::wait(self.futex(self.me), futex_value, timeout);
    }

    /// Has everyone skip a waiter until it runs again. The caller then calls [`Queue::promote_next`].
    pub fn skip(self, waiter: Waiter) {
        let (status, present) = (self.table.status(waiter.id), waiter.status());
        if status.compare_exchange(present, present | SKIPPED, AcqRel, Relaxed).is_ok() {
            // It may have gone back to sleep just now, or whoever woke it died before the call.
            self.interrupt(waiter.id);
        }
    }

    pub fn heartbeat(self) {
        self.table.word(HEARTBEAT).store(timestamp(), Relaxed);
    }

    /// A heartbeat from the future, after the clock was set back, does not count.
    pub fn head_ran_within(self, time: Duration) -> bool {
        let last = self.table.word(HEARTBEAT).load(Relaxed);
        Duration::from_micros(timestamp().wrapping_sub(last)) < time
    }
}

/// Tickets count in 44 bits. If they ever wrap, one queue is served out of order.
fn ticket_in(queue_word: u64) -> u64 {
    queue_word / TICKET % URGENT
}

/// The bits of `WAKE_REQUESTS` that a release must serve.
#[inline(always)]
fn requests_to_serve(changed: bool) -> u64 {
    if changed { u64::MAX } else { WAKE_HEAD }
}
