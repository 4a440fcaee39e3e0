//! One worker: it takes the lock again and again, and checks that no conflicting holder is inside.

use std::time::{Duration, Instant};

use anonlock::cli::Mode;
use anonlock::{Guard, Lock, Result};
use fastrand::Rng;

use super::plan::Plan;
use super::shared::{SharedMemory, WorkerStats};

/// One hold in this many gives up the processor, so that an overlap shows even on one core.
const YIELD_ONE_IN: u32 = 256;
const LONGEST_TIMED_WAIT_MICROSECONDS: u64 = 2000;

pub struct Worker<'a> {
    pub plan: &'a Plan,
    pub memory: &'a SharedMemory,
    pub stats: &'a WorkerStats,
    pub mark: u64,
    pub random: Rng,
}

impl Worker<'_> {
    pub fn work(&mut self, mut lock: Lock) -> Result<()> {
        let earlier_collisions = self.stats.collisions.get();
        // At least once, or a short run on a busy machine could pass without trying the lock.
        loop {
            self.attempt(&mut lock)?;
            self.stats.collisions.set(earlier_collisions + lock.collisions());
            if self.memory.flags.stop.get() != 0 {
                return Ok(());
            }
        }
    }

    fn attempt(&mut self, lock: &mut Lock) -> Result<()> {
        let kind = self.plan.kinds[self.random.usize(..self.plan.kinds.len())];
        let start = Instant::now();
        let guard = if self.plan.no_lock { None } else { self.take(lock, kind)? };
        if guard.is_none() && !self.plan.no_lock {
            self.stats.gave_up.add(1);
            return Ok(());
        }
        self.stats.waits.record(start.elapsed().as_nanos() as u64);
        self.stats.acquisitions.add(1);
        let owner_died = guard.as_ref().is_some_and(Guard::owner_died);
        match kind {
            Mode::Exclusive => self.write(owner_died),
            Mode::Shared => self.read(owner_died),
            // Without the lock, everybody takes the first slot for free.
            Mode::Slot(_) => self.use_slot(guard.as_ref().map_or(Some(0), Guard::slot), owner_died),
        }
        Ok(())
    }

    fn take<'l>(&mut self, lock: &'l mut Lock, kind: Mode) -> Result<Option<Guard<'l>>> {
        let timeout = match self.plan.tries.then(|| self.random.u8(..3)) {
            Some(0) => Some(Duration::ZERO),
            Some(1) => {
                Some(Duration::from_micros(self.random.u64(1..=LONGEST_TIMED_WAIT_MICROSECONDS)))
            }
            _ => None,
        };
        match (kind, timeout) {
            (Mode::Exclusive, None) => lock.lock().map(Some),
            (Mode::Exclusive, Some(timeout)) => lock.try_lock_for(timeout),
            (Mode::Shared, None) => lock.lock_shared().map(Some),
            (Mode::Shared, Some(timeout)) => lock.try_lock_shared_for(timeout),
            (Mode::Slot(_), None) => lock.lock_slot(self.plan.slots).map(Some),
            (Mode::Slot(_), Some(timeout)) => lock.try_lock_slot_for(self.plan.slots, timeout),
        }
    }

    fn write(&mut self, owner_died: bool) {
        let protected = self.memory.protected;
        self.stats.recoveries.add(owner_died.into());
        if self.check_writer(protected.writer.swap(self.mark), owner_died) {
            let (due, lost) = self.memory.check_counter(true);
            self.stats.deaths_inside.add(1);
            self.stats.lost_updates.add(lost);
            protected.counter.set(due);
        }
        let count = protected.counter.get();
        self.pause();
        protected.counter.set(count + 1);
        self.stats.additions.add(1);
        // This also exposes whoever came in after our mark was retired, but before we died.
        self.stats.overlaps.add((protected.writer.swap(0) != self.mark).into());
    }

    /// A writer beside us is there at the start, or at the end, or has changed the counter.
    fn read(&mut self, owner_died: bool) {
        let protected = self.memory.protected;
        self.stats.shared.add(1);
        let before = (protected.counter.get(), protected.writer.get());
        self.check_writer(before.1, owner_died);
        self.pause();
        self.stats
            .overlaps
            .add(((protected.counter.get(), protected.writer.get()) != before).into());
    }

    /// Distinct numbers below N also prove that at most N have a slot.
    fn use_slot(&mut self, number: Option<usize>, owner_died: bool) {
        let Some(slot) = number.and_then(|number| self.memory.slots.get(number)) else {
            return self.stats.bad_slots.add(1);
        };
        let found = slot.swap(self.mark);
        self.stats.bad_slots.add((found != 0 && !self.memory.is_retired(found)).into());
        self.read(owner_died);
        self.stats.bad_slots.add((slot.swap(0) != self.mark).into());
    }

    /// Checks the writer's mark that we found on entering. Returns whether it died inside.
    fn check_writer(&self, mark: u64, owner_died: bool) -> bool {
        let died = self.memory.is_retired(mark);
        self.stats.overlaps.add((mark != 0 && !died).into());
        self.stats.untold_deaths.add((died && !owner_died).into());
        died
    }

    fn pause(&mut self) {
        match self.random.u32(..YIELD_ONE_IN) {
            0 => std::thread::yield_now(),
            draw => (0..draw % 4).for_each(|_| std::hint::spin_loop()),
        }
    }
}
