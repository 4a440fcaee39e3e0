//! Finding, creating and opening the lock file, and refusing anything that is not one.

use std::fs::{self, File, Metadata, OpenOptions, Permissions};
use std::io::{self, ErrorKind::AlreadyExists, ErrorKind::NotFound};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, FallocateFlags, fallocate};

use super::place::Place;
use crate::error::{ErrorKind, Result};
use crate::format::Table;
use crate::format::layout::{BadHeader, FORMAT, HEADER_BYTES, Layout, MAX_MEMBERS};
use crate::sys::{Mapping, above_stdio};

/// File systems on which two hosts can open one file, yet map different pages.
const REMOTE: [(u32, &str); 17] = [
    (0x0000_6969, "NFS"),
    (0x0000_517b, "SMB"),
    (0xff53_4d42, "SMB"),
    (0xfe53_4d42, "SMB"),
    (0x0102_1997, "9P"),
    (0x00c3_6400, "Ceph"),
    (0x5346_414f, "AFS"),
    (0x6b41_4653, "AFS"),
    (0x0116_1970, "GFS2"),
    (0x7461_636f, "OCFS2"),
    (0x0bd0_0bd0, "Lustre"),
    (0x4750_4653, "GPFS"),
    (0x1983_0326, "BeeGFS"),
    (0xaad7_aaea, "PanFS"),
    (0x7375_7245, "Coda"),
    (0x786f_4256, "a VirtualBox shared folder"),
    (0x6573_5546, "FUSE"),
];

#[derive(Clone, Copy)]
pub enum Access<'a> {
    /// Never creates or changes anything.
    Read,
    /// If the file is missing, the function may refuse to create it, or give its exact mode.
    Write(&'a dyn Fn() -> Result<Option<u32>>),
}

pub struct LockFile {
    pub place: Place,
    /// The description that is mapped, and that probes. It carries no kernel lock.
    pub file: Arc<File>,
    /// Absolute, and not a symbolic link.
    pub resolved: PathBuf,
    /// As it was when opened.
    pub metadata: Metadata,
    /// The lowest number for this descriptor, and for those of the members.
    pub floor: RawFd,
}

impl LockFile {
    pub fn open(place: Place, access: Access, floor: RawFd) -> Result<Self> {
        let mut resolved = std::path::absolute(&place.path).map_err(|_| {
            place.error(
                ErrorKind::InvalidOption,
                "the lock file's path is empty, or the working directory is gone",
            )
        })?;
        // Look before opening: to open a FIFO or a device can block, or have effects.
        let file = loop {
            let found = match fs::symlink_metadata(&resolved) {
                Ok(metadata) if metadata.is_symlink() && !place.named => {
                    match fs::metadata(&resolved) {
                        Ok(target) => {
                            check_type(&place, &target)?;
                            resolved =
                                resolved.canonicalize().map_err(place.cannot("follow the link"))?;
                            continue;
                        }
                        Err(error) => Err(error),
                    }
                }
                Ok(metadata) => {
                    check_type(&place, &metadata)?;
                    open_existing(&resolved, matches!(access, Access::Write(_)), libc::O_NOFOLLOW)
                }
                Err(error) => Err(error),
            };
            match (found, access) {
                (Err(error), Access::Write(mode)) if error.kind() == NotFound => {
                    create(&place, &resolved, mode()?)
                        .map_err(place.cannot("create the lock file"))?;
                }
                (found, _) => {
                    break found
                        .and_then(|file| above_stdio(file, floor))
                        .map_err(place.cannot("open the lock file"))?;
                }
            }
        };
        let metadata = file.metadata().map_err(place.cannot("open the lock file"))?;
        check_type(&place, &metadata)?;
        check_file_system(&place, &file)?;
        Ok(Self { place, file: Arc::new(file), resolved, metadata, floor })
    }

    /// A new description of the same inode, even if its name has gone.
    pub fn reopen(&self) -> io::Result<File> {
        let identity = |metadata: &Metadata| (metadata.dev(), metadata.ino());
        match open_existing(&self.resolved, true, libc::O_NOFOLLOW) {
            Ok(file) if identity(&file.metadata()?) == identity(&self.metadata) => Ok(file),
            _ => open_existing(&descriptor_path(&self.file), true, 0),
        }
    }

    pub fn current_metadata(&self) -> Result<Metadata> {
        self.file.metadata().map_err(self.place.cannot("read the lock file"))
    }

