//! One acquisition that missed the fast path: through a line at the gate, and then to the file.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};
use std::time::Duration;

use super::background::{Background, Work, locked};
use super::gate::{CROWD, Gate, GateState, Line, Loan, Request};
use super::guard::PoolHold;
use crate::attach::Attacher;
use crate::error::{Error, Result};
use crate::format::Mode;
use crate::format::layout::FUTEX;
use crate::lock::Lock;
use crate::member::{Grant, Outcome};
use crate::queue::{ChangeRequest, Order};
use crate::sys::futex;
use crate::wait::{Deadline, TIME_TO_RESPOND};

/// Nothing ends a sleep whose file was cut, or whose thread was copied by a signal handler's fork.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    /// It sleeps by itself.
    Thread,
    /// It must not block, so background threads sleep for it.
    Task,
}

impl Caller {
    /// A thread overtakes the gate's waiters as a handle overtakes the queue. A task never does: it
    /// might then never yield, to let the first waiter run.
    #[inline(always)]
    pub fn may_barge(self, mode: Mode, order: Order) -> bool {
        (self, order) == (Self::Thread, Order::Barge) && mode != Mode::Shared
    }

    fn line_for_tries(self) -> Line {
        if self == Self::Thread { Line::ThreadTries } else { Line::TaskTries }
    }
}

/// What one process has of a pool. A forked child makes its own.
pub struct ProcessPool {
    pub attacher: Attacher,
    pub gate: Arc<Gate>,
    pub timers: Background,
    /// They sleep and attach: for a task that is the first waiter, and for a task's try.
    at_file: [Background; 2],
    /// It sleeps for the tasks that wait for the data to change. Those with one request share a sleep.
    pub changes: Background,
    pub latest_change: Mutex<Option<(ChangeRequest, Arc<Work>)>>,
}

impl ProcessPool {
    pub fn new(attacher: &Attacher) -> Self {
        let (attacher, gate) = (attacher.clone(), Gate::new(attacher.order));
        let (timers, at_file, changes, latest_change) = Default::default();
        Self { attacher, gate, timers, at_file, changes, latest_change }
    }

    pub fn no_thread(&self) -> impl Fn(std::io::Error) -> Error {
        self.attacher.location().cannot("start a thread to wait for the lock")
    }
}

impl Drop for ProcessPool {
    fn drop(&mut self) {
        self.gate.update(|state| state.closed = true);
    }
}

/// What an acquisition does next.
enum Next {
    End(Option<Grant>),
    WaitInLine,
    /// No member is idle: for us, or for the waiter behind us.
    Attach,
    StepAtFile,
    /// The caller has slept or attached, or a background thread is doing that for it.
    AskAgain,
}

/// Dropping it gives back all that it has, at once. The hold that it yields is not yet tracked.
pub struct Acquisition<'a> {
    pool: &'a ProcessPool,
    mode: Mode,
    deadline: Deadline,
    caller: Caller,
    line: Line,
    /// The number of our request, while it is in the line.
    number: Option<u64>,
    /// Its number among the waiters, once it has become a try. Those who came later do not refuse it.
    arrival: u64,
    timer: Option<Work>,
    loan: Option<Loan>,
    /// A holder or a waiter has kept us out, so it pays to attach a member for the next waiter.
    is_kept_out: bool,
    /// How an attach has ended: false if its time ran out. Dropping it stops the attach.
    attached: Option<Arc<Mutex<Result<bool>>>>,
    /// What a background thread is doing for us.
    work: Option<Work>,
}

impl<'a> Acquisition<'a> {
    pub fn new(pool: &'a ProcessPool, mode: Mode, deadline: Deadline, caller: Caller) -> Self {
        let line = deadline.overdue().map_or(Line::Waiters, |_| caller.line_for_tries());
        let (number, timer, loan, is_kept_out, attached, work) = Default::default();
        Self {
            pool,
            mode,
            deadline,
            caller,
            line,
            number,
            arrival: u64::MAX,
            timer,
            loan,
            is_kept_out,
            attached,
            work,
        }
    }

    /// A thread sleeps in here, and polls again at once. Its `waker` must unpark it.
    pub fn poll(&mut self, waker: &Waker) -> Poll<Result<Option<PoolHold>>> {
        loop {
            self.work.take_if(|work| !work.wake_when_over(waker));
            if self.work.is_some() {
                return Poll::Pending;
            }
            let next = match self.ask_gate(waker)? {
                Next::StepAtFile => self.step_at_file()?,
                Next::Attach => self.attach()?,
                next => next,
            };
            match next {
                Next::End(grant) => return Poll::Ready(Ok(grant.map(|grant| self.hold(grant)))),
                Next::WaitInLine => return self.wait_in_line(waker),
                // A signal handler may have forked, which our caller checks before each poll.
                _ if self.caller == Caller::Thread => return Poll::Pending,
                _ => {}
            }
        }
    }

