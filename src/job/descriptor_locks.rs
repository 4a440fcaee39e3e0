//! Which kernel locks one of our own descriptions has. `fcntl` reports only those of the others, so
//! they come from `/proc/self/fdinfo`.

use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;

use crate::file::path_mark;
use crate::sys::{listed_locks, range_lock};

#[derive(PartialEq, Eq)]
pub struct DescriptorLocks {
    /// Without any path mark.
    pub ranges: Vec<Range<i64>>,
    pub flock: bool,
}

impl DescriptorLocks {
    pub fn of(description: &File) -> Self {
        let number = description.as_raw_fd() as u32;
        let locks = listed_locks::of_descriptor("/proc/self", number).unwrap_or_default();
        let is_no_mark = |bytes: &Range<i64>| bytes.start < path_mark::FIRST_BYTE;
        Self {
            flock: locks.iter().any(|lock| lock.flock),
            ranges: locks.into_iter().filter_map(|lock| lock.bytes).filter(is_no_mark).collect(),
        }
    }

    /// False in a sandbox whose `fdinfo` leaves locks out. The test uses a file that nobody else locks.
    /// If it cannot be locked, attaching fails too, and says why.
    pub fn are_listed() -> bool {
        File::open("/proc/self/stat").is_ok_and(|file| {
            range_lock::share(&file, 0..1).is_err() || !Self::of(&file).ranges.is_empty()
        })
    }
}
