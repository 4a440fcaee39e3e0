//! Finding a lock's users through `/proc`, when the file may no longer say who they are.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::process_scan::ProcessScan;
use crate::file::name_mark::{self, Place};
use crate::file::path::{Access, absolute_or_relative};
use crate::file::{Location, LockFile};
use crate::sys::Descriptors;
use crate::sys::range_lock::EVERYTHING;

/// The processes that can keep a newcomer from attaching: those with a kernel lock on the file, or
/// with the name mark of an earlier file of its name.
#[derive(Default)]
pub struct FileUsers {
    places: Vec<Place>,
    scan: ProcessScan,
}

impl FileUsers {
    /// Notes where to look for the users of that lock.
    pub fn of(location: &Location) -> Self {
        let Ok(lock) = LockFile::open(location.clone(), Access::Read, Descriptors::Private) else {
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
