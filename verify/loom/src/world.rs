//! A lock in loom's memory, and the processes that use it.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use loom::cell::UnsafeCell;

use crate::file::life::Life;
use crate::format::layout::{BELL, Data, HOLD, LINE, Layout, MAGIC, SHARED, USED, WANTED};
use crate::format::{Algorithm, Ending, Id, Mode, Shape, Table};
use crate::member::{Grant, Member, Outcome};
use crate::queue::Order;
use crate::sys::{self, Mapping, Word, clock};

const EPOCH: u64 = 1;
pub const CONTENDERS: usize = 2;
/// Each member's first two registers, a majority, overlap another's in only one.
const PERMUTATIONS: [[u8; 3]; 3] = [[0, 1, 2], [2, 1, 0], [1, 0, 2]];

/// Runs `scenario` in every execution with at most that many preemptions. Loom's own variable
/// `LOOM_MAX_PREEMPTIONS` replaces the number.
pub fn explore<const N: usize>(
    algorithm: Algorithm,
    preemptions: usize,
    scenario: fn([Process; N]),
) {
    thread_local!(static EXECUTIONS: Cell<u64> = const { Cell::new(0) });
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(preemptions);
    model.max_branches = 10_000;
    model.check(move || {
        EXECUTIONS.set(EXECUTIONS.get() + 1);
        clock::reset();
        sys::after_each_write(|| ());
        scenario(attach(algorithm));
    });
    println!("{algorithm}: {} executions", EXECUTIONS.take());
}

fn attach<const N: usize>(algorithm: Algorithm) -> [Process; N] {
    let shape = Shape::new(algorithm, CONTENDERS, Some(3)).unwrap();
    let layout = Layout { shape, data: Data::NONE };
    let memory = memory(layout, N);
    let table = || Table::new(Mapping(memory.clone()), layout, EPOCH, 8 * memory.len() as u64);
    let life = Life::all_alive(N);
    let data: Rc<UnsafeCell<()>> = Rc::default();
    std::array::from_fn(|index| {
        let (id, permutation) = (Id::from_index(index), PERMUTATIONS[index]);
        let member = Member::new(table(), life.clone(), id, permutation.into(), b"");
        Process { member, data: data.clone() }
    })
}

/// Loom sees every word but those that are constant, private to one member, or only for show.
fn memory(layout: Layout, members: usize) -> Rc<[Word]> {
    let mut words: Vec<Word> =
        (0..layout.file_bytes(members) / 8).map(|_| Word::default()).collect();
    words[0].store(u64::from_ne_bytes(MAGIC), Relaxed);
    words[layout.epoch()].store(EPOCH, Relaxed);
    let own =
        (0..members).flat_map(|index| [layout.status(index), layout.record(index).start + BELL]);
    let common = [HOLD, SHARED, LINE, WANTED, USED].into_iter();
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
        loom::thread::spawn(move || drop(work(&mut self)));
    }

    /// Takes a lock that nobody else wants yet.
    pub fn take(&mut self, mode: Mode) {
        assert!(matches!(self.attempt(mode), Outcome::Granted(_)));
    }

    /// Makes one attempt, and uses the lock if that succeeds.
    pub fn visit(&mut self, mode: Mode) {
        if self.attempt(mode) != Outcome::Busy {
            self.finish(mode);
        }
    }

    /// Waits as `Lock` does, and then uses the lock.
    pub fn take_turn(&mut self, mode: Mode, order: Order) -> Grant {
        let outcome = match self.arrive(mode, order) {
            Outcome::Busy => self.wait(mode, order, &mut |_| Duration::MAX),
            outcome => outcome,
        };
        let Outcome::Granted(grant) = outcome else { panic!("a wait ended with {outcome:?}") };
        self.finish(mode);
        grant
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
        self.life().let_go(self.id());
    }
}

impl Drop for Process {
    /// A member that detaches might wake a waiter that was forgotten, so none does.
    fn drop(&mut self) {
        self.life().leave();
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
