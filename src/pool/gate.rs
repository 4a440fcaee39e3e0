//! The lines in which the callers of one process wait, and the members that the gate lends them.
//!
//! Only the first of a line goes to the file, and it stays in the line until it has a hold or gives
//! up. So those behind the second need no member. The gate grants no hold: the registers still decide.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, Weak};
use std::task::Waker;
use std::thread;
use std::time::{Duration, Instant};

use super::background::{locked, wake};
use crate::format::{Ending, Mode, Table};
use crate::lock::Lock;
use crate::member::{Member, Outcome};
use crate::queue::{Order, Queue, Waiter};
use crate::sys::ProcessStamp;
use crate::sys::spare::{Contents, Spare};
use crate::wait::Deadline;

/// How many idle members are kept. Each has two descriptors, besides the mapped one that all share.
const MOST_IDLE: usize = 17;
/// With more sharers than this, readers share one member.
pub const CROWD: usize = 8;
/// How long running threads may go ahead of the first waiter.
const BARGING_WINDOW: Duration = Duration::from_millis(1);

/// A try must get its answer while the first waiter sleeps, so tries have lines of their own. There
/// are two because a thread's try may be what keeps a task from being polled.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Line {
    Waiters,
    ThreadTries,
    TaskTries,
}

/// One caller's entry in a line.
pub struct Request {
    /// It rises with each request, in whichever line.
    number: u64,
    mode: Mode,
    /// `None` once the caller has been woken or admitted.
    waker: Option<Waker>,
    /// A sharer's ticket for the file's queue, drawn when it began to wait.
    pub ticket: Option<u64>,
    /// A member that keeps that place in the file's queue, until the caller takes it over.
    pub placed: Option<Loan>,
    is_in_file_queue: bool,
}

pub struct Gate {
    pub order: Order,
    process: ProcessStamp,
    /// The fast path: an idle member lies here, unless a writer or a crowd has members on loan.
    /// [`Gate::update`] closes the place, and counts a member that was borrowed from it like any other
    /// loan. A counted sharer may return here in the borrower's stead, which leaves the count right.
    spare: Spare<PooledLock>,
    has_waiters: AtomicBool,
    state: Mutex<GateState>,
}

#[derive(Default)]
pub struct GateState {
    order: Order,
    #[expect(clippy::vec_box, reason = "the spare and the loans take them as boxes")]
    idle: Vec<Box<PooledLock>>,
    /// How many members are on loan for exclusive holds, and how many for readers and slots.
    writers: usize,
    pub sharers: usize,
    /// The hold that a crowd of readers shares.
    pub joint: Weak<Loan>,
    lines: [VecDeque<Request>; 3],
    last_number: u64,
    /// When a try from each line last got a hold.
    pub last_wins: [Option<Deadline>; 3],
    /// When the first waiter first found the lock taken, and whether that was long ago.
    first_refused: Option<Instant>,
    no_barging: bool,
    /// The newest member's view of the file, from which tickets are drawn.
    table: Option<Table>,
    /// The pool is gone, so members that come back are dropped.
    pub closed: bool,
}

/// A member. It keeps the gate alive, so that a guard needs no count of its own. That makes a cycle
/// while it is idle, which [`GateState::closed`] breaks.
pub struct PooledLock {
    pub lock: Lock,
    gate: Arc<Gate>,
    exclusive: bool,
    pub owner_died: bool,
    /// How its hold ends: normally, and if a panic drops it.
    pub endings: [Ending; 2],
}

/// A member on loan, with its hold if it has one. Dropping it ends both. It is a bare pointer, so
/// that a guard stays in the processor's registers, and `None` only in `drop`.
pub struct Loan(Option<Box<PooledLock>>);

impl Gate {
    pub fn new(order: Order) -> Arc<Self> {
        let (spare, has_waiters) = (Spare::closed(), false.into());
        let state = Mutex::new(GateState { order, ..GateState::default() });
        Arc::new(Self { order, process: ProcessStamp::this_process(), spare, has_waiters, state })
    }

    /// Adds an idle member.
    pub fn add(self: &Arc<Self>, lock: Lock) {
        // A signal handler may have forked while we attached.
        if !self.process.is_this_process() {
            return;
        }
        let (gate, endings) = (Arc::clone(self), [Ending::Untouched; 2]);
        self.update(|state| {
            let table = lock.member.table();
            if state.table.replace(table.share()).is_none_or(|old| old.epoch != table.epoch) {
                (0..state.waiters().len()).for_each(|position| state.draw_ticket(position));
            }
            let pooled = PooledLock { lock, gate, exclusive: false, owner_died: false, endings };
            state.idle.push(Box::new(pooled));
        });
    }

