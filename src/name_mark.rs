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

use crate::file::LockFile;
use crate::layout::fnv1a;
use crate::sys::fork::Unshared;
use crate::sys::range_lock;

pub enum Mark {
    /// It lasts as long as the descriptor.
    Placed(Unshared),
    /// The directory is gone or cannot be read. Deletion then goes unnoticed.
    Impossible,
    /// Another inode of this name is in use.
    Contested,
}

pub fn place(file: &LockFile) -> io::Result<Mark> {
    let (Some(parent), Some(name)) = (file.resolved.parent(), file.resolved.file_name()) else {
        return Ok(Mark::Impossible);
    };
    let directory: Unshared = match Unshared::open(|| open_directory(parent)) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EACCES | libc::ENOENT)) => {
            return Ok(Mark::Impossible);
        }
        opened => opened?,
    };
    // Thirty bits of the name. The product spreads the hash's low bits, which mix best, upwards.
    let first: i64 =
        ((fnv1a(name.as_bytes()).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 34) << 32) as i64;
    let inodes: Range<i64> = first..first + (1 << 32);
    let inode: u64 = file.metadata.ino();
    let ours: i64 = first + i64::from((inode ^ (inode >> 32)) as u32);
    range_lock::share(directory.file(), ours..ours + 1)?;
    for others in [inodes.start..ours, ours + 1..inodes.end] {
        if range_lock::find(directory.file(), others)?.is_some() {
            return Ok(Mark::Contested);
        }
    }
    Ok(Mark::Placed(directory))
}

fn open_directory(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path)
}
