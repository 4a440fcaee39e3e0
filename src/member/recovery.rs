//! Finding the dead among those who are in our way, and adopting them.

use super::Member;
use super::sharers;
use crate::contest::seats;
use crate::file::life::Vital;
use crate::format::{Id, Mode};

/// What keeps a member out.
#[derive(Debug)]
pub enum Obstacle {
    /// Live holders: as many as it takes.
    Holders(Vec<Id>),
    /// At most somebody who is passing through: a competitor, an adopter, a sharer on its way in.
    Passing,
    /// A dead member, which is now gone.
    Removed,
}

impl Member {
    /// Adopts `id` if it is dead, and says how we found it.
    pub fn examine(&mut self, id: Id) -> Vital {
        if self.life.probe(id) == Vital::Alive {
            return Vital::Alive;
        }
        if id == self.id || !self.life.adopt(id) {
            return Vital::Adopted;
        }
        if self.table.intact() {
            self.clear(id);
        }
        self.life.let_go(id);
        Vital::Dead
    }

    /// Probes those who keep `mode` out, and as few as it can: a probe is a slow system call.
    pub fn patrol(&mut self, mode: Mode) -> Obstacle {
        if let Some(holder) = self.hold().holder() {
            match self.examine(holder) {
                Vital::Dead => return Obstacle::Removed,
                // Look again: the live member may be a newcomer that took over the record.
                Vital::Alive if self.hold().holder() == Some(holder) => {
                    return Obstacle::Holders(vec![holder]);
                }
                Vital::Alive | Vital::Adopted => {}
            }
        }

        let mut suspects: Vec<Id> = Vec::new();
        if !sharers::admit(&self.table, mode) {
            suspects.extend(self.first_sharers(mode));
        }
        let sharing = suspects.len();
        for id in self.owners().chain(seats::occupants(self.table.seats())).flatten() {
            if !suspects.contains(&id) {
                suspects.push(id);
            }
        }
        let vitals: Vec<Vital> = suspects.iter().map(|&id| self.examine(id)).collect();
        if vitals.contains(&Vital::Dead) {
            Obstacle::Removed
        } else if sharing == mode.limit()
            && !vitals[..sharing].contains(&Vital::Adopted)
            // Look again, as above. Any other sharers have not been probed.
            && self.first_sharers(mode).eq(suspects[..sharing].iter().copied())
        {
            suspects.truncate(sharing);
            Obstacle::Holders(suspects)
        } else {
            Obstacle::Passing
        }
    }

    /// As many sharers as it takes to keep `mode` out, if there are so many.
    fn first_sharers(&self, mode: Mode) -> impl Iterator<Item = Id> {
        sharers::list(&self.table).map(|(id, _)| id).take(mode.limit())
    }
}
