//! Noticing that a job or a block still holds a deleted file of this path, where no name mark tells:
//! a block has none, and a directory that is removed takes its marks along.
//!
//! A job or a block that holds the lock locks two more bytes of its own file, at a hash of the
//! path. One that is about to set up an empty file first looks for those bytes in `/proc/locks`. The
//! holder marks and then checks that its file has its name, so one of the two sees the other.

use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};

use super::location::Location;
use super::lock_file::LockFile;
use super::path::{descriptor_path, link_chain};
use crate::format::layout::{MAX_MEMBERS, fnv1a};
use crate::sys::range_lock;

/// Marks lie above every epoch's bytes. So whoever asks the kernel for any lock on the file is told of
/// the member's proof of life first.
pub const FIRST_BYTE: i64 = 1 << 62;
/// The distance between two members' marks.
const STRIDE: i64 = 4;

/// Where the marks of `path` lie, which is absolute and has no links. It is hashed as the root of its
/// mount and the way from there, since two containers may use one path for different files, and a
/// service may have copies of the host's mounts. Before Linux 5.8, that root is always `/`.
fn all_marks(path: &Path) -> Range<i64> {
    const ROOM: i64 = MAX_MEMBERS as i64 * STRIDE;
    let from_root = |root: &Path| {
        let found = statx(CWD, root, AtFlags::empty(), StatxFlags::INO).ok()?;
        let identity = [found.stx_ino, found.stx_dev_major.into(), found.stx_dev_minor.into()];
        let way = path.strip_prefix(root).ok()?.as_os_str().as_bytes();
        (found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT) || root.parent().is_none())
            .then(|| [bytemuck::cast_slice(&identity), way].concat())
    };
    let hash = fnv1a(
        path.ancestors().find_map(from_root).as_deref().unwrap_or(path.as_os_str().as_bytes()),
    );
    // The remainder by a prime depends on all the hash's bits.
    let start = FIRST_BYTE + (hash % ((1 << 46) - 21)) as i64 * ROOM;
    start..start + ROOM
}

/// Each member has a mark of its own, since a shell's descriptor may allow only write locks.
#[cfg(feature = "cli")]
pub fn bytes(path: &Path, id: crate::format::Id) -> Range<i64> {
    let start = all_marks(path).start + STRIDE * id.index() as i64;
    start..start + 2
}

/// The path of an open file, as the kernel spells it.
pub fn path_of(file: &LockFile) -> Option<PathBuf> {
    descriptor_path(&**file.file).read_link().ok()
}

/// The marks of that path, if a deleted or replaced file of it is still held. `file` is the one that
/// has the path now, if any. The search takes milliseconds, so it ends at once if `file` has been set up.
pub fn of_predecessor(location: &Location, file: Option<&LockFile>) -> Option<Range<i64>> {
    let is_new = |file: &LockFile| {
        file.metadata.len() == 0
            && file.current_metadata().is_ok_and(|now| now.len() == 0)
            // A lock of one byte is a member of a file that was emptied.
            && !matches!(range_lock::find(&file.file, range_lock::EVERYTHING), Ok(Some(1)))
    };
    let path = match file {
        Some(file) => is_new(file).then(|| path_of(file))??,
        None => {
            let missing = link_chain(&location.path).pop()?;
            missing.parent()?.canonicalize().ok()?.join(missing.file_name()?)
        }
    };
    // If the file has been set up meanwhile, the mark may be that of its own holder.
    Some(all_marks(&path)).filter(|marks| range_lock::is_listed(marks) && file.is_none_or(is_new))
}