    /// The layout and the epoch, or `None` if the file is empty. It reads, so it cannot fault.
    ///
    /// While the file is `in_use`, zeros count as empty too: see [`LockFile::grow`].
    pub fn read_header(&self, in_use: bool) -> Result<Option<(Layout, u64)>> {
        let mut page: [u8; 4096] = [0; 4096];
        let length =
            self.file.read_at(&mut page, 0).map_err(self.place.cannot("read the lock file"))?;
        let (kind, message) = match Layout::decode(&page[..length.min(HEADER_BYTES)]) {
            _ if length == 0 || in_use && page.starts_with(&[0; HEADER_BYTES]) => return Ok(None),
            Ok(layout) => return Ok(Some((layout, u64::from_ne_bytes(page.as_chunks().0[layout.epoch()])))),
            Err(BadHeader::Foreign) => (
                ErrorKind::NotALock,
                "not an anonlock file, or no longer one; it was left as it is. A lock needs a file of its own, so use another path, or empty this file if it was a lock".to_owned(),
            ),
            Err(BadHeader::Newer(format)) => (
                ErrorKind::NewerFormat,
                format!("the lock file has format {format}, which is newer than format {FORMAT}; upgrade anonlock"),
            ),
            Err(BadHeader::Damaged) => (
                ErrorKind::Damaged,
                "the lock file's header is damaged; remove the file to start anew".to_owned(),
            ),
        };
        Err(self.place.error(kind, message))
    }

    pub fn map(&self, layout: Layout, epoch: u64, bytes: u64) -> Result<Table> {
        let mapping = Mapping::shared(&self.file, layout.file_bytes(MAX_MEMBERS));
        Ok(Table::new(
            mapping.map_err(self.place.cannot("map the lock file"))?,
            layout,
            epoch,
            bytes,
        ))
    }

    /// The only way in which the file grows. A late `ftruncate` could shrink it, and would leave
    /// holes, which are a SIGBUS on a full disk.
    ///
    /// Returns false if the file was emptied just before. We have then filled it with zeros, which
    /// would be refused for good, so we empty it again.
    pub fn grow(&self, bytes: u64) -> Result<bool> {
        let failed = self.place.cannot("grow the lock file");
        while let Err(errno) = fallocate(&*self.file, FallocateFlags::empty(), 0, bytes as i64) {
            if errno != Errno::EINTR {
                return Err(failed(errno.into()));
            }
        }
        let emptied = self.read_header(true)?.is_none();
        if emptied {
            self.file.set_len(0).map_err(failed)?;
        }
        Ok(!emptied)
    }
}

/// Without `O_CREAT`, which `fs.protected_regular` refuses on others' files in a sticky directory.
fn open_existing(path: &Path, write: bool, flags: libc::c_int) -> io::Result<File> {
    let flags = flags | libc::O_NONBLOCK | libc::O_NOCTTY;
    OpenOptions::new().read(true).write(write).custom_flags(flags).open(path)
}

fn descriptor_path(file: &File) -> PathBuf {
    PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()))
}

/// Makes an empty file, unless another process does so first.
fn create(place: &Place, path: &Path, mode: Option<u32>) -> io::Result<()> {
    if mode.is_some_and(|mode| create_with_mode(path, mode).is_ok()) {
        return Ok(());
    }
    let mut options = OpenOptions::new();
    options.write(true).mode(mode.unwrap_or(if place.named { 0o600 } else { 0o666 }));
    let created = if !place.named && path.is_symlink() {
        options.create(true).open(path)
    } else {
        options.create_new(true).open(path)
    };
    match created {
        Err(error) if error.kind() != AlreadyExists => Err(error),
        _ => Ok(()),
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

fn check_type(place: &Place, metadata: &Metadata) -> Result<()> {
    let kind = metadata.file_type();
    let what = match () {
        _ if kind.is_dir() => "a directory",
        _ if kind.is_fifo() => "a FIFO",
        _ if kind.is_socket() => "a socket",
        _ if kind.is_symlink() => "a symbolic link, which a named lock never follows",
        _ if !kind.is_file() => "a device",
        _ if place.named && metadata.uid() != nix::unistd::geteuid().as_raw() => {
            "owned by another user, so it cannot be your named lock"
        }
        _ => return Ok(()),
    };
    let remedy = if place.named {
        "remove it, or use another name"
    } else {
        "give the path of a regular file, which need not exist"
    };
    Err(place.error(ErrorKind::NotALock, format!("this is {what}; {remedy}")))
}

fn check_file_system(place: &Place, file: &File) -> Result<()> {
    let found = nix::sys::statfs::fstatfs(file).map(|info| info.filesystem_type().0 as u32);
    match REMOTE.iter().find(|(magic, _)| Ok(*magic) == found) {
        None => Ok(()),
        Some((_, name)) => Err(place.error(
            ErrorKind::UnsupportedFileSystem,
            format!("the file is on {name}, where a mapping is not coherent across hosts, so two could hold the lock; use a local file system, such as /dev/shm"),
        )),
    }
}
