//! One worker: it takes the lock again and again, and checks inside that it is not in bad company.

use std::time::{Duration, Instant};

use anonlock::{Guard, Lock, Result};
use fastrand::Rng;

use super::board::{Board, Tally};
use super::plan::{Kind, Plan};

/// One hold in this many gives up the processor, so that an overlap shows even on one core.
const YIELD_ONE_IN: u32 = 256;
const LONGEST_TIMED_WAIT_MICROSECONDS: u64 = 2000;

pub struct Worker<'a> {
    pub plan: &'a Plan,
    pub board: &'a Board,
    pub tally: &'a Tally,
    pub mark: u64,
    pub random: Rng,
}

impl Worker<'_> {
    pub fn work(&mut self, mut lock: Lock) -> Result<()> {
        let earlier_collisions = self.tally.collisions.get();
        // At least once, or a short run on a busy machine could pass without trying the lock.
        loop {
            self.attempt(&mut lock)?;
            self.tally.collisions.set(earlier_collisions + lock.collisions());
            if self.board.flags.stop.get() != 0 {
                return Ok(());
            }
        }
    }

    fn attempt(&mut self, lock: &mut Lock) -> Result<()> {
        let kind = self.plan.kinds[self.random.usize(..self.plan.kinds.len())];
        let start = Instant::now();
        let guard = if self.plan.no_lock { None } else { self.take(lock, kind)? };
        if guard.is_none() && !self.plan.no_lock {
            self.tally.gave_up.add(1);
            return Ok(());
        }
        self.tally.waits.record(start.elapsed().as_nanos() as u64);
        self.tally.acquisitions.add(1);
        let told = guard.as_ref().is_some_and(Guard::owner_died);
        match kind {
            Kind::Exclusive => self.write(told),
            Kind::Shared => self.read(told),
            // Without the lock, everybody takes the first slot for free.
            Kind::Slot => self.use_slot(guard.as_ref().map_or(Some(0), Guard::slot), told),
        }
        Ok(())
    }

    fn take<'l>(&mut self, lock: &'l mut Lock, kind: Kind) -> Result<Option<Guard<'l>>> {
        let timeout = match self.plan.tries.then(|| self.random.u8(..3)) {
            Some(0) => Some(Duration::ZERO),
            Some(1) => {
                Some(Duration::from_micros(self.random.u64(1..=LONGEST_TIMED_WAIT_MICROSECONDS)))
            }
            _ => None,
        };
        match (kind, timeout) {
            (Kind::Exclusive, None) => lock.lock().map(Some),
            (Kind::Exclusive, Some(timeout)) => lock.try_lock_for(timeout),
            (Kind::Shared, None) => lock.lock_shared().map(Some),
            (Kind::Shared, Some(timeout)) => lock.try_lock_shared_for(timeout),
            (Kind::Slot, None) => lock.lock_slot(self.plan.slots).map(Some),
            (Kind::Slot, Some(timeout)) => lock.try_lock_slot_for(self.plan.slots, timeout),
        }
    }

    fn write(&mut self, told: bool) {
        let room = self.board.room;
        self.tally.recoveries.add(told.into());
        if self.meet_writer(room.writer.swap(self.mark), told) {
            let (due, lost) = self.board.audit(true);
            self.tally.deaths_inside.add(1);
            self.tally.lost_updates.add(lost);
            room.counter.set(due);
        }
        let count = room.counter.get();
        self.linger();
        room.counter.set(count + 1);
        self.tally.additions.add(1);
        // This also exposes whoever came in while we were condemned, but not yet dead.
        self.tally.overlaps.add((room.writer.swap(0) != self.mark).into());
    }

    /// A writer beside us is there at the start, or at the end, or has changed the counter.
    fn read(&mut self, told: bool) {
        let room = self.board.room;
        self.tally.shared.add(1);
        let before = (room.counter.get(), room.writer.get());
        self.meet_writer(before.1, told);
        self.linger();
        self.tally.overlaps.add(((room.counter.get(), room.writer.get()) != before).into());
    }

    /// Distinct numbers below N also prove that at most N have a slot.
    fn use_slot(&mut self, number: Option<usize>, told: bool) {
        let Some(slot) = number.and_then(|number| self.board.slots.get(number)) else {
            return self.tally.bad_slots.add(1);
        };
        let found = slot.swap(self.mark);
        self.tally.bad_slots.add((found != 0 && !self.board.condemned(found)).into());
        self.read(told);
        self.tally.bad_slots.add((slot.swap(0) != self.mark).into());
    }

    /// Judges the writer's mark that we found on entering. Returns whether it died inside.
    fn meet_writer(&self, mark: u64, told: bool) -> bool {
        let died = self.board.condemned(mark);
        self.tally.overlaps.add((mark != 0 && !died).into());
        self.tally.untold_deaths.add((died && !told).into());
        died
    }

    fn linger(&mut self) {
        match self.random.u32(..YIELD_ONE_IN) {
            0 => std::thread::yield_now(),
            draw => (0..draw % 4).for_each(|_| std::hint::spin_loop()),
        }
    }
}
