//! Showing a job that has several slots, and so several members, as one.

use std::collections::BTreeMap;

use super::members::MemberInfo;
use super::process_scan::ProcessScan;
use super::snapshot::{self, Snapshot};
use crate::error::Result;
use crate::file::Location;

/// Like [`inspect`](crate::inspect()), but a job with several slots is one member. One `scan` can
/// serve any number of locks.
pub fn inspect(location: &Location, scan: &ProcessScan) -> Result<Snapshot> {
    let lock = snapshot::read(location, scan)?;
    Ok(Snapshot { members: merge_companions(lock.members), ..lock })
}

/// All the slots of a member that [`inspect()`] has shown, in rising order.
pub fn slots(member: &MemberInfo) -> Vec<usize> {
    member.slot.iter().chain(&member.further_slots).copied().collect()
}

/// Makes one entry of the members of a job that has several slots.
pub fn merge_companions(mut members: Vec<MemberInfo>) -> Vec<MemberInfo> {
    let mut slots: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
    for (leader, slot) in members.iter().filter_map(|member| member.leader.zip(member.slot)) {
        slots.entry(leader).or_default().push(slot);
    }
    members.retain(|member| member.leader.is_none());
    members.iter_mut().for_each(|it| it.further_slots = slots.remove(&it.id).unwrap_or_default());
    members
}
