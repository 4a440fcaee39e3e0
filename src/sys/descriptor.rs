//! Making descriptors, and choosing their numbers.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::path::Path;

use nix::fcntl::OFlag;
use nix::sys::stat::Mode;

/// Refers to a file without opening it (`O_PATH`). On musl, `custom_flags` would drop that flag.
pub fn open_path(path: &Path) -> io::Result<File> {
    Ok(nix::fcntl::open(path, OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty())?.into())
}

/// Moves `file` off descriptors 0 to 2. In a process started with a standard stream closed, what
/// it printed would otherwise land in the lock file.
///
/// It also moves to `lowest_fd` or higher, if the limit on descriptors allows it.
pub fn above_stdio(mut file: File, lowest_fd: RawFd) -> io::Result<File> {
    if file.as_raw_fd() < lowest_fd {
        file = duplicate(file.as_raw_fd(), lowest_fd).unwrap_or(file);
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

fn duplicate(descriptor: RawFd, lowest_fd: RawFd) -> io::Result<File> {
    // SAFETY: the call takes no pointer, and a descriptor that it returns is new.
    unsafe {
        let copy = libc::fcntl(descriptor, libc::F_DUPFD_CLOEXEC, lowest_fd);
        Ok(File::from_raw_fd(nix::errno::Errno::result(copy)?))
    }
}
