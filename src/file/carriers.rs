//! Finding the processes behind kernel locks. A lock belongs to a description, and a carrier is a
//! process that has a descriptor of it.

use std::collections::BTreeSet;
use std::fs::Metadata;
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use super::location::Location;
use super::lock_file::LockFile;
use super::name_mark;
use super::path::{Access, absolute_or_relative};
use super::process_scan::ProcessScan;
use crate::sys::process;
use crate::sys::range_lock::EVERYTHING;

/// Some kernel locks, to look for among a process's descriptors.
#[derive(Default)]
pub struct KernelLocks {
    /// Any lock that lies within those bytes of that file.
    pub(crate) places: Vec<(Metadata, Vec<Range<i64>>)>,
}

impl KernelLocks {
    /// All that can keep a newcomer from attaching: locks on the file, and the marks of earlier
    /// files of its name.
    pub fn of_users(location: &Location) -> Self {
        let Ok(file) = LockFile::open(location.clone(), Access::Read, 0) else {
            return Self::default();
        };
        let marks = file.names.iter().filter_map(|path| {
            let directory =
                absolute_or_relative(path.parent()?, |parent| parent.metadata()).ok()?;
            Some((directory, name_mark::others(path.file_name()?, file.metadata.ino()).into()))
        });
        Self { places: marks.chain([(file.metadata.clone(), vec![EVERYTHING])]).collect() }
    }

    /// Whether that process is a carrier. It fails if we may not look.
    pub fn are_carried_by(&self, pid: u32) -> io::Result<bool> {
        let locks = process::locks_of(pid)?;
        Ok(self.places.iter().any(|(file, ranges)| {
            locks.iter().any(|lock| lies_within(&lock.bytes, ranges) && lock.is_on(file))
        }))
    }

    /// The carriers that we can see.
    pub fn carriers(&self) -> Vec<u32> {
        self.carriers_in(&ProcessScan::default())
    }

    pub(crate) fn carriers_in(&self, scan: &ProcessScan) -> Vec<u32> {
        let carriers = self.places.iter().flat_map(|(file, ranges)| {
            scan.locks_on(file).into_iter().filter(|(_, lock)| lies_within(&lock.bytes, ranges))
        });
        BTreeSet::from_iter(carriers.map(|(pid, _)| pid)).into_iter().collect()
    }
}

fn lies_within(lock: &Option<Range<i64>>, ranges: &[Range<i64>]) -> bool {
    let within =
        |lock: &Range<i64>| ranges.iter().any(|it| it.start <= lock.start && lock.end <= it.end);
    lock.as_ref().is_some_and(within)
}
