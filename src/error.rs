//! The one error type.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use crate::format::record::escape;

/// Callers take these to mean "try again", or that they hold the lock. A failed system call never
/// gives them.
const LOCK_STATES: [i32; 6] =
    [libc::EAGAIN, libc::EBUSY, libc::ETIMEDOUT, libc::EINTR, libc::EDEADLK, libc::EOWNERDEAD];

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a lock could not be used. It prints as the path, the cause and a remedy.
///
/// For [`ErrorKind::Io`], [`source`](std::error::Error::source) is the [`io::Error`].
#[non_exhaustive]
pub struct Error(Box<Details>);

struct Details {
    path: PathBuf,
    kind: ErrorKind,
    errno: i32,
    message: String,
    source: Option<io::Error>,
    not_ready: Option<NotReady>,
}

/// Why a file cannot be opened or attached to just now. To callers, each is [`ErrorKind::InUse`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum NotReady {
    /// Somebody came or went while we looked.
    Raced,
    Leased,
    SettingUp,
    Replaced,
    Overwritten,
}

impl NotReady {
    /// Whether it normally passes in a moment. The others last until the old users have finished.
    pub fn is_brief(self) -> bool {
        matches!(self, Self::Raced | Self::Leased | Self::SettingUp)
    }

    #[cold]
    pub fn at(self, path: &Path) -> Error {
        let message = match self {
            Self::Raced => "the lock file keeps changing; find what else writes to it",
            Self::Leased => {
                "another process has a lease on the lock file, as `anonlock prune` does for a moment; wait for it to finish"
            }
            Self::SettingUp => {
                "another process has the whole file locked, to set it up or with fcntl; wait for it to finish"
            }
            Self::Replaced => {
                "the lock file was deleted or replaced while in use; wait for the old file's users to finish"
            }
            Self::Overwritten => {
                "the lock file was truncated or overwritten while in use; wait for its users to finish"
            }
        };
        let mut error = Error::new(path, ErrorKind::InUse, message);
        error.0.not_ready = Some(self);
        error
    }
}

/// The causes of an [`Error`] that a program may want to tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A name, size or mode that no lock can have.
    InvalidOption,
    /// The path names something other than a lock file. It was left as it was.
    NotALock,
    /// A later version of anonlock wrote the file.
    NewerFormat,
    /// It was a lock file, but its header or its data has been damaged.
    Damaged,
    /// The file has another algorithm, size or data type than was asked for.
    Mismatch,
    /// The file system may be shared with other hosts, which would not see the same registers.
    UnsupportedFileSystem,
    /// The file was deleted, replaced, truncated or overwritten while in use, or another program
    /// has all of it locked. Try again when its earlier users are gone.
    InUse,
    /// The limit of 16,384 attached handles has been reached.
    Full,
    /// A system call failed.
    Io,
}

impl Error {
    #[cold]
    pub(crate) fn new(path: &Path, kind: ErrorKind, message: impl Into<String>) -> Self {
        let errno = match kind {
            ErrorKind::InvalidOption | ErrorKind::NotALock | ErrorKind::Mismatch => libc::EINVAL,
            ErrorKind::NewerFormat | ErrorKind::UnsupportedFileSystem => libc::ENOTSUP,
            ErrorKind::Damaged => libc::EBADMSG,
            ErrorKind::InUse => libc::EAGAIN,
            ErrorKind::Full => libc::ENOLCK,
            ErrorKind::Io => libc::EIO,
        };
        Self(Box::new(Details {
            path: path.to_owned(),
            kind,
            errno,
            message: message.into(),
            source: None,
            not_ready: None,
        }))
    }

    /// `action` completes "cannot …".
    #[cold]
    pub(crate) fn io(path: &Path, action: &str, source: io::Error) -> Self {
        let cause = source.raw_os_error().and_then(cause_and_remedy);
        let cause = cause.map_or_else(|| source.to_string(), str::to_owned);
        let mut error = Self::new(path, ErrorKind::Io, format!("cannot {action}: {cause}"));
        let errno = match (source.raw_os_error(), source.kind()) {
            // `mmap` and `pthread_create` say this when a limit is reached.
            (Some(libc::EAGAIN), _) => Some(libc::ENOMEM),
            (Some(errno), _) => Some(errno).filter(|errno| !LOCK_STATES.contains(errno)),
            // The standard library itself refuses a path with a NUL in it.
            (None, io::ErrorKind::InvalidInput) => Some(libc::EINVAL),
            (None, io::ErrorKind::Unsupported) => Some(libc::ENOTSUP),
            (None, _) => None,
        };
        error.0.source = Some(source);
        error.with_errno(errno)
    }

    /// For a cause that has a nearer number than its kind's.
    pub(crate) fn with_errno(mut self, errno: Option<i32>) -> Self {
        self.0.errno = errno.unwrap_or(self.0.errno);
        self
    }

    /// Why the same call may succeed later, if it may.
    pub(crate) fn not_ready(&self) -> Option<NotReady> {
        self.0.not_ready
    }

    /// The cause.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The nearest `errno` value: for [`ErrorKind::Io`], the system's own, unless that would read
    /// as a state of the lock. Then `EAGAIN` becomes `ENOMEM`, and `EBUSY`, `ETIMEDOUT`, `EINTR`,
    /// `EDEADLK` and `EOWNERDEAD` become `EIO`.
    pub fn errno(&self) -> i32 {
        self.0.errno
    }

    /// The lock file, as the caller named it.
    pub fn path(&self) -> &Path {
        &self.0.path
    }
}

fn cause_and_remedy(errno: i32) -> Option<&'static str> {
    Some(match errno {
        libc::ENOENT => {
            "no such file or directory; check the path, and create the directory if it is missing"
        }
        libc::ENOTDIR => "part of the path is not a directory; check the path",
        libc::EISDIR => "the path is written as a directory's; give that of a file",
        libc::EACCES | libc::EPERM => {
            "permission denied; check the modes of the file and its directory (a lock for several users needs mode 0666), and any security policy"
        }
        libc::EROFS => "read-only file system; put the lock on a writable one, such as /dev/shm",
        libc::ENOSPC => "no space left on the device; free some, or put the lock elsewhere",
        libc::EDQUOT => "disk quota exceeded; free some space, or put the lock elsewhere",
        libc::EFBIG => "the file size limit is too low; raise it with `ulimit -f`",
        libc::EMFILE => {
            "too many open files; a lock needs three descriptors, so close some or raise `ulimit -n`"
        }
        libc::EAGAIN => {
            "a limit on locked memory or on threads is reached; raise `ulimit -l` (after mlockall) or `ulimit -u`"
        }
        libc::ENFILE => "too many open files in the system; close some, or raise fs.file-max",
        libc::EOPNOTSUPP | libc::ENODEV => {
            "the file system does not support it; put the lock on another, such as /dev/shm"
        }
        _ => return None,
    })
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.0.path.as_os_str().as_bytes();
        write!(f, "{}: {}", escape(if path.is_empty() { b"''" } else { path }), self.0.message)
    }
}

/// As `main` shows an error that it returns: the message, and then the kind.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self} ({:?})", self.kind())
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source.as_ref().map(|source| source as _)
    }
}

/// So that `?` works in a function that returns [`io::Result`].
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match &error.0.source {
            Some(source) if source.raw_os_error().is_none() => source.kind(),
            Some(_) => Self::from_raw_os_error(error.errno()).kind(),
            None => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}
