//! A lock in loom's memory, and the processes that use it.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use loom::cell::UnsafeCell;

use crate::file::liveness::Liveness;
use crate::format::layout::{Data, FUTEX, HOLD, Layout, MAGIC, QUEUE, SHARED, USED, WAKE_REQUESTS};
use crate::format::{Algorithm, Ending, Id, Mode, Shape, Table};
use crate::member::{Grant, Member, Outcome};
use crate::queue::Order;
use crate::sys::{self, Mapping, Word, scheduler};
use crate::wait::{Acquirer, Deadline};

const EPOCH: u64 = 1;

/// For tests of the queue, which more registers would only slow down.
pub const TINY: Shape = Shape { registers: 1, ..RMW };
/// The default, which has a fast path of its own.
pub const RMW: Shape = Shape::default_for(Algorithm::Rmw);
pub const RW: Shape = Shape { algorithm: Algorithm::Rw, ..RMW };
/// It takes the fast path that all other sizes share.
pub const LARGER: Shape = Shape { contenders: 4, registers: 5, ..RMW };

/// Runs `scenario` in every execution with at most that many preemptions. Loom's own variable
/// `LOOM_MAX_PREEMPTIONS` replaces the number.
pub fn explore<const N: usize>(
    shape: Shape,
    preemptions: usize,
    scenario: impl Fn([Process; N]) + Send + Sync + 'static,
) {
    thread_local!(static EXECUTIONS: Cell<u64> = const { Cell::new(0) });
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(preemptions);
    model.max_branches = 10_000;
    model.check(move || {
        EXECUTIONS.set(EXECUTIONS.get() + 1);
        sys::after_each_write(|| ());
        scheduler::run(|| scenario(attach(shape)));
    });
    println!("{shape}: {} executions", EXECUTIONS.take());
}

/// The majorities that the first two members try first share only one register.
fn permutation(member: usize, m: usize) -> Box<[u8]> {
    let mut order: Box<[u8]> = (0..m as u8).collect();
    match member {
        0 => {}
        1 => order.reverse(),
        _ => order.swap(0, m / 2),
    }
    order
}

fn attach<const N: usize>(shape: Shape) -> [Process; N] {
    let layout = Layout { shape, data: Data::NONE };
    let memory = memory(layout, N);
    let table = || Table::new(Mapping(memory.clone()), layout, EPOCH, 8 * memory.len() as u64);
    let liveness = Liveness::all_alive(N);
    let data: Rc<UnsafeCell<()>> = Rc::default();
    std::array::from_fn(|index| {
        let (id, permutation) = (Id::from_index(index), permutation(index, shape.registers));
        let member = Member::new(table(), liveness.clone(), id, permutation, b"");
        Process { member, data: data.clone() }
    })
}

/// Loom sees every word but those that are constant, private to one member, or only for show.
fn memory(layout: Layout, members: usize) -> Rc<[Word]> {
    let mut words: Vec<Word> =
        (0..layout.file_bytes(members) / 8).map(|_| Word::default()).collect();
    words[0].store(u64::from_ne_bytes(MAGIC), Relaxed);
    words[layout.epoch()].store(EPOCH, Relaxed);
    let own = (0..members).flat_map(|index| {
        [layout.members().status(index), layout.members().record(index).start + FUTEX]
    });
    let common = [HOLD, SHARED, QUEUE, WAKE_REQUESTS, USED].into_iter();
    for index in common.chain(layout.seats()).chain(layout.registers()).chain(own) {
        words[index] = Word::modelled(0, members);
    }
    words.into()
}

pub struct Process {
    member: Member,
    /// What the lock protects. Loom fails if a write to it is not ordered with every other access.
    data: Rc<UnsafeCell<()>>,
}

impl Process {
    /// Runs on a thread of its own. Loom ends an execution when every thread has finished.
    pub fn spawn<T>(mut self, work: impl FnOnce(&mut Self) -> T + 'static) {
        scheduler::spawn(move || drop(work(&mut self)));
    }

    /// Takes a lock that nobody else wants yet.
    pub fn take(&mut self, mode: Mode) {
        assert!(
            self.first_attempt(mode, true) != Outcome::Busy || self.attempt(mode) != Outcome::Busy
        );
        self.start_tracking();
    }

    /// Leaves the lock free, and open to readers.
    pub fn read_once(&mut self) {
        self.take(Mode::Shared);
        self.finish(Mode::Shared);
    }

    /// Makes a first attempt, and uses the lock if that succeeds.
    pub fn visit_once(&mut self, mode: Mode) {
        if self.first_attempt(mode, true) != Outcome::Busy {
            self.finish(mode);
        }
    }

    /// Makes one attempt from a seat, and uses the lock if that succeeds.
    pub fn visit(&mut self, mode: Mode) {
        if self.attempt(mode) != Outcome::Busy {
            self.finish(mode);
        }
    }

    /// Waits as `Lock` does.
    pub fn wait_for(&mut self, mode: Mode, order: Order) -> Grant {
        let mut acquirer = Acquirer::new(order);
        let outcome = match acquirer.first_attempt(self, mode, true) {
            Outcome::Busy => acquirer.wait(self, mode, Deadline::after(Duration::MAX)),
            outcome => outcome,
        };
        let Outcome::Granted(grant) = outcome else { panic!("a wait ended with {outcome:?}") };
        self.start_tracking();
        grant
    }

    pub fn take_turn(&mut self, mode: Mode, order: Order) -> Grant {
        let grant = self.wait_for(mode, order);
        self.finish(mode);
        grant
    }

    /// A job makes no first attempt.
    pub fn take_turn_as_job(&mut self, mode: Mode) {
        let outcome = Acquirer::new(Order::Fifo).wait(self, mode, Deadline::after(Duration::MAX));
        assert_ne!(outcome, Outcome::Busy);
        self.finish(mode);
    }

    /// Waits as a pool's sharer does, whose member was put in the queue for it.
    pub fn take_turn_from_place(&mut self, mode: Mode, ticket: u64) {
        let mut acquirer = Acquirer::new(Order::Fifo);
        acquirer.join_queue(self, mode, ticket);
        assert_ne!(acquirer.wait(self, mode, Deadline::after(Duration::MAX)), Outcome::Busy);
        self.finish(mode);
    }

    /// The critical section, and the release. With one slot, its holder may write.
    pub fn finish(&mut self, mode: Mode) {
        match mode {
            Mode::Exclusive | Mode::Slot(1) => self.data.with_mut(|_| ()),
            Mode::Shared | Mode::Slot(_) => self.data.with(|_| ()),
        }
        self.release(Ending::Finished);
    }

    /// Dies, perhaps in the critical section, and so leaves its byte to whoever seizes it.
    pub fn die(&mut self) {
        self.data.with_mut(|_| ());
        self.liveness().let_go(self.id());
    }
}

impl Drop for Process {
    /// A member that detaches might wake a waiter that was forgotten, so none does.
    fn drop(&mut self) {
        self.liveness().leave();
    }
}

impl Deref for Process {
    type Target = Member;

    fn deref(&self) -> &Member {
        &self.member
    }
}

impl DerefMut for Process {
    fn deref_mut(&mut self) -> &mut Member {
        &mut self.member
    }
}
