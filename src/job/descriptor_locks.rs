//! Which kernel locks one of our own descriptions has. `fcntl` reports only those of the others.
//!
//! Linux lists them in `/proc/self/fdinfo`. Where a sandbox does not, they are inferred: they are
//! the locks that a second description sees, and this one does not.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::LazyLock;

use super::tag::MemberByte;
use crate::file::path::{descriptor_path, open_existing};
use crate::sys::listed_locks::{self, ListedLock};
use crate::sys::range_lock::{self, EVERYTHING};

/// Whether `fdinfo` lists locks here. The test uses a file that nobody else locks.
static KERNEL_LISTS_LOCKS: LazyLock<bool> = LazyLock::new(|| {
    File::open("/proc/self/stat").is_ok_and(|file| {
        range_lock::flock(&file, libc::LOCK_SH | libc::LOCK_NB).is_ok()
            && !own_locks(&file).is_empty()
    })
});

#[derive(Default, PartialEq, Eq)]
pub struct DescriptorLocks {
    pub ranges: Vec<Range<i64>>,
    /// If the locks were inferred, it may be another description's.
    pub exclusive_flock: bool,
    inferred: bool,
}

impl DescriptorLocks {
    pub fn of(description: &File) -> Self {
        let locks = own_locks(description);
        if locks.is_empty() && !*KERNEL_LISTS_LOCKS {
            return Self::infer(description).unwrap_or_default();
        }
        Self {
            exclusive_flock: locks.iter().any(|lock| lock.exclusive_flock),
            ranges: locks.into_iter().filter_map(|lock| lock.bytes).collect(),
            inferred: false,
        }
    }

    /// Whether nobody at all has such a lock on the file. That takes far fewer calls than [`Self::of`].
    pub fn surely_none(description: &File) -> bool {
        reopen(description).is_ok_and(|second| {
            matches!(range_lock::locate(&second, EVERYTHING), Ok(None))
                && range_lock::flock(&second, libc::LOCK_SH | libc::LOCK_NB).is_ok()
        })
    }

    /// Whether a hold among these locks is surely the description's. An inference takes several
    /// calls, and another block's hold that ends and begins between them looks like ours. So this
    /// infers again while no block can begin.
    pub fn confirm(&self, description: &File) -> bool {
        let member = self.ranges.iter().find_map(MemberByte::of).filter(|_| self.inferred);
        member.is_none_or(|member| {
            reopen(description).is_ok_and(|second| {
                range_lock::take(&second, member.all_moving()).unwrap_or(false)
                    && Self::of(description) == *self
            })
        })
    }

    fn infer(description: &File) -> io::Result<Self> {
        let second = reopen(description)?;
        let (mut ranges, mut unseen) = (Vec::new(), vec![EVERYTHING]);
        while let Some(range) = unseen.pop() {
            let Some(lock) = range_lock::locate(&second, range.clone())? else { continue };
            unseen.extend([range.start..lock.start, lock.end..range.end]);
            if range_lock::locate(description, lock.clone())?.is_none()
                && range_lock::locate(&second, lock.clone())? == Some(lock.clone())
            {
                ranges.push(lock);
            }
        }
        ranges.sort_unstable_by_key(|lock| lock.start);
        let exclusive_flock = range_lock::flock(&second, libc::LOCK_SH | libc::LOCK_NB).is_err();
        Ok(Self { ranges, exclusive_flock, inferred: true })
    }
}

fn reopen(description: &File) -> io::Result<File> {
    open_existing(&descriptor_path(description), true, 0)
}

fn own_locks(description: &File) -> Vec<ListedLock> {
    listed_locks::of_descriptor("/proc/self", description.as_raw_fd() as u32).unwrap_or_default()
}
