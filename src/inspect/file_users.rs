//! Finding a lock's users through `/proc`, when the file may no longer say who they are.

use super::process_scan::ProcessScan;
use crate::file::name_mark::{self, Place};
use crate::file::path::Access;
use crate::file::{Location, LockFile};
use crate::sys::Descriptors;
use crate::sys::range_lock::EVERYTHING;

/// The processes that can keep a newcomer from attaching: those with a kernel lock on the file, or
/// with a mark of an earlier file of its name.
#[derive(Default)]
pub struct FileUsers {
    places: Vec<Place>,
    scan: ProcessScan,
}

impl FileUsers {
    /// Notes where to look for the users of that lock.
    pub fn of(location: &Location) -> Self {
        let lock = open(location);
        let mut places = name_mark::of_old_files(location, lock.as_ref());
        places
            .extend(lock.map(|lock| Place { file: Some(lock.metadata), ranges: vec![EVERYTHING] }));
        Self { places, ..Self::default() }
    }

    /// The same for the users of earlier files alone.
    pub fn of_old_files(location: &Location) -> Self {
        Self {
            places: name_mark::of_old_files(location, open(location).as_ref()),
            ..Self::default()
        }
    }

    /// Whether that process is one of them, or `None` if we may not look.
    pub fn include(&self, pid: u32) -> Option<bool> {
        self.scan.read(pid).then(|| self.scan.with_lock_in(&self.places).contains(&pid))
    }

    /// Those that we can see.
    pub fn pids(&self) -> Vec<u32> {
        self.scan.carriers(&self.places)
    }
}

fn open(location: &Location) -> Option<LockFile> {
    LockFile::open(location.clone(), Access::Read, Descriptors::Private).ok()
}
