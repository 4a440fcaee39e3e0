//! A job that takes several slots at once.
//!
//! It has a *companion* for each slot beyond the first: one more member, whose proof of life is on the
//! job's own description. To get K of N slots, it waits as a request for one of N - K + 1, which is
//! admitted just when K are free. While it has the registers it marks all K members. So the others
//! count K sharers, which end together.
//!
//! It adds its companions only when it is first in the queue, since every kernel lock on the file slows
//! each call on that file.

use super::request::Job;
use crate::attach::join::claim;
use crate::error::Result;
use crate::format::{Id, record};
use crate::member::sharers;

impl Job {
    /// Adds the companions that are missing. Returns false if the file was lost meanwhile.
    pub(super) fn add_companions(&mut self) -> Result<bool> {
        let member = &mut self.member;
        while member.missing_companions > 0 {
            let ours = [member.companions(), &[member.id()]].concat();
            let Some(id) = claim(&self.file, member.table(), member.liveness(), true, &ours)?
            else {
                return Ok(false);
            };
            member.add_companion(id, &self.label);
            member.liveness().keep_also(id);
        }
        Ok(true)
    }

    /// In rising order, the slots of the job whose first is `first`: ours, or an enclosing job's.
    pub fn slots_beside(&self, first: u16) -> Vec<u16> {
        let table = self.member.table();
        let leader = sharers::list(table).find(|&(_, slot)| slot == Some(first)).map(|(id, _)| id);
        let belongs = |id: Id| leader.is_some() && record::leader(table.record(id)) == leader;
        let others = sharers::list(table).filter_map(|(id, slot)| slot.filter(|_| belongs(id)));
        let mut slots = Vec::from_iter(others.chain([first]));
        slots.sort_unstable();
        slots
    }
}
