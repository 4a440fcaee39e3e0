//! Showing a job that has several slots, and so several members, as one.

use std::collections::BTreeMap;

use super::members::{Details, MemberInfo};
use super::snapshot::Snapshot;
#[cfg(feature = "cli")]
use {super::process_scan::ProcessScan, crate::error::Result, crate::file::Location};

/// Like [`inspect`](crate::inspect()), but a job with several slots is one member. One `scan` can
/// serve any number of locks.
#[cfg(feature = "cli")]
pub fn inspect(location: &Location, scan: &ProcessScan) -> Result<Snapshot> {
    super::snapshot::read(location, scan).map(merge_companions)
}

/// What the API leaves out of a member.
pub fn details(member: &MemberInfo) -> &Details {
    &member.details
}

/// Makes one entry of the members of a job that has several slots.
pub fn merge_companions(mut lock: Snapshot) -> Snapshot {
    let mut slots: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
    for (leader, slot) in lock.members.iter().filter_map(|it| it.details.leader.zip(it.slot)) {
        slots.entry(leader).or_default().push(slot);
    }
    lock.members.retain(|member| member.details.leader.is_none());
    for member in &mut lock.members {
        member.details.slots.extend(slots.remove(&member.id).unwrap_or_default());
    }
    lock
}