    /// The fast path: a handle's own first attempt, with the spare member.
    #[inline(always)]
    pub fn first_attempt(&self, mode: Mode, may_barge: bool, tracked: bool) -> Option<Loan> {
        if !may_barge && self.has_waiters.load(Relaxed) {
            return None;
        }
        let exclusive = mode == Mode::Exclusive;
        let mut pooled = self.spare.borrow(exclusive)?;
        pooled.exclusive = exclusive;
        let Outcome::Granted(grant) = pooled.lock.first_attempt(mode, tracked) else {
            Self::take_back(pooled);
            return None;
        };
        pooled.owner_died = grant.owner_died;
        Some(Loan::new(pooled, mode))
    }

    /// Changes the state, and then wakes the first of each line if its turn has come.
    ///
    /// `change` must clone or drop no waker, and drop no loan: that can run code that comes back here.
    pub fn update<R>(&self, change: impl FnOnce(&mut GateState) -> R) -> R {
        let mut state = locked(&self.state);
        match self.spare.close() {
            Contents::Item(pooled) => state.idle.push(pooled),
            Contents::Borrowed(exclusive) => *state.loans(exclusive) += 1,
            Contents::Closed => {}
        }
        let result = change(&mut state);
        let waiter = state.take_due_waker(Line::Waiters);
        let thread_try = state.take_due_waker(Line::ThreadTries);
        let task_try = state.take_due_waker(Line::TaskTries);
        let has_waiters = !state.waiters().is_empty();
        self.has_waiters.store(has_waiters, Relaxed);
        let most = if state.closed { 0 } else { MOST_IDLE };
        let _surplus = (state.idle.len() > most).then(|| state.idle.split_off(most));
        let may_open = !has_waiters || self.order == Order::Barge && !state.no_barging;
        if may_open && state.writers == 0 && state.sharers < CROWD {
            state.idle.pop().into_iter().for_each(|pooled| self.spare.open(pooled));
        }
        drop(state);
        waiter.into_iter().for_each(wake);
        thread_try.into_iter().chain(task_try).for_each(wake);
        result
    }

    #[inline(always)]
    fn take_back(pooled: Box<PooledLock>) {
        let exclusive = pooled.exclusive;
        let returned = match pooled.lock.member.attached() {
            true => Spare::give_back(pooled, exclusive, |pooled| &pooled.gate.spare),
            false => Err(pooled),
        };
        returned.unwrap_or_else(Self::take_back_slowly);
    }

    #[cold]
    fn take_back_slowly(pooled: Box<PooledLock>) {
        // In a forked child the gate is the parent's, and its mutex may be locked for good.
        if !pooled.gate.process.is_this_process() {
            return;
        }
        let _dropped = Arc::clone(&pooled.gate).update(|state| {
            *state.loans(pooled.exclusive) -= 1;
            let is_attached = pooled.lock.member.attached();
            state.idle.push(pooled);
            // A file that was overwritten cannot be set up again until all its members have let go.
            (!is_attached).then(|| (std::mem::take(&mut state.idle), state.table.take()))
        });
    }
}

impl GateState {
    /// Joins a line, and returns the request's number.
    pub fn join(&mut self, line: Line, mode: Mode) -> u64 {
        self.last_number += 1;
        let (number, waker, ticket, placed) = (self.last_number, None, None, None);
        let request = Request { number, mode, waker, ticket, placed, is_in_file_queue: false };
        self.lines[line as usize].push_back(request);
        number
    }

    #[inline(always)]
    pub fn leave(&mut self, line: Line, number: u64) -> Option<Request> {
        let position = self.position(line, number);
        if (line, position) == (Line::Waiters, 0) {
            (self.first_refused, self.no_barging) = (None, false);
        }
        let line = &mut self.lines[line as usize];
        if position == 0 { line.pop_front() } else { line.remove(position) }
    }

    /// Gives the sharer at that position among the waiters the place in the file's queue that a
    /// handle would take now. Writers queue afresh, which gives other processes their turns.
    pub fn draw_ticket(&mut self, position: usize) {
        let request = &mut self.lines[Line::Waiters as usize][position];
        let table = self.table.as_ref().filter(|it| request.mode != Mode::Exclusive && it.intact());
        request.ticket = table.map(Queue::draw_ticket);
    }

    /// Whether a try must fail, because it cannot share the lock with a waiter that came before it.
    pub fn refuses(&self, mode: Mode, arrival: u64) -> bool {
        let mut earlier = self.waiters().iter().take_while(|other| other.number < arrival);
        earlier.any(|other| mode == Mode::Exclusive || other.mode == Mode::Exclusive)
    }

