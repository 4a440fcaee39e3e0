//! From a path to an open file: following links, and creating what is missing.

use std::fs::{self, File, Metadata, OpenOptions, Permissions};
use std::io::{self, ErrorKind::AlreadyExists, ErrorKind::NotFound};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::sys::statfs::{PROC_SUPER_MAGIC, statfs};

use super::checks::check_type;
use super::location::Location;
use super::trust::{MOST_LINKS, is_trusted};
use crate::error::{Error, NotReady, Result};
use crate::sys::{own_table, process};

/// The permissions that a new lock's owner always gets.
const OWNER: u32 = 0o600;

#[derive(Clone, Copy)]
pub enum Access<'a> {
    /// Never creates or changes anything.
    Read,
    /// If the file is missing, the function may refuse to create it, or give its exact mode.
    Write(&'a dyn Fn() -> Result<Option<u32>>),
}

/// Opens the file at `path`. Returns it with the names that led to it: links, and then its own.
pub fn find(
    location: &Location,
    path: &Path,
    access: Access,
) -> Result<(File, Metadata, Vec<PathBuf>)> {
    let failed = location.cannot("open the lock file");
    // So that even a bare name has a directory.
    let mut names = vec![Path::new(".").join(path)];
    let write = matches!(access, Access::Write(_));
    if let Some(descriptor) = location.descriptor {
        let file = open_existing(&descriptor_path(&descriptor), write, 0).map_err(&failed)?;
        let metadata = file.metadata().map_err(failed)?;
        // The descriptor may come from another mount namespace, where its path is another file's.
        if metadata.nlink() > 0 && !leads_to(path, &metadata) {
            names = vec![descriptor_path(&descriptor)];
        }
        return Ok((file, metadata, names));
    }
    let mut links = 0..MOST_LINKS;
    loop {
        let name = &names[names.len() - 1];
        // Look before opening: to open a FIFO or a device can block, or have effects.
        let found = match fs::symlink_metadata(name) {
            Ok(link) if is_refused(location, &link) => return Err(refusal(location)),
            // Let the kernel follow the link first: in a sticky directory it may refuse to.
            Ok(link) if link.is_symlink() && !location.named => match fs::metadata(name) {
                Ok(file) => {
                    check_type(location, &file)?;
                    let text = links.next().ok_or(NotFound.into()).and_then(|_| name.read_link());
                    let target =
                        name.with_file_name(text.map_err(location.cannot("follow the link"))?);
                    if !is_in_proc(name) || leads_to(&target, &file) {
                        names.push(target);
                        continue;
                    }
                    open_existing(name, write, 0)
                }
                Err(error) => Err(error),
            },
            Ok(metadata) => {
                check_type(location, &metadata)?;
                open_existing(name, write, libc::O_NOFOLLOW)
            }
            Err(error) => Err(error),
        };
        match (found, access) {
            (Ok(file), _) => return file.metadata().map(|it| (file, it, names)).map_err(failed),
            (Err(error), _) if error.kind() == NotFound && names.len() > 1 => names.truncate(1),
            (Err(error), Access::Write(mode)) if error.kind() == NotFound => {
                let name = &place_to_create(location, name)?;
                create(location, name, mode()?).map_err(location.cannot("create the lock file"))?;
            }
            (Err(error), _) if error.kind() == io::ErrorKind::WouldBlock => {
                return Err(NotReady::Leased.at(&location.path));
            }
            (Err(error), _) => return Err(failed(error)),
        }
    }
}

fn is_refused(location: &Location, file: &Metadata) -> bool {
    location.refuse_others_links && file.is_symlink() && !is_trusted(file)
}

fn refusal(location: &Location) -> Error {
    let cause = "this is another user's symbolic link; remove it, or use another path";
    let source = io::Error::new(io::ErrorKind::PermissionDenied, cause);
    location.cannot("open the lock file")(source).with_errno(Some(libc::EACCES))
}

/// The path at which to create the file. `O_CREAT` follows anyone's link to a missing file, so with
/// `refuse_others_links` we follow the links here, and check the owner of each.
fn place_to_create(location: &Location, path: &Path) -> Result<PathBuf> {
    if !location.refuse_others_links || location.named {
        return Ok(path.to_owned());
    }
    let mut names = link_chain(path);
    if names.iter().any(|name| name.symlink_metadata().is_ok_and(|it| is_refused(location, &it))) {
        return Err(refusal(location));
    }
    Ok(names.pop().unwrap_or_default())
}

