//! System calls, and nearly all of the library's `unsafe`.

pub mod fork;
pub mod futex;
mod mapping;
pub mod range_lock;

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};

pub use mapping::Mapping;

/// The unit of shared memory. Other processes may change any word at any time.
pub type Word = std::sync::atomic::AtomicU64;

/// Fills `bytes` from the kernel's random source.
pub fn fill_random(mut bytes: &mut [u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        // SAFETY: the pointer and the length describe `bytes`, which we may write.
        let filled = unsafe { libc::getrandom(bytes.as_mut_ptr().cast(), bytes.len(), 0) };
        match nix::Error::result(filled) {
            Ok(filled) => bytes = &mut bytes[filled as usize..],
            Err(nix::Error::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

/// A random word that is not zero.
pub fn random_word() -> io::Result<u64> {
    let mut bytes: [u8; 8] = [0; 8];
    fill_random(&mut bytes)?;
    Ok(u64::from_ne_bytes(bytes) | 1)
}

/// Moves `file` off descriptors 0 to 2. In a process started with a standard stream closed, what
/// it printed would otherwise land in the lock file.
///
/// It also moves to `floor` or higher, if the limit on descriptors allows it.
pub fn above_stdio(mut file: File, floor: RawFd) -> io::Result<File> {
    if file.as_raw_fd() < floor {
        file = duplicate(&file, floor).unwrap_or(file);
    }
    if file.as_raw_fd() > libc::STDERR_FILENO {
        return Ok(file);
    }
    duplicate(&file, libc::STDERR_FILENO + 1)
}

fn duplicate(file: &File, floor: RawFd) -> io::Result<File> {
    let copy = nix::fcntl::fcntl(file, nix::fcntl::F_DUPFD_CLOEXEC(floor))?;
    // SAFETY: the kernel has just made this descriptor, so nothing else owns it.
    Ok(unsafe { File::from_raw_fd(copy) })
}
