//! How a subcommand fails: with a message, and a status from `sysexits.h`.

use std::error::Error as _;
use std::fmt::Display;
use std::io;
use std::path::Path;

use anonlock::{Error, ErrorKind};
use nix::unistd::{AccessFlags, access};

use crate::quoting::shown;
use crate::stderr::say;

const SHARED_MEMORY: &str = "/dev/shm";

/// After a violation, a stall or a worker's crash in `stress`.
pub const FAULT: u8 = 1;
pub const USAGE: u8 = 64;
pub const NOT_A_LOCK: u8 = 65;
pub const NO_INPUT: u8 = 66;
pub const OS_ERROR: u8 = 71;
pub const CANNOT_CREATE: u8 = 73;
pub const IO_ERROR: u8 = 74;
pub const TRY_LATER: u8 = 75;
pub const NO_PERMISSION: u8 = 77;

/// How a subcommand ends: with an exit status, or with a message as well.
pub type Exit = Result<u8, Failure>;

pub struct Failure {
    pub status: u8,
    pub message: String,
}

impl Failure {
    pub fn new(status: u8, message: impl Display) -> Self {
        Self { status, message: message.to_string() }
    }

    pub fn report(self) -> u8 {
        say(self.message);
        self.status
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let source: Option<&io::Error> = error.source().and_then(|source| source.downcast_ref());
        let status = match (error.kind(), source.map(|_| error.errno())) {
            (ErrorKind::InvalidOption, _) | (_, Some(libc::ENAMETOOLONG)) => USAGE,
            (ErrorKind::InUse | ErrorKind::Full, _) => TRY_LATER,
            (_, Some(libc::ENOENT | libc::ENOTDIR | libc::ELOOP)) => NO_INPUT,
            (_, Some(libc::EACCES | libc::EPERM)) => NO_PERMISSION,
            (_, Some(libc::ENOSPC | libc::EDQUOT | libc::EFBIG | libc::EROFS)) => CANNOT_CREATE,
            (_, Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::ENOLCK)) => OS_ERROR,
            (_, Some(libc::EISDIR)) => NOT_A_LOCK,
            (ErrorKind::Io, _) => IO_ERROR,
            _ => NOT_A_LOCK,
        };
        match directory_problem(error.path()).filter(|_| source.is_some()) {
            Some(cause) => Self::new(status, format!("{}: {cause}", shown(error.path()))),
            None => Self::new(status, error),
        }
    }
}

/// What is wrong with the directory of a lock, where the system's own error would mislead.
pub fn directory_problem(path: &Path) -> Option<String> {
    let directory = path.parent().filter(|_| path != Path::new(SHARED_MEMORY)).unwrap_or(path);
    let named = path == Path::new(SHARED_MEMORY)
        || path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"anonlock."));
    if path.as_os_str().as_encoded_bytes().starts_with(b"~")
        && path.iter().next().is_some_and(|first| !Path::new(first).exists())
        && path.iter().count() > 1
    {
        Some("no such directory, since the shell did not expand the ~; write $HOME instead, or leave the ~ unquoted at the start of a word".to_owned())
    } else if named && directory == Path::new(SHARED_MEMORY) {
        let errno = access(directory, AccessFlags::W_OK).err()?;
        Some(format!(
            "named locks live in {SHARED_MEMORY}, which cannot be used here ({}); set ANONLOCK_DIR to another directory, the same for all who use the lock",
            errno.desc()
        ))
    } else {
        let chosen = std::env::var_os("ANONLOCK_DIR")?;
        (named && directory == chosen && !directory.exists()).then(|| {
            "the directory that ANONLOCK_DIR names is missing; create the directory".to_owned()
        })
    }
}

/// For `map_err`, when the system is out of something. `action` completes "cannot …".
pub fn cannot<E: Display>(action: &'static str) -> impl Fn(E) -> Failure {
    move |error| Failure::new(OS_ERROR, format!("cannot {action}: {error}"))
}