/// A link such as `/proc/PID/fd/N` leads straight to a file. Its text only describes that file, which
/// may be deleted, or in another mount namespace.
fn is_in_proc(link: &Path) -> bool {
    let file_system = link.parent().and_then(|directory| statfs(directory).ok());
    file_system.is_some_and(|it| it.filesystem_type() == PROC_SUPER_MAGIC)
}

fn leads_to(path: &Path, file: &Metadata) -> bool {
    absolute_or_relative(path, Path::metadata).is_ok_and(|found| same_file(&found, file))
}

/// `path`, and the targets of the links that it leads through. The last need not exist.
pub fn link_chain(path: &Path) -> Vec<PathBuf> {
    let target = |name: &PathBuf| Some(name.with_file_name(name.read_link().ok()?));
    std::iter::successors(Some(Path::new(".").join(path)), target).take(MOST_LINKS).collect()
}

pub fn same_file(one: &Metadata, other: &Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}

/// Uses an absolute path. If that fails, and it leads through the working directory, goes from
/// there: a process may be in a directory whose ancestors it may not search.
pub fn absolute_or_relative<T>(
    path: &Path,
    work: impl Fn(&Path) -> io::Result<T>,
) -> io::Result<T> {
    work(path).or_else(|error| match std::env::current_dir().map(|here| path.strip_prefix(here)) {
        Ok(Ok(rest)) => work(&Path::new(".").join(rest)),
        _ => Err(error),
    })
}

/// Without `O_CREAT`, which `fs.protected_regular` refuses on others' files in a sticky directory.
pub fn open_existing(path: &Path, write: bool, flags: libc::c_int) -> io::Result<File> {
    let flags = flags | libc::O_NONBLOCK | libc::O_NOCTTY;
    let open = |flags| OpenOptions::new().read(true).write(write).custom_flags(flags).open(path);
    if write { open(flags) } else { keeping_access_time(|more| open(flags | more)) }
}

/// Opens with `O_NOATIME`, so that `systemd-tmpfiles` does not count an inspection as a use. Only
/// the file's owner and root may, so others open without it. `open` must add the given flag to its
/// own.
pub fn keeping_access_time(open: impl Fn(libc::c_int) -> io::Result<File>) -> io::Result<File> {
    match open(libc::O_NOATIME) {
        Err(error) if error.raw_os_error() == Some(libc::EPERM) => open(0),
        opened => opened,
    }
}

pub fn descriptor_path(file: &impl AsRawFd) -> PathBuf {
    let owner = if own_table::is_this_threads() { "thread-self" } else { "self" };
    PathBuf::from(format!("/proc/{owner}/fd/{}", file.as_raw_fd()))
}

/// Makes an empty file, unless another process does so first.
pub fn create(location: &Location, path: &Path, mode: Option<u32>) -> io::Result<()> {
    let default: u32 = if location.named { 0o600 } else { 0o666 };
    // Under a umask such as 0277, the owner could not open the file again.
    let strict_umask = || process::umask().filter(|umask| umask & OWNER != 0);
    let exact = mode.or_else(|| strict_umask().map(|umask| default & !umask | OWNER));
    if exact.is_some_and(|mode| create_with_mode(path, mode).is_ok()) {
        return Ok(());
    }
    // A link may be another user's, who then chooses the file. It gets no more than the default mode
    // here, and the rest when it is set up, if the link is ours.
    let through_link = !location.named && !location.refuse_others_links && path.is_symlink();
    let mut options = OpenOptions::new();
    options.write(true).create(true).create_new(!through_link);
    let widest = if through_link && mode.is_some() { 0o644 } else { 0o777 };
    let file = match options.mode(exact.unwrap_or(default) & widest).open(path) {
        Err(error) if error.kind() == AlreadyExists => return Ok(()),
        created => created?,
    };
    let found = file.metadata()?.mode() & 0o777;
    match exact.filter(|_| !through_link).unwrap_or(found | OWNER) {
        wanted if wanted == found => Ok(()),
        // Some file systems have no modes.
        wanted => file
            .set_permissions(Permissions::from_mode(wanted))
            .or_else(|error| if found & OWNER == OWNER { Ok(()) } else { Err(error) }),
    }
}

/// Names the file only once it has its mode, so that the umask never shuts another user out.
fn create_with_mode(path: &Path, mode: u32) -> io::Result<()> {
    let directory = path.parent().unwrap_or(path);
    let file = OpenOptions::new().write(true).custom_flags(libc::O_TMPFILE).open(directory)?;
    file.set_permissions(Permissions::from_mode(mode))?;
    Ok(nix::unistd::linkat(
        AT_FDCWD,
        &descriptor_path(&file),
        AT_FDCWD,
        path,
        AtFlags::AT_SYMLINK_FOLLOW,
    )?)
}
