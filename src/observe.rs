//! What `dump`, `list`, `wait` and `stop` need beyond the API. This module is not part of the API, and may
//! change in any release.

use crate::error::Result;
use crate::file::{Location, ProcessScan};
use crate::inspect::{self, MemberInfo, Snapshot};

pub use crate::file::search;
pub use crate::file::unfinished::{Taker, Unfinished};

/// Inspects any number of locks, and reads `/proc` once for all of them.
#[derive(Default)]
pub struct Inspector(ProcessScan);

impl Inspector {
    /// Like [`inspect`](crate::inspect()), but a job with several slots is one member.
    pub fn inspect(&self, location: &Location) -> Result<Snapshot> {
        let mut lock = inspect::read(location, &self.0)?;
        inspect::merge_companions(&mut lock.members);
        Ok(lock)
    }
}

/// All the slots of a member that an [`Inspector`] has shown, in rising order.
pub fn slots(member: &MemberInfo) -> Vec<usize> {
    member.slot.iter().chain(&member.further_slots).copied().collect()
}
