//! One attempt at the lock. Unless it is granted, the member owns nothing afterwards.

use super::{DEFAULT_RMW, DEFAULT_RW, Grant, Holding, Member, Outcome, sharers};
use crate::algorithm::cold_path;
use crate::contest::seats::{self, Seat};
use crate::format::{Algorithm, FirstPage, HoldWord, Id, Mode, Shape};

impl Member {
    /// The attempt with which an acquisition begins, and which it must not repeat without end.
    /// Anything but `Granted` is left to the slow path.
    ///
    /// `tracked`: the caller gets its guard at once, so there is no need for [`Member::start_tracking`].
    #[inline(always)]
    pub fn first_attempt(&mut self, mode: Mode, tracked: bool) -> Outcome {
        match mode {
            Mode::Shared if self.has_default_shape => {
                self.join_readers_as(DEFAULT_RMW).map_or(Outcome::Busy, Outcome::Granted)
            }
            Mode::Slot(slots) => self.first_attempt_at_slot(slots),
            Mode::Exclusive => self.first_attempt_at_registers(mode, tracked),
            Mode::Shared => self.first_attempt_otherwise(mode, tracked),
        }
    }

    /// Out of line, since it is too long to copy into every caller.
    #[inline(never)]
    fn first_attempt_at_slot(&mut self, slots: u16) -> Outcome {
        self.first_attempt_at_registers(Mode::Slot(slots), false)
    }

    #[inline(always)]
    fn first_attempt_at_registers(&mut self, mode: Mode, tracked: bool) -> Outcome {
        match self.table.layout.shape.algorithm {
            _ if self.has_default_shape => {
                self.first_attempt_as(DEFAULT_RMW, Holding::ByDefaultFirstAttempt, mode, tracked)
            }
            Algorithm::Rmw => {
                self.first_attempt_as(self.table.shape(), Holding::ByFirstAttempt, mode, tracked)
            }
            Algorithm::Rw => self.first_attempt_otherwise(mode, tracked),
        }
    }

    #[cold]
    #[inline(never)]
    fn first_attempt_otherwise(&mut self, mode: Mode, tracked: bool) -> Outcome {
        if mode == Mode::Shared {
            return self.join_readers().map_or(Outcome::Busy, Outcome::Granted);
        }
        self.attempt_and_track(mode, tracked)
    }

    #[inline(always)]
    fn first_attempt_as(
        &mut self,
        shape: Shape,
        holding: Holding,
        mode: Mode,
        tracked: bool,
    ) -> Outcome {
        let page = self.table.first_page_as(shape);
        if !page.same_epoch() {
            cold_path();
            return Outcome::FileLost;
        }
        if !self.contender.first_attempt(page) {
            return self.step_back(None, Outcome::Busy);
        }
        if mode != Mode::Exclusive {
            let outcome =
                sharers::share(&self.table, page, self.table.word(self.status), &[], mode);
            let Outcome::Granted(grant) = outcome else {
                return self.give_up_registers(None, outcome);
            };
            self.holding = Holding::sharer(shape, grant.slot);
            self.contender.undo_first_attempt(page);
            self.queue().notify(page, false);
            return outcome;
        }
        if sharers::may_exist(page) {
            if let Some(outcome) = sharers::refuse_exclusive(&self.table) {
                return self.give_up_registers(None, outcome);
            }
        }
        let outcome = record_win(page, self.id, tracked);
        self.holding = holding;
        outcome
    }

    /// Takes a seat and runs the algorithm's loop. The hold is not yet tracked.
    pub fn attempt(&mut self, mode: Mode) -> Outcome {
        if self.missing_companions > 0 {
            Outcome::Busy
        } else {
            self.attempt_and_track(mode, false)
        }
    }

    fn attempt_and_track(&mut self, mode: Mode, tracked: bool) -> Outcome {
        match self.table.shape() {
            DEFAULT_RMW => self.attempt_as(DEFAULT_RMW, mode, tracked),
            DEFAULT_RW => self.attempt_as(DEFAULT_RW, mode, tracked),
            shape => self.attempt_as(shape, mode, tracked),
        }
    }

