//! Noticing a symbolic link that another user has put in our way.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::fcntl::{OFlag, openat, readlinkat};
use nix::sys::stat::Mode;
use nix::unistd::geteuid;

use crate::sys::open_path;

/// As many as the kernel follows.
pub const MOST_LINKS: usize = 40;

pub fn is_trusted(link: &Metadata) -> bool {
    [0, geteuid().as_raw()].contains(&link.uid())
}

/// Whether `path` leads to `file` through no symbolic link but ours and root's.
pub fn leads_safely_to(path: &Path, file: &Metadata) -> bool {
    let start = open_path(Path::new(if path.is_absolute() { "/" } else { "." }));
    let end = start.and_then(|start| follow(start, path, &mut 0)?.metadata());
    end.is_ok_and(|end| (end.dev(), end.ino()) == (file.dev(), file.ino()))
}

/// Each step is from a descriptor, so a link that is swapped meanwhile cannot slip by.
fn follow(mut here: File, path: &Path, links: &mut usize) -> io::Result<File> {
    for name in path {
        let flags = OFlag::O_PATH | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
        let next = File::from(openat(&here, name, flags, Mode::empty())?);
        let metadata = next.metadata()?;
        here = if !metadata.is_symlink() {
            next
        } else if is_trusted(&metadata) && *links < MOST_LINKS {
            *links += 1;
            follow(here, Path::new(&readlinkat(&next, "")?), links)?
        } else {
            return Err(io::ErrorKind::PermissionDenied.into());
        };
    }
    Ok(here)
}
