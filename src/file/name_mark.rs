//! Noticing that a deleted or replaced file of the same name is still in use.
//!
//! Each member read-locks one byte of the parent directory. Its offset is a hash of the file's
//! name, then the file's inode number. A member marks first and looks second, so of two members
//! with one name and different inodes, at least one sees the other.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use super::lock_file::LockFile;
use crate::format::layout::fnv1a;
use crate::sys::fork::Unshared;
use crate::sys::range_lock;

/// Once placed, it lasts as long as the descriptor, or until it is lifted.
pub struct NameMark {
    pub directory: Unshared,
    /// The bytes of every inode of this name.
    inodes: Range<i64>,
    ours: i64,
}

impl NameMark {
    /// Returns `None` if the directory is gone or cannot be read. Deletion then goes unnoticed.
    pub fn open(file: &LockFile) -> io::Result<Option<Self>> {
        let (Some(parent), Some(name)) = (file.resolved.parent(), file.resolved.file_name()) else {
            return Ok(None);
        };
        let directory = match Unshared::open(file.floor, || open_directory(parent)) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EACCES | libc::ENOENT)) => {
                return Ok(None);
            }
            opened => opened?,
        };
        // Thirty bits of the name. The product spreads the hash's low bits, which mix best, upwards.
        let first =
            ((fnv1a(name.as_bytes()).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 34) << 32) as i64;
        let inode = file.metadata.ino();
        let ours = first + i64::from((inode ^ (inode >> 32)) as u32);
        Ok(Some(Self { directory, inodes: first..first + (1 << 32), ours }))
    }

    /// Returns false if another inode of this name is in use.
    pub fn place(&self) -> io::Result<bool> {
        let directory = self.directory.file();
        range_lock::share(directory, self.ours..self.ours + 1)?;
        Ok(range_lock::find(directory, self.inodes.start..self.ours)?.is_none()
            && range_lock::find(directory, self.ours + 1..self.inodes.end)?.is_none())
    }

    /// The member must not use the lock before it has placed the mark again.
    pub fn lift(&self) {
        range_lock::release(self.directory.file(), self.inodes.clone());
    }
}

fn open_directory(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path)
}
