//! Ending a hold.

use std::sync::atomic::Ordering::Release;

use super::{DEFAULT_RMW, DEFAULT_RW, Holding, Member};
use crate::contest::seats;
use crate::format::{Ending, HoldWord, Shape, Status};
use crate::queue::Queue;

impl Member {
    /// Ends our hold, if we have one. A forked child's copy has none to end.
    #[inline(always)]
    pub fn release(&mut self, ending: Ending) {
        match self.holding {
            Holding::ByDefaultFirstAttempt => self.release_quickly(DEFAULT_RMW, Some(ending)),
            Holding::DefaultShapeSharer(_) => self.release_quickly(DEFAULT_RMW, None),
            Holding::ByFirstAttempt => self.release_quickly(self.table.shape(), Some(ending)),
            _ => self.release_slowly(ending),
        }
    }

    /// Undoes a first attempt. Only an exclusive hold has an `ending`.
    #[inline(always)]
    fn release_quickly(&mut self, shape: Shape, ending: Option<Ending>) {
        let page = self.table.first_page_as(shape);
        if !self.attached() || !page.same_epoch() {
            return self.release_slowly(Ending::Untouched);
        }
        self.holding = Holding::Nothing;
        match ending {
            Some(ending) => {
                HoldWord::read(page).ended(ending).write(page);
                self.contender.undo_first_attempt(page);
            }
            None => self.clear_shared_status(),
        }
        let changed = ending.is_some_and(|ending| ending != Ending::Untouched);
        if Queue::has_wake_request(page, changed) || !page.same_epoch() {
            self.finish_release(changed);
        }
    }

    /// The same for any hold of any shape.
    #[cold]
    #[inline(never)]
    pub fn release_slowly(&mut self, ending: Ending) {
        let changed = match self.table.shape() {
            DEFAULT_RW => self.release_as(DEFAULT_RW, ending),
            shape => self.release_as(shape, ending),
        };
        if let Some(changed) = changed {
            self.finish_release(changed);
        } else if !self.table.intact() {
            self.detach();
        }
    }

    /// If there was a hold to end: whether it may have changed the data.
    #[inline(always)]
    fn release_as(&mut self, shape: Shape, ending: Ending) -> Option<bool> {
        let page = self.table.first_page_as(shape);
        let seat = match std::mem::replace(&mut self.holding, Holding::Nothing) {
            _ if !self.attached() || !page.intact() => return None,
            Holding::Nothing => return None,
            Holding::DefaultShapeSharer(_) | Holding::Sharer(_) => {
                self.clear_shared_status();
                return Some(false);
            }
            Holding::ByDefaultFirstAttempt | Holding::ByFirstAttempt => None,
            Holding::FromSeat(seat) => Some(seat),
        };
        HoldWord::read(page).ended(ending).write(page);
        self.contender.withdraw(&self.table, page, self.id);
        seat.into_iter().for_each(|seat| seats::give_back(page.seats(), seat));
        Some(ending != Ending::Untouched)
    }

    #[cold]
    fn finish_release(&mut self, changed: bool) {
        self.queue().notify(self.table.first_page(), changed);
        // On a full disk our stores may have faulted, and gone where nobody else sees them.
        if !self.table.intact() {
            self.detach();
        }
    }

    #[inline(always)]
    pub(super) fn clear_shared_status(&self) {
        // Release: pairs with the scan of the statuses by whoever we kept out.
        self.table.word(self.status).store(Status::Idle.word(), Release);
    }
}