    fn ask_gate(&mut self, waker: &Waker) -> Result<Next> {
        if let Some(attached) = self.attached.take() {
            let result = std::mem::replace(&mut *locked(&attached), Ok(false));
            // A member for the next waiter is only a help.
            if self.loan.is_none() && !result? {
                return Ok(Next::End(None));
            }
        }
        // It is cloned, and the one that it replaces dropped, outside the gate.
        let mut waker = Some(waker.clone());
        let (next, _request) = self.pool.gate.update(|state| {
            let is_new = self.number.is_none();
            let next = self.take_turn(state, &mut waker);
            if let Next::End(Some(_)) = next {
                return (next, self.leave_as_winner(state));
            }
            if is_new && self.line == Line::Waiters {
                state.draw_ticket(state.waiters().len() - 1);
            }
            (if let Next::StepAtFile = next { self.prepare_step(state) } else { next }, None)
        });
        Ok(next)
    }

    /// Joins the line. Once admitted, it borrows a member and makes one attempt.
    #[inline(always)]
    fn take_turn(&mut self, state: &mut GateState, waker: &mut Option<Waker>) -> Next {
        let (line, mode) = (self.line, self.mode);
        if self.loan.is_some() {
            return Next::StepAtFile;
        } else if self.number.is_none()
            && line != Line::Waiters
            && state.refuses(mode, self.arrival)
        {
            return Next::End(None);
        }
        let number = *self.number.get_or_insert_with(|| state.join(line, mode));
        // A try's grace is for outwaiting those who are stuck, so it restarts when a try ahead wins.
        let is_later = |win: &Deadline| win.overdue() < self.deadline.overdue();
        self.deadline = state.last_wins[line as usize].filter(is_later).unwrap_or(self.deadline);
        // As in the file's queue, a try passes waiters that do not run.
        let may_pass = line != Line::Waiters && self.deadline.overdue() >= Some(TIME_TO_RESPOND);
        if !state.admit(line, number, may_pass, waker) {
            return Next::WaitInLine;
        }
        let Some(loan) = state.lend(line) else { return Next::Attach };
        let Lock { member, acquirer, .. } = &mut self.loan.insert(loan).get_mut().lock;
        self.is_kept_out = acquirer.waiter().is_some();
        let outcome = match mode {
            _ if acquirer.waiter().is_some() => Outcome::Busy,
            Mode::Exclusive => acquirer.first_attempt(member, mode, false),
            _ => acquirer.attempt(member, mode),
        };
        let Outcome::Granted(grant) = outcome else { return Next::StepAtFile };
        Next::End(Some(grant))
    }

    /// The step may win, so the waiter behind us must have its place in the file's queue first.
    #[cold]
    fn prepare_step(&mut self, state: &mut GateState) -> Next {
        let Lock { member, acquirer, .. } =
            &mut self.loan.as_mut().expect("a member").get_mut().lock;
        let is_waiter = self.line == Line::Waiters;
        acquirer.drawn_ticket = is_waiter.then(|| state.waiters()[0].ticket).flatten();
        let lacks_member = is_waiter && acquirer.waiter().is_some_and(|us| !state.note_queued(us));
        // Our own member would keep a file that was emptied from being set up.
        match lacks_member
            && member.table().records_intact()
            && std::mem::take(&mut self.is_kept_out)
        {
            true => Next::Attach,
            false => Next::StepAtFile,
        }
    }

    /// A waiter whose time is up becomes a try, and a try gives up after its grace.
    fn wait_in_line(&mut self, waker: &Waker) -> Poll<Result<Option<PoolHold>>> {
        let time = match self.line {
            Line::Waiters => self.deadline.remaining(),
            _ => self.deadline.remaining_with_grace().min(TIME_TO_RESPOND),
        };
        if time.is_zero() && self.line == Line::Waiters {
            self.arrival = self.number.unwrap_or(u64::MAX);
            self.leave();
            self.line = self.caller.line_for_tries();
            return self.poll(waker);
        } else if time.is_zero() {
            return Poll::Ready(Ok(None));
        } else if self.caller == Caller::Thread {
            return self.park(time);
        } else if time != Duration::MAX {
            self.timer = self.pool.timers.wake_after(time, waker).map_err(self.pool.no_thread())?;
        }
        Poll::Pending
    }

