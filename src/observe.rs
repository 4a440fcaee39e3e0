//! What the command needs beyond the API to look at locks and their users. This module is not part
//! of the API, and may change in any release.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::error::Result;
use crate::file::path::{Access, absolute_or_relative};
use crate::file::process_scan::Place;
use crate::file::{Location, LockFile, name_mark};
use crate::inspect::{self, MemberInfo, Snapshot};
use crate::sys::range_lock::EVERYTHING;

pub use crate::file::unfinished::{Taker, Unfinished};
pub use crate::file::{ProcessScan, search};

/// Like [`inspect`](crate::inspect()), but a job with several slots is one member. One `scan` can
/// serve any number of locks.
pub fn inspect(location: &Location, scan: &ProcessScan) -> Result<Snapshot> {
    let lock = inspect::read(location, scan)?;
    Ok(Snapshot { members: merge_companions(lock.members), ..lock })
}

/// All the slots of a member that [`inspect()`] has shown, in rising order.
pub fn slots(member: &MemberInfo) -> Vec<usize> {
    member.slot.iter().chain(&member.further_slots).copied().collect()
}

/// Makes one entry of the members of a job that has several slots.
pub(crate) fn merge_companions(mut members: Vec<MemberInfo>) -> Vec<MemberInfo> {
    let mut slots: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
    for (leader, slot) in members.iter().filter_map(|member| member.leader.zip(member.slot)) {
        slots.entry(leader).or_default().push(slot);
    }
    members.retain(|member| member.leader.is_none());
    members.iter_mut().for_each(|it| it.further_slots = slots.remove(&it.id).unwrap_or_default());
    members
}

/// The processes that can keep a newcomer from attaching: those with a kernel lock on the file, or
/// with the name mark of an earlier file of its name.
#[derive(Default)]
pub struct FileUsers {
    places: Vec<Place>,
    scan: ProcessScan,
}

impl FileUsers {
    pub fn of(location: &Location) -> Self {
        let Ok(lock) = LockFile::open(location.clone(), Access::Read, 0) else {
            return Self { places: name_mark::of_old_files(location, None), ..Self::default() };
        };
        let marks = |path: &PathBuf| {
            let ranges = name_mark::others(path.file_name()?, lock.metadata.ino()).into();
            Some(Place { file: absolute_or_relative(path.parent()?, Path::metadata).ok()?, ranges })
        };
        let mut places = Vec::from_iter(lock.names.iter().filter_map(marks));
        places.push(Place { file: lock.metadata, ranges: vec![EVERYTHING] });
        Self { places, ..Self::default() }
    }

    /// Whether that process is one of them, or `None` if we may not look.
    pub fn include(&self, pid: u32) -> Option<bool> {
        let has_lock = |place: &Place| {
            self.scan.locked_by(pid, &place.file).iter().flatten().any(|lock| place.contains(lock))
        };
        self.scan.read(pid).then(|| self.places.iter().any(has_lock))
    }

    /// Those that we can see.
    pub fn pids(&self) -> Vec<u32> {
        self.scan.carriers(&self.places)
    }
}
