//! What this process holds and waits for on one lock file, through any number of objects.
//!
//! The table gives reentrancy, and shows when a wait could never end. It excludes nobody: every
//! hold comes from the pool.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::task::Waker;
use std::time::Duration;

use anonlock::{Lock, PoolGuard};

use crate::owner::{Owner, Thread};

pub type LockResult = anonlock::Result<Option<PoolGuard<Lock>>>;
pub type LockFuture = Pin<Box<dyn Future<Output = LockResult> + Send>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Exclusive,
    Shared,
    Slot(u16),
}

/// How the lock was asked for, and so what may release it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// `acquire()`. If it is for a slot, any thread may release it.
    Call,
    With,
    /// Only its own exit ends it.
    AsyncWith,
}

/// One `acquire()` or block: who asks for what.
#[derive(Clone, Copy)]
pub struct Claim {
    /// From [`HoldTable::new_number`].
    pub number: u64,
    /// The number of the `OpenLock` that it is made through.
    pub lock: u64,
    pub owner: Owner,
    pub mode: Mode,
    pub form: Form,
}

impl Claim {
    pub fn is_slot(&self) -> bool {
        matches!(self.mode, Mode::Slot(_))
    }

    /// Whether `release()` and `abandon()` may end it.
    pub fn is_plain(&self) -> bool {
        self.form != Form::AsyncWith
    }
}

/// What a new holder is told.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Grant {
    pub owner_died: bool,
    pub slot: Option<u16>,
}

/// A claim that was granted. Nested levels share a hold, which ends with the last of them.
pub struct Level {
    pub claim: Claim,
    /// The number of the claim that began the hold.
    hold: u64,
    owner_died: bool,
    /// The hold's oldest level has it.
    pub guard: Option<PoolGuard<Lock>>,
}

impl Level {
    /// Whether it is a slot under an exclusive hold, which now lasts only for its sake.
    fn is_exclusive_slot(&self) -> bool {
        self.claim.is_slot() && self.guard.as_ref().is_some_and(|it| it.slot().is_none())
    }
}

/// A waiter's thread and greenlet, and the number of its claim.
pub type WaitKey = (Thread, u64, u64);

/// The levels that a forked child inherits match none of its owners, and release nothing.
#[derive(Default)]
pub struct HoldTable {
    /// The oldest first.
    pub levels: Vec<Level>,
    /// The futures of the waits that sleep. They are kept here so that another wait can drop them.
    pub pending: BTreeMap<WaitKey, (LockFuture, Waker)>,
    last_number: u64,
}

impl HoldTable {
    #[inline(always)]
    pub fn new_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    #[inline(always)]
    pub fn begin(&mut self, claim: Claim, guard: PoolGuard<Lock>) -> Grant {
        let owner_died = guard.owner_died();
        let slot = if claim.is_slot() { guard.slot().map(|slot| slot as u16) } else { None };
        self.levels.push(Level { claim, hold: claim.number, owner_died, guard: Some(guard) });
        Grant { owner_died, slot }
    }

    /// Adds a level to a hold of `owner` that covers the claim: an exclusive one, or for a reader any.
    pub fn nest(&mut self, claim: Claim, owner: Owner) -> Option<Grant> {
        let covers = |it: &Level| claim.mode == Mode::Shared || it.claim.mode == Mode::Exclusive;
        let (_, &Level { hold, owner_died, .. }) =
            self.levels_of(claim.lock, owner).rfind(|(_, it)| covers(it))?;
        self.levels.push(Level { claim: Claim { owner, ..claim }, hold, owner_died, guard: None });
        Some(Grant { owner_died, slot: claim.is_slot().then_some(0) })
    }

    /// An owner's levels through one object, with their indexes.
    pub fn levels_of(
        &self,
        lock: u64,
        owner: Owner,
    ) -> impl DoubleEndedIterator<Item = (usize, &Level)> {
        let levels = self.levels.iter().enumerate();
        levels.filter(move |(_, it)| it.claim.lock == lock && it.claim.owner.is(&owner))
    }

    #[inline(always)]
    pub fn find(&self, number: u64) -> Option<usize> {
        self.levels.iter().rposition(|it| it.claim.number == number)
    }

