//! Where a lock lives: at a path, or under a name.

use std::ffi::OsStr;
use std::fs::Metadata;
use std::io;
use std::os::fd::RawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::trust;
use crate::error::{Error, ErrorKind, Result};
use crate::sys::own_table;

const MAX_NAME_BYTES: usize = 128;

/// A lock file that may not exist yet.
#[derive(Clone, Debug)]
pub struct Location {
    /// As the user gave it.
    pub path: PathBuf,
    /// A named lock lies in a directory that everyone can write, so what is there is not trusted.
    pub named: bool,
    /// A descriptor of the file, which counts instead of whatever has the path now.
    pub(crate) descriptor: Option<RawFd>,
    /// See [`Options::follow_others_links`](crate::Options::follow_others_links).
    pub(crate) refuse_others_links: bool,
}

impl Location {
    /// The lock at a path.
    pub fn file(path: &Path) -> Self {
        Self { path: path.to_owned(), named: false, descriptor: None, refuse_others_links: false }
    }

    /// This user's lock of that name.
    pub fn named(name: &str) -> Result<Self> {
        let directory = directory();
        let location = Self { named: true, ..Self::file(&directory.join(prefix() + name)) };
        let problem = if name.is_empty() || name.len() > MAX_NAME_BYTES {
            format!("a lock's name must have from 1 to {MAX_NAME_BYTES} bytes, not {}", name.len())
        } else if name.contains(['/', '\0']) {
            "a lock's name cannot contain '/' or NUL; for a path, give a file instead".to_owned()
        } else if let Some(cause) = line_break_at_end(name.as_ref()) {
            cause.to_owned()
        } else if let Some(cause) = line_break_at_end(directory.as_os_str()) {
            format!("ANONLOCK_DIR: {cause}")
        } else {
            return Ok(location);
        };
        Err(location.error(ErrorKind::InvalidOption, problem))
    }

    /// Whether `file` is ours, and no other user can have chosen it for us by a symbolic or a hard
    /// link. Only then do we change its mode. How a descriptor was opened cannot be known.
    pub fn is_own_file(&self, file: &Metadata) -> bool {
        (file.uid(), file.nlink()) == (nix::unistd::geteuid().as_raw(), 1)
            && (self.descriptor.is_some() || trust::leads_safely_to(&self.path, file))
    }

    /// Runs `work`, which opens and closes files, so that the caller's `fcntl` locks on them last.
    pub(crate) fn sparing_fcntl_locks<T: Send + 'static>(
        self,
        work: impl FnOnce(&Self) -> Result<T> + Clone + Send + 'static,
    ) -> Result<T> {
        let location = self.clone();
        let done = own_table::run(move || work(&location));
        done.map_err(self.cannot("look at it without dropping this process's fcntl locks"))?
    }

    pub(crate) fn error(&self, kind: ErrorKind, message: impl Into<String>) -> Error {
        Error::new(&self.path, kind, message)
    }

    /// For `map_err`. `action` completes "cannot …".
    pub(crate) fn cannot(&self, action: &'static str) -> impl Fn(io::Error) -> Error {
        move |source| Error::io(&self.path, action, source)
    }
}

/// Why a name or a path is refused, if a line end was left on it. It would be another lock.
pub fn line_break_at_end(text: &OsStr) -> Option<&'static str> {
    match text.as_encoded_bytes().last() {
        Some(b'\r') => Some(
            "it ends in a carriage return; if it comes from a file with Windows line ends, convert that with dos2unix",
        ),
        Some(b'\n') => Some("it ends in a line break; strip that from the line that it comes from"),
        _ => None,
    }
}

/// The directory of named locks, which only `ANONLOCK_DIR` changes. Cron and a login shell disagree
/// on `XDG_RUNTIME_DIR` and `TMPDIR`, and would take different locks.
fn directory() -> PathBuf {
    let chosen = std::env::var_os("ANONLOCK_DIR").filter(|dir| !dir.is_empty());
    chosen.map_or_else(|| PathBuf::from("/dev/shm"), PathBuf::from)
}

fn prefix() -> String {
    format!("anonlock.{}.", nix::unistd::geteuid())
}

/// The names of this user's named locks, in order. Pass each to [`inspect_named`](crate::inspect_named).
pub fn names() -> Result<Vec<String>> {
    let is_ours = |lock: &NamedLock| lock.user == nix::unistd::geteuid().as_raw();
    Ok(named_locks()?.into_iter().filter(is_ours).map(|lock| lock.name).collect())
}

/// A file in the directory of named locks.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct NamedLock {
    /// The user whose number is in the file's name. Anyone may have made the file.
    pub user: u32,
    /// The value of `--name`.
    pub name: String,
    /// The file.
    pub path: PathBuf,
}

/// Every user's named locks, in order.
pub fn named_locks() -> Result<Vec<NamedLock>> {
    let directory = directory();
    let failed = |source: io::Error| Error::io(&directory, "list the named locks", source);
    let parse = |path: PathBuf| {
        let (digits, name) =
            path.file_name()?.to_str()?.strip_prefix("anonlock.")?.split_once('.')?;
        let user = digits.parse().ok().filter(|user: &u32| user.to_string() == digits)?;
        let name = Some(name.to_owned()).filter(|it| line_break_at_end(it.as_ref()).is_none())?;
        Some(NamedLock { user, name, path })
    };
    let mut locks: Vec<NamedLock> = Vec::new();
    for entry in directory.read_dir().map_err(failed)? {
        locks.extend(parse(entry.map_err(failed)?.path()));
    }
    locks.sort_unstable();
    Ok(locks)
}
