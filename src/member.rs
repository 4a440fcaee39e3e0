//! One attached handle: a single attempt at the lock, the release, and clearing up after a member.

use std::hint::cold_path;
use std::sync::atomic::Ordering::{Relaxed, Release};

use crate::contender::Contender;
use crate::hold::{Ending, Hold};
use crate::id::Id;
use crate::layout::{EPOCH_COPY, USED};
use crate::life::Life;
use crate::order::Streak;
use crate::queue::{Queue, Waiter};
use crate::seats::{self, Seat};
use crate::shape::{Algorithm, Shape};
use crate::status::{Mode, Status};
use crate::table::{Front, Table};
use crate::{record, registers, sharers};

/// The default shapes. An attempt and a release are compiled once more for each, with constant
/// positions and no loops.
const RMW: Shape = Shape::usual(Algorithm::Rmw);
const RW: Shape = Shape::usual(Algorithm::Rw);

/// What a new holder is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    /// Whether the last exclusive holder never finished.
    pub owner_died: bool,
    /// Its number, if it asked for a slot.
    pub slot: Option<u16>,
}

/// How an attempt or a wait ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// We hold the lock.
    Granted(Grant),
    /// We do not, and own nothing.
    Busy,
    /// The file was truncated or overwritten. This member is of no more use.
    Lost,
}

enum Held {
    Nothing,
    Exclusive(Seat),
    Share,
}

pub struct Member {
    pub table: Table,
    pub life: Life,
    pub id: Id,
    pub contender: Contender,
    pub streak: Streak,
    /// Whether dying in an exclusive hold counts as `owner_died`.
    pub tracked: bool,
    held: Held,
    /// The slot of our share, if it has one.
    pub slot: Option<u16>,
    /// Whether the lock has the shape [`RMW`].
    usual: bool,
}

impl Member {
    /// Adopts the record of `id`, whose byte `life` has seized, and keeps it.
    pub fn new(table: Table, life: Life, id: Id, permutation: Box<[u8]>, label: &[u8]) -> Self {
        let contender = Contender::new(&table, id, &permutation);
        let usual = table.layout.shape == RMW;
        let mut member = Self {
            table,
            life,
            id,
            contender,
            streak: Streak::default(),
            tracked: true,
            held: Held::Nothing,
            slot: None,
            usual,
        };
        member.clear(id);
        let table = &member.table;
        record::publish(table.record(id), label, &permutation);
        table.record(id)[EPOCH_COPY].store(table.epoch, Relaxed);
        table.status(id).store(Status::Idle.word(), Relaxed);
        table.word(USED).fetch_max(id.index() as u64 + 1, Release);
        member
    }