    /// Says why, if a wait could be for a hold whose owner cannot run until that wait has ended.
    /// A wait with a `timeout` ends by itself, unless it is a block's for a slot.
    ///
    /// A reader counts even for another reader, since a writer may be queued between the two.
    pub fn deadlock(
        &self,
        waiter: &Claim,
        timeout: Duration,
        cooperative: bool,
    ) -> Option<&'static str> {
        let is_endless = timeout == Duration::MAX;
        let blocked = || self.blocked_by(waiter, cooperative);
        let is_alone = blocked().any(|it| it.claim.mode == Mode::Exclusive);
        let is_kept_out = match waiter.mode {
            Mode::Slot(slots) if !is_alone => {
                blocked().filter(|it| it.guard.is_some()).count() >= slots.into()
                    || blocked().any(Level::is_exclusive_slot)
            }
            _ => blocked().next().is_some(),
        };
        if !is_kept_out {
            return None;
        }
        if let Some(other) = blocked().find(|it| !it.claim.owner.is(&waiter.owner)) {
            return is_endless.then_some(match other.claim.owner.task {
                Some(_) => "a task of this thread holds the lock; use `async with` to wait for it",
                None => {
                    "another greenlet of this thread holds the lock, and this wait would block it"
                }
            });
        }
        if is_alone || !waiter.is_slot() {
            return is_endless.then_some("the caller already holds the lock through another object, and would wait for itself; use one object for both");
        }
        let is_refused = is_endless || waiter.form != Form::Call && !timeout.is_zero();
        is_refused
            .then_some("the caller's outer blocks have all the slots, so it would wait for itself")
    }

    /// The levels that cannot end during a wait. One for a slot counts on other threads' `release()`.
    pub fn blocked_by(&self, waiter: &Claim, cooperative: bool) -> impl Iterator<Item = &Level> {
        self.levels.iter().filter(move |Level { claim, .. }| {
            waiter.owner.blocks(&claim.owner, cooperative)
                && !(waiter.is_slot() && claim.is_slot() && claim.form == Form::Call)
        })
    }

    /// Takes out of the queue the waits that `waiter` is about to block: those of its event loop,
    /// or one that a signal interrupted. They could not use their turns, so they queue again later.
    pub fn withdraw_waits_behind(&mut self, waiter: &Owner, cooperative: bool) {
        let (first, last) =
            if cooperative { (waiter.greenlet, waiter.greenlet) } else { (0, u64::MAX) };
        let keys = (waiter.thread, first, 0)..=(waiter.thread, last, u64::MAX);
        while let Some(key) = self.pending.range(keys.clone()).next().map(|(key, _)| *key) {
            if let Some((_, waker)) = self.pending.remove(&key) {
                waker.wake();
            }
        }
    }

    /// Ends a level. If it is its hold's last, that ends `finished` or not. With `None`,
    /// `owner_died` stays as it was.
    #[inline(always)]
    pub fn end(&mut self, index: usize, finished: Option<bool>) {
        let Level { hold, owner_died, guard: Some(guard), .. } = self.levels.remove(index) else {
            return;
        };
        match self.levels[index..].iter_mut().find(|it| it.hold == hold) {
            Some(heir) => heir.guard = Some(guard),
            None if finished.unwrap_or(!owner_died) => drop(guard),
            None => PoolGuard::abandon(guard),
        }
    }

    /// Ends the levels whose claims are `chosen`.
    pub fn end_all(&mut self, chosen: impl Fn(&Claim) -> bool, finished: Option<bool>) {
        while let Some(index) = self.levels.iter().rposition(|it| chosen(&it.claim)) {
            self.end(index, finished);
        }
    }

    /// Ends `owner`'s latest `acquire()` in that mode. Failing that, for a slot it ends another
    /// thread's oldest, and otherwise any plain level of `owner`. Returns false if there is none.
    pub fn release(&mut self, lock: u64, owner: Owner, mode: Mode) -> bool {
        let fit = |it: &Claim| (it.mode == mode, it.form == Form::Call);
        let own = self.levels_of(lock, owner).filter(|(_, it)| it.claim.is_plain());
        let best = own.map(|(index, it)| (fit(&it.claim), index)).max();
        let is_anothers = |Level { claim, .. }: &Level| {
            let is_inherited = claim.owner.thread.fork_count != owner.thread.fork_count;
            claim.lock == lock && fit(claim) == (true, true) && !is_inherited
        };
        let index = match (best, mode) {
            (Some(((true, true), index)), _) => Some(index),
            (_, Mode::Slot(_)) => self.levels.iter().position(is_anothers),
            _ => best.map(|(_, index)| index),
        };
        index.inspect(|&index| self.end(index, Some(true))).is_some()
    }

    /// The exit of a block. If its level was released inside it, a later `acquire()` has replaced that.
    #[inline(always)]
    pub fn exit(&mut self, block: &Claim, finished: bool) {
        let replacement = || {
            let is_alike = |it: &Claim| (it.mode, it.form) == (block.mode, Form::Call);
            Some(self.levels_of(block.lock, block.owner).rfind(|(_, it)| is_alike(&it.claim))?.0)
        };
        if let Some(index) = self.find(block.number).or_else(replacement) {
            self.end(index, Some(finished));
        }
    }
}