    /// Whether this request may go to the file now. If not, it swaps `waker` for the old one.
    #[inline(always)]
    pub fn admit(
        &mut self,
        line: Line,
        number: u64,
        may_pass: bool,
        waker: &mut Option<Waker>,
    ) -> bool {
        let position = self.position(line, number);
        if position == 0 && (may_pass || self.is_due(line)) {
            return true;
        }
        if (line, position) == (Line::Waiters, 0) {
            let now = Instant::now();
            self.no_barging = now - *self.first_refused.get_or_insert(now) >= BARGING_WINDOW;
        }
        std::mem::swap(&mut self.lines[line as usize][position].waker, waker);
        false
    }

    #[inline(always)]
    fn take_due_waker(&mut self, line: Line) -> Option<Waker> {
        if self.is_due(line) { self.lines[line as usize][0].waker.take() } else { None }
    }

    /// Whether the first of the line may go to the file.
    #[inline(always)]
    fn is_due(&self, line: Line) -> bool {
        let Some(first) = self.lines[line as usize].front() else { return false };
        if line == Line::Waiters {
            // A writer waits for the pool's sharers in the file's queue, where other processes'
            // readers see it.
            return self.writers == 0 || first.is_in_file_queue;
        }
        // A try asks the file once the file knows of what comes before it. Only readers pass each other.
        let mut ahead = self.waiters().iter().take_while(|other| other.number < first.number);
        let may_pass = (self.order, first.mode) == (Order::Barge, Mode::Shared);
        self.writers > 0
            || self.waiters().front().is_some_and(|waiter| waiter.is_in_file_queue)
            || ahead.all(|other| may_pass && other.mode == Mode::Shared)
    }

    /// A member for the first of the line, if one is idle.
    pub fn lend(&mut self, line: Line) -> Option<Loan> {
        let first = &mut self.lines[line as usize][0];
        let mode = first.mode;
        first.placed.take().or_else(|| self.lend_idle(mode))
    }

    pub fn lend_idle(&mut self, mode: Mode) -> Option<Loan> {
        let pooled = self.idle.pop()?;
        *self.loans(mode == Mode::Exclusive) += 1;
        Some(Loan::new(pooled, mode))
    }

    /// Notes that the first waiter is in the file's queue. If it and the next are sharers, a member
    /// takes the next one's place there too, or a writer would get in between each two of them.
    /// Returns false if no member is idle for that. Benchmark rows: "behind a writer".
    pub fn note_queued(&mut self, first: Waiter) -> bool {
        let waiters = &mut self.lines[Line::Waiters as usize];
        waiters[0].is_in_file_queue = true;
        let next =
            waiters.get(1).filter(|it| first.mode != Mode::Exclusive && !it.is_in_file_queue);
        let Some(&Request { mode, ticket: Some(ticket), .. }) = next else { return true };
        let Some(mut loan) = self.lend_idle(mode) else { return false };
        let Lock { member, acquirer, .. } = &mut loan.get_mut().lock;
        if member.table().records_intact() {
            acquirer.join_queue(member, mode, ticket.max(first.ticket + 1));
        }
        let next = &mut self.lines[Line::Waiters as usize][1];
        (next.placed, next.is_in_file_queue) = (Some(loan), true);
        true
    }

    pub fn waiters(&self) -> &VecDeque<Request> {
        &self.lines[Line::Waiters as usize]
    }

    fn position(&self, line: Line, number: u64) -> usize {
        let line = &self.lines[line as usize];
        let is_at = |position: &usize| line[*position].number == number;
        let at_an_end = [0, line.len() - 1].into_iter().find(is_at);
        at_an_end.unwrap_or_else(|| line.partition_point(|it| it.number < number))
    }

    fn loans(&mut self, exclusive: bool) -> &mut usize {
        if exclusive { &mut self.writers } else { &mut self.sharers }
    }
}

impl Loan {
    /// The gate has counted it. Until a guard says otherwise, a hold ends as untouched.
    #[inline(always)]
    fn new(mut pooled: Box<PooledLock>, mode: Mode) -> Self {
        (pooled.exclusive, pooled.endings) = (mode == Mode::Exclusive, [Ending::Untouched; 2]);
        Self(Some(pooled))
    }

    #[inline(always)]
    pub fn member(&self) -> &Member {
        &self.get().lock.member
    }

    #[inline(always)]
    pub fn get(&self) -> &PooledLock {
        self.0.as_ref().expect("a loan has a member")
    }

    #[inline(always)]
    pub fn get_mut(&mut self) -> &mut PooledLock {
        self.0.as_mut().expect("a loan has a member")
    }
}

impl Drop for Loan {
    #[inline(always)]
    fn drop(&mut self) {
        let Some(mut pooled) = self.0.take() else { return };
        pooled.lock.member.release(pooled.endings[usize::from(thread::panicking())]);
        Gate::take_back(pooled);
    }
}
