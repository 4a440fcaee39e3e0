//! Messages and exit statuses. The numbers are those of `sysexits.h`.

use std::error::Error as _;
use std::ffi::OsStr;
use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anonlock::{Error, ErrorKind};
use nix::unistd::{AccessFlags, access};

use crate::signals;

/// How long a message may wait for room in stderr, or 0 for as long as it takes.
static PATIENCE_MS: AtomicU64 = AtomicU64::new(0);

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

/// A path or a word, safe to print.
pub fn shown(text: impl AsRef<OsStr>) -> String {
    anonlock::job::escape(text.as_ref().as_encoded_bytes())
}

/// Like [`shown`], as one word of a command that can be pasted into a shell.
pub fn quoted(text: impl AsRef<OsStr>) -> String {
    let (bytes, text) = (text.as_ref().as_encoded_bytes(), shown(&text));
    if text.as_bytes() != bytes {
        return printed(bytes);
    }
    // zsh expands a word that starts with `=`.
    let is_plain = |c: char| c.is_alphanumeric() || "/._-+:,=@%".contains(c);
    if !text.is_empty() && !text.starts_with('=') && text.chars().all(is_plain) {
        text
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

/// A word that is not safe to print. Not every shell has `$'…'`, so `printf` makes it.
fn printed(bytes: &[u8]) -> String {
    let spell = |&byte: &u8| match byte {
        b'/' | b'.' | b'_' | b' ' => char::from(byte).to_string(),
        _ if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
        _ => format!("\\{byte:03o}"),
    };
    // `$(…)` drops the newlines at the end.
    let newlines = bytes.iter().rev().take_while(|&&byte| byte == b'\n').count();
    let format: String = bytes[..bytes.len() - newlines].iter().map(spell).collect();
    format!("\"$(printf '{format}'){}\"", "\n".repeat(newlines))
}

/// For `map_err`, when the system is out of something. `action` completes "cannot …".
pub fn cannot<E: Display>(action: &'static str) -> impl Fn(E) -> Failure {
    move |error| Failure::new(OS_ERROR, format!("cannot {action}: {error}"))
}

/// From now on, a message that stderr does not take at once is dropped. A hung job's stderr may be
/// a full pipe, which must not delay a release or an exit.
pub fn never_wait_for_stderr() {
    PATIENCE_MS.store(50, Relaxed);
}

/// Writes a line to stderr in one piece, so that it does not mix with other jobs' lines.
pub fn say(message: impl Display) {
    let line = format!("anonlock: {message}\n");
    match PATIENCE_MS.load(Relaxed) {
        0 => _ = io::stderr().write_all(line.as_bytes()),
        patience => {
            let write = || nix::unistd::write(io::stderr(), line.as_bytes());
            if signals::interrupted_after(Duration::from_millis(patience), write).is_err() {
                // With many locks there may be many more lines.
                PATIENCE_MS.store(1, Relaxed);
            }
        }
    }
}