    /// A thread that may barge tries that now and then. The first waiter may be a task that only
    /// this same thread can poll.
    fn park(&mut self, time: Duration) -> Poll<Result<Option<PoolHold>>> {
        let may_barge = self.caller.may_barge(self.mode, self.pool.gate.order);
        let time = time.min(if may_barge { TIME_TO_RESPOND } else { LONGEST_SLEEP });
        let alarm = Deadline::after(time);
        std::thread::park_timeout(time);
        let is_due = may_barge && alarm.overdue().is_some();
        match is_due.then(|| self.pool.gate.first_attempt(self.mode, true, false)).flatten() {
            Some(loan) => {
                self.leave();
                Poll::Ready(Ok(Some(PoolHold::Own(loan))))
            }
            None => Poll::Pending,
        }
    }

    /// Adds an idle member to the gate.
    #[cold]
    fn attach(&mut self) -> Result<Next> {
        let (attacher, gate) = (self.pool.attacher.clone(), Arc::clone(&self.pool.gate));
        let result = Arc::downgrade(self.attached.insert(Arc::new(Mutex::new(Ok(false)))));
        let deadline = self.deadline;
        self.run_or_delegate(move || {
            let is_wanted = || result.strong_count() > 0;
            let attached = attacher.attach_while(deadline.time_to_attach(), &is_wanted);
            let added = attached.map(|new| new.map(|new| gate.add(Lock::new(new))).is_some());
            _ = result.upgrade().map(|result| *locked(&result) = added);
        })
    }

    /// One step of a handle's wait, and its sleep.
    #[cold]
    fn step_at_file(&mut self) -> Result<Next> {
        let lock = &mut self.loan.as_mut().expect("a member").get_mut().lock;
        let sleep = match lock.acquirer.step(&mut lock.member, self.mode, self.deadline) {
            Continue(sleep) => sleep,
            Break(outcome) => return lock.result_of(outcome).map(Next::End),
        };
        if let Some(waiter) = lock.acquirer.waiter().filter(|_| self.line == Line::Waiters) {
            self.pool.gate.update(|state| state.note_queued(waiter));
        }
        self.is_kept_out |= sleep.position > 0
            || !sleep.holders.is_empty()
            || lock.member.hold_word().holder().is_some();
        let table = lock.member.table();
        let word =
            table.mapping.share(table.members.record(lock.member.id().index()).start + FUTEX);
        self.run_or_delegate(move || {
            futex::wait(&word, sleep.futex_value, sleep.time.min(LONGEST_SLEEP))
        })
    }

    /// A thread does work that blocks by itself. A task leaves it to a background thread.
    fn run_or_delegate(&mut self, work: impl FnOnce() + Send + 'static) -> Result<Next> {
        if self.caller == Caller::Thread {
            work();
        } else {
            let background = &self.pool.at_file[usize::from(self.line != Line::Waiters)];
            self.work = Some(background.run(work).map_err(self.pool.no_thread())?);
        }
        Ok(Next::AskAgain)
    }

    /// Makes our loan into a hold. A reader in a crowd exchanges it for the crowd's joint hold.
    fn hold(&mut self, grant: Grant) -> PoolHold {
        let mut loan = self.loan.take().expect("a member");
        loan.get_mut().owner_died = grant.owner_died;
        if self.mode != Mode::Shared && self.number.is_none() {
            return PoolHold::Own(loan);
        }
        let (hold, _request, _unused) = self.pool.gate.update(|state| {
            let request = self.leave_as_winner(state);
            if self.mode != Mode::Shared || state.sharers <= CROWD {
                return (PoolHold::Own(loan), request, None);
            }
            match state.joint.upgrade() {
                Some(joint) if joint.member().table().records_intact() => {
                    (PoolHold::Joint(joint), request, Some(PoolHold::Own(loan)))
                }
                stale => {
                    let joint = Arc::new(loan);
                    state.joint = Arc::downgrade(&joint);
                    (PoolHold::Joint(joint), request, stale.map(PoolHold::Joint))
                }
            }
        });
        hold
    }

    fn leave_as_winner(&mut self, state: &mut GateState) -> Option<Request> {
        if self.line != Line::Waiters {
            state.last_wins[self.line as usize] = Some(Deadline::after(Duration::ZERO));
        }
        state.leave(self.line, self.number.take()?)
    }

    /// Gives up our places in the file's queue and in the line.
    fn leave(&mut self) {
        let Some(number) = self.number.take() else { return };
        let give_back = |mut loan: Loan| {
            let Lock { member, acquirer, .. } = &mut loan.get_mut().lock;
            acquirer.leave_queue(member);
            if self.work.is_some() && member.table().intact() {
                member.queue().interrupt(member.id());
            }
        };
        // The member first, so that the next in line finds it idle.
        self.loan.take().into_iter().for_each(give_back);
        let request = self.pool.gate.update(|state| state.leave(self.line, number));
        request.and_then(|request| request.placed).into_iter().for_each(give_back);
    }
}

impl Drop for Acquisition<'_> {
    fn drop(&mut self) {
        self.leave();
    }
}
