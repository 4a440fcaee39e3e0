//! A job that takes several slots at once.
//!
//! It has a *companion* for each slot beyond the first: one more member, whose proof of life is on the
//! job's own description. To get K of N slots, it waits as a request for one of N - K + 1, which is
//! admitted just when K are free. While it has the registers it marks all K members. So the others
//! count K sharers, which end together.

use super::request::Job;
use crate::attach::join::{claim, full, make_room};
use crate::error::Result;
use crate::format::{Id, record};
use crate::member::sharers;

impl Job {
    /// Makes the job take `count` slots in place of one. Call it before the first step, and ask for
    /// one of `N - count + 1`. Returns false if the file was lost meanwhile.
    pub fn prepare_slots(&mut self, count: u16, label: &[u8]) -> Result<bool> {
        let (file, member) = (&self.file, &mut self.member);
        for _ in 1..count {
            let ours = [member.companions(), &[member.id()]].concat();
            let claimed = claim(member.table(), member.liveness(), true, &ours);
            let claimed = claimed.map_err(file.location.cannot("attach to the lock"))?;
            if !member.table().records_intact() {
                return Ok(false);
            }
            let id = claimed.ok_or_else(|| full(file))?;
            if !make_room(file, member.table(), id)? {
                return Ok(false);
            }
            member.add_companion(id, label);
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
