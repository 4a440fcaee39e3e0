//! Making descriptors, and choosing their numbers.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::path::Path;

use nix::fcntl::OFlag;
use nix::sys::stat::Mode;

/// Who may have a lock's descriptors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Descriptors {
    /// This process alone. A forked child closes those that carry kernel locks.
    #[default]
    Private,
    /// A job's keeper and command too. They are numbered from `lowest`, if the limit on descriptors allows.
    Inheritable { lowest: RawFd },
}

/// Refers to a file without opening it (`O_PATH`). On musl, `custom_flags` would drop that flag.
pub fn open_path(path: &Path) -> io::Result<File> {
    Ok(nix::fcntl::open(path, OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty())?.into())
}

/// Moves `file` off descriptors 0 to 2. In a process started with a standard stream closed, what
/// it printed would otherwise land in the lock file.
pub fn above_stdio(mut file: File, descriptors: Descriptors) -> io::Result<File> {
    match descriptors {
        Descriptors::Inheritable { lowest } if file.as_raw_fd() < lowest => {
            file = duplicate(file.as_raw_fd(), lowest).unwrap_or(file);
        }
        _ => {}
    }
    if file.as_raw_fd() > libc::STDERR_FILENO {
        return Ok(file);
    }
    copy_of(file.as_raw_fd())
}

/// A new descriptor of the description that has this number, if any has.
pub fn copy_of(descriptor: RawFd) -> io::Result<File> {
    duplicate(descriptor, libc::STDERR_FILENO + 1)
}

fn duplicate(descriptor: RawFd, lowest: RawFd) -> io::Result<File> {
    // SAFETY: the call takes no pointer, and a descriptor that it returns is new.
    unsafe {
        let copy = libc::fcntl(descriptor, libc::F_DUPFD_CLOEXEC, lowest);
        Ok(File::from_raw_fd(nix::errno::Errno::result(copy)?))
    }
}