    #[inline(always)]
    pub fn queue(&self) -> Queue<'_> {
        Queue { table: &self.table, me: self.id }
    }

    pub fn hold(&self) -> Hold {
        Hold::read(self.table.front())
    }

    pub fn set_hold(&self, hold: Hold) {
        hold.write(self.table.front());
    }

    #[inline(always)]
    pub fn holds(&self) -> bool {
        !matches!(self.held, Held::Nothing)
    }

    /// Takes a seat and runs the algorithm, once. Unless granted, we own nothing afterwards.
    #[inline(always)]
    pub fn attempt(&mut self, mode: Mode) -> Outcome {
        if self.usual { self.attempt_as(RMW, mode) } else { self.attempt_otherwise(mode) }
    }

    #[inline(never)]
    fn attempt_otherwise(&mut self, mode: Mode) -> Outcome {
        match self.table.layout.shape {
            RW => self.attempt_as(RW, mode),
            shape => self.attempt_as(shape, mode),
        }
    }

    #[inline(always)]
    fn attempt_as(&mut self, shape: Shape, mode: Mode) -> Outcome {
        let front = self.table.front_as(shape);
        // Checked first so as not to write into what is now somebody else's file.
        if !front.intact() {
            return Outcome::Lost;
        }
        let Some(seat) = seats::take(front.seats(), self.id) else {
            return Outcome::Busy;
        };
        if !self.contender.enter(&self.table, front) {
            self.stand_up(front, seat);
            return Outcome::Busy;
        }
        if (mode != Mode::Exclusive || sharers::possible(front))
            && let Some(outcome) = sharers::settle(&self.table, self.id, mode)
        {
            return self.pass_through(seat, outcome);
        }
        if !front.intact() {
            return Outcome::Lost;
        }
        let hold = Hold::read(front);
        hold.granted(self.id, self.tracked).write(front);
        self.held = Held::Exclusive(seat);
        Outcome::Granted(Grant { owner_died: hold.owner_died(), slot: None })
    }

    /// We won the registers, but do not keep them: we have a share now, or sharers keep us out.
    #[inline(never)]
    fn pass_through(&mut self, seat: Seat, outcome: Outcome) -> Outcome {
        let front = self.table.front();
        if let Outcome::Granted(grant) = outcome {
            (self.held, self.slot) = (Held::Share, grant.slot);
        }
        if front.intact() {
            self.contender.withdraw(&self.table, front, self.id);
            self.stand_up(front, seat);
        }
        outcome
    }

    /// Whether an attempt is worth making. It only reads, so it disturbs nobody and wakes nobody.
    pub fn looks_free(&self, mode: Mode) -> bool {
        self.owners().all(|owner| owner.is_none())
            && seats::occupants(self.table.seats()).any(|occupant| occupant.is_none())
            && sharers::admit(&self.table, mode)
    }

    pub fn owners(&self) -> impl Iterator<Item = Option<Id>> {
        let registers = self.table.registers().iter();
        registers.map(|register| registers::owner(self.table.layout.shape.algorithm, register))
    }

    /// Ends our hold, if we have one. A forked child's copy has none to end.
    #[inline(always)]
    pub fn release(&mut self, ending: Ending) {
        if self.usual { self.release_as(RMW, ending) } else { self.release_otherwise(ending) }
    }

    #[inline(never)]
    fn release_otherwise(&mut self, ending: Ending) {
        match self.table.layout.shape {
            RW => self.release_as(RW, ending),
            shape => self.release_as(shape, ending),
        }
    }

    #[inline(always)]
    fn release_as(&mut self, shape: Shape, ending: Ending) {
        let front = self.table.front_as(shape);
        let held = std::mem::replace(&mut self.held, Held::Nothing);
        if self.life.inherited() || !front.intact() {
            return cold_path();
        }
        if let Held::Exclusive(seat) = held {
            Hold::read(front).ended(ending).write(front);
            self.contender.withdraw(&self.table, front, self.id);
            self.stand_up(front, seat);
        } else {
            self.end_share(held);
        }
    }

    #[cold]
    fn end_share(&mut self, held: Held) {
        self.slot = None;
        if let Held::Share = held {
            // Release: pairs with the scan of the statuses by whoever we kept out.
            self.table.status(self.id).store(Status::Idle.word(), Release);
            self.queue().notify(self.table.front());
        }
    }

    #[inline(always)]
    fn stand_up(&self, front: Front, seat: Seat) {
        seats::give_back(front.seats(), seat);
        self.queue().notify(front);
    }

    /// Gives back all that `id` has, in the order in which it would have. We hold its byte. Each
    /// step may be repeated, so whoever finds us dead half-way starts again.
    pub fn clear(&mut self, id: Id) {
        if self.hold().holder() == Some(id) {
            self.set_hold(self.hold().orphaned());
        }
        self.contender.withdraw(&self.table, self.table.front(), id);
        let mut involved = seats::evict(self.table.seats(), id);
        if self.table.has_room_for(id.index() + 1) {
            record::erase(self.table.record(id));
            let word = self.table.status(id).swap(Status::Free.word(), Release);
            let status = Status::from_word(word);
            involved |= matches!(status, Status::Sharing { .. });
            if let Some(place) = Waiter::of(id, status) {
                self.queue().close_gap(place);
            }
        }
        if involved {
            self.queue().notify(self.table.front());
        }
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        if !self.life.inherited() && self.table.intact() {
            self.clear(self.id);
        }
    }
}