    #[inline(always)]
    fn attempt_as(&mut self, shape: Shape, mode: Mode, tracked: bool) -> Outcome {
        let page = self.table.first_page_as(shape);
        if !page.intact() {
            return Outcome::FileLost;
        }
        let Some(seat) = seats::take(page.seats(), self.id) else {
            return Outcome::Busy;
        };
        if !self.contender.enter(&self.table, page) {
            return self.step_back(Some(seat), Outcome::Busy);
        }
        if mode != Mode::Exclusive {
            return self.share_from(seat, mode);
        }
        if sharers::may_exist(page) {
            if let Some(outcome) = sharers::refuse_exclusive(&self.table) {
                return self.give_up_registers(Some(seat), outcome);
            }
        }
        let outcome = record_win(page, self.id, tracked);
        self.holding = Holding::FromSeat(seat);
        outcome
    }

    /// For a winner that wants to share. Out of line, so that not every shape has a copy.
    #[inline(never)]
    fn share_from(&mut self, seat: Seat, mode: Mode) -> Outcome {
        let (table, status) = (&self.table, self.table.word(self.status));
        let outcome = sharers::share(table, table.first_page(), status, &self.companions, mode);
        if let Outcome::Granted(grant) = outcome {
            self.holding = Holding::sharer(table.shape(), grant.slot);
        }
        self.give_up_registers(Some(seat), outcome)
    }

    /// We won the registers, but do not keep them: we have a shared hold now, or sharers keep us out.
    #[cold]
    fn give_up_registers(&mut self, seat: Option<Seat>, outcome: Outcome) -> Outcome {
        if !self.table.intact() {
            return outcome;
        }
        self.contender.withdraw(&self.table, self.table.first_page(), self.id);
        self.step_back(seat, outcome)
    }

    /// We own no register any more. The head may have seen us in one and gone to sleep, so wake it.
    #[cold]
    fn step_back(&self, seat: Option<Seat>, outcome: Outcome) -> Outcome {
        seat.into_iter().for_each(|seat| seats::give_back(self.table.seats(), seat));
        self.queue().notify(self.table.first_page(), false);
        outcome
    }

    /// Becomes a reader beside those that the registers last let in. Not for a member in the queue,
    /// whose status holds its ticket.
    pub fn join_readers(&mut self) -> Option<Grant> {
        self.join_readers_as(self.table.shape())
    }

    #[inline(always)]
    fn join_readers_as(&mut self, shape: Shape) -> Option<Grant> {
        let page = self.table.first_page_as(shape);
        if !sharers::may_exist(page) || !page.same_epoch() {
            cold_path();
            return None;
        }
        if !sharers::join(page, self.table.word(self.status)) {
            cold_path();
            if page.intact() {
                self.clear_shared_status();
                self.step_back(None, Outcome::Busy);
            }
            return None;
        }
        let owner_died = HoldWord::read(page).owner_died();
        self.holding = Holding::sharer(shape, None);
        Some(Grant { owner_died, slot: None })
    }

    /// Whether an attempt is worth making. It only reads, so it disturbs nobody and wakes nobody.
    pub fn looks_free(&self, mode: Mode) -> bool {
        self.owners().all(|owner| owner.is_none())
            && seats::occupants(self.table.seats()).any(|occupant| occupant.is_none())
            && sharers::admit(&self.table, mode)
    }
}

/// For the winner of the registers, which keeps them.
#[inline(always)]
fn record_win(page: FirstPage, winner: Id, tracked: bool) -> Outcome {
    if !page.intact() {
        cold_path();
        return Outcome::FileLost;
    }
    let hold = HoldWord::read(page);
    hold.granted(winner, tracked).write(page);
    Outcome::Granted(Grant { owner_died: hold.owner_died(), slot: None })
}
