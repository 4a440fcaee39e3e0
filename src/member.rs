//! One attached handle: a single attempt at the lock, the release, and clearing up after a member.

use std::sync::atomic::Ordering::{Relaxed, Release};

use crate::contender::Contender;
use crate::hold::{Ending, Hold};
use crate::id::Id;
use crate::layout::{EPOCH_COPY, HOLD, USED};
use crate::life::Life;
use crate::queue::{Queue, Waiter};
use crate::seats::{self, Seat};
use crate::status::{Mode, Status};
use crate::table::Table;
use crate::{record, registers, sharers};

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
    /// Whether dying in an exclusive hold counts as `owner_died`.
    pub tracked: bool,
    held: Held,
}

impl Member {
    /// Adopts the record of `id`, whose byte `life` has seized, and keeps it.
    pub fn new(table: Table, life: Life, id: Id, permutation: Box<[u8]>, label: &[u8]) -> Self {
        let contender: Contender = Contender::new(&table, id, permutation.clone());
        let mut member: Self =
            Self { table, life, id, contender, tracked: true, held: Held::Nothing };
        member.clear(id);
        let table: &Table = &member.table;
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

    #[inline(always)]
    pub fn hold(&self) -> Hold {
        Hold(self.table.word(HOLD).load(Relaxed))
    }

    #[inline(always)]
    pub fn set_hold(&self, hold: Hold) {
        self.table.word(HOLD).store(hold.0, Relaxed);
    }

    #[inline(always)]
    pub fn holds(&self) -> bool {
        !matches!(self.held, Held::Nothing)
    }

    /// Takes a seat and runs the algorithm, once. Unless granted, we own nothing afterwards.
    #[inline(always)]
    pub fn attempt(&mut self, mode: Mode) -> Outcome {
        // Checked first so as not to write into what is now somebody else's file.
        if !self.table.intact() {
            return Outcome::Lost;
        }
        let Some(seat) = seats::take(self.table.seats(), self.id) else {
            return Outcome::Busy;
        };
        if !self.contender.enter(&self.table) {
            self.stand_up(seat);
            return Outcome::Busy;
        }
        if mode != Mode::Exclusive || sharers::possible(&self.table) {
            return self.settle_with_sharers(seat, mode);
        }
        self.grant_exclusive(seat)
    }

    #[inline(always)]
    fn grant_exclusive(&mut self, seat: Seat) -> Outcome {
        if !self.table.intact() {
            return Outcome::Lost;
        }
        let hold: Hold = self.hold();
        self.set_hold(hold.granted(self.id, self.tracked));
        self.held = Held::Exclusive(seat);
        Outcome::Granted(Grant { owner_died: hold.owner_died(), slot: None })
    }

    /// We have won the registers, but want only a share, or others may have one.
    #[inline(never)]
    fn settle_with_sharers(&mut self, seat: Seat, mode: Mode) -> Outcome {
        let outcome: Outcome = match sharers::admit(&self.table, mode) {
            _ if !self.table.whole() => Outcome::Lost,
            false => Outcome::Busy,
            true if mode == Mode::Exclusive => {
                sharers::note_none(&self.table);
                return self.grant_exclusive(seat);
            }
            true => {
                let slot: Option<u16> = sharers::join(&self.table, self.id, mode);
                self.held = Held::Share;
                Outcome::Granted(Grant { owner_died: self.hold().owner_died(), slot })
            }
        };
        if self.table.intact() {
            self.contender.withdraw(&self.table, self.id);
            self.stand_up(seat);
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
        let held: Held = std::mem::replace(&mut self.held, Held::Nothing);
        if self.life.inherited() || !self.table.intact() {
            return;
        }
        match held {
            Held::Exclusive(seat) => {
                self.set_hold(self.hold().ended(ending));
                self.contender.withdraw(&self.table, self.id);
                self.stand_up(seat);
            }
            Held::Share => self.end_share(),
            Held::Nothing => {}
        }
    }

    #[inline(never)]
    fn end_share(&self) {
        // Release: pairs with the scan of the statuses by whoever we kept out.
        self.table.status(self.id).store(Status::Idle.word(), Release);
        self.queue().notify();
    }

    #[inline(always)]
    fn stand_up(&self, seat: Seat) {
        seats::give_back(self.table.seats(), seat);
        self.queue().notify();
    }

    /// Gives back all that `id` has, in the order in which it would have. We hold its byte. Each
    /// step may be repeated, so whoever finds us dead half-way starts again.
    pub fn clear(&mut self, id: Id) {
        if self.hold().holder() == Some(id) {
            self.set_hold(self.hold().orphaned());
        }
        self.contender.withdraw(&self.table, id);
        let mut involved: bool = seats::evict(self.table.seats(), id);
        if self.table.has_room_for(id.index() + 1) {
            record::erase(self.table.record(id));
            let word: u64 = self.table.status(id).swap(Status::Free.word(), Release);
            let status: Status = Status::from_word(word);
            involved |= matches!(status, Status::Sharing { .. });
            if let Some(place) = Waiter::of(id, status) {
                self.queue().close_gap(place);
            }
        }
        if involved {
            self.queue().notify();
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
