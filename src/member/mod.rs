//! One attached handle: a single attempt at the lock, the release, sharing, and the adoption of the
//! dead. Nothing here waits.

mod outcome;
pub mod recovery;
pub mod sharers;

use std::sync::atomic::Ordering::{Relaxed, Release};

use crate::contest::seats::{self, Seat};
use crate::contest::{Contender, registers};
use crate::file::life::Life;
use crate::format::layout::{EPOCH_COPY, USED};
use crate::format::{Algorithm, Ending, Front, Hold, Id, Mode, Shape, Status, Table, record};
use crate::queue::{Queue, Streak, Waiter};

pub use outcome::{Grant, Outcome};

/// The default shapes. An attempt and a release are compiled once more for each, with constant
/// positions and no loops.
const RMW: Shape = Shape::usual(Algorithm::Rmw);
const RW: Shape = Shape::usual(Algorithm::Rw);

enum Held {
    Nothing,
    Exclusive(Seat),
    Share,
}

pub struct Member {
    table: Table,
    life: Life,
    id: Id,
    contender: Contender,
    streak: Streak,
    /// Whether dying in an exclusive hold counts as `owner_died`.
    tracked: bool,
    held: Held,
    /// The slot of our share, if it has one.
    slot: Option<u16>,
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

    pub fn id(&self) -> Id {
        self.id
    }

    #[inline(always)]
    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn life(&self) -> &Life {
        &self.life
    }

    /// False once we have left, and in a forked child's copy, which may change nothing.
    #[inline(always)]
    pub fn attached(&self) -> bool {
        self.life.lasts()
    }

    /// For a member whose file is no longer intact. Others adopt whatever it leaves there.
    #[cold]
    pub fn leave(&mut self) {
        self.life.leave();
    }

    pub fn slot(&self) -> Option<u16> {
        self.slot
    }

    pub fn collisions(&self) -> u64 {
        self.contender.collisions
    }

    pub fn streak(&mut self) -> &mut Streak {
        &mut self.streak
    }

    /// From now on, to die holding the lock counts only after [`Member::begin`].
    pub fn untrack(&mut self) {
        self.tracked = false;
    }

    /// From now on, to die in this exclusive hold is to leave work unfinished.
    pub fn begin(&self) {
        if self.table.intact() && self.hold().holder() == Some(self.id) {
            self.set_hold(self.hold().granted(self.id, true));
        }
    }

    #[inline(always)]
    pub fn queue(&self) -> Queue<'_> {
        Queue { table: &self.table, me: self.id }
    }

    pub fn hold(&self) -> Hold {
        Hold::read(self.table.front())
    }

    fn set_hold(&self, hold: Hold) {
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
        if !self.attached() || !front.intact() {
            return self.leave();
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
        if self.attached() && self.table.intact() {
            self.clear(self.id);
        }
    }
}
