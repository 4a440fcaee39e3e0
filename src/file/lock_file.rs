//! An open lock file: reading its header, mapping it and growing it.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use memmap2::MmapOptions;
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};

use super::appended;
use super::checks::{check_file_system, check_type};
use super::location::Location;
use super::path::{self, Access, absolute_or_relative, descriptor_path, open_existing, same_file};
use super::retry::until_ready;
use crate::error::{Error, ErrorKind, Result};
use crate::format::Table;
use crate::format::layout::{BadHeader, FORMAT, HEADER_BYTES, Layout, MAGIC, MAX_MEMBERS};
use crate::sys::{self, CheckedFile, Descriptors, Mapping, PrivateFile, above_stdio, range_lock};

/// How long an observer waits for a pruner.
const LEASE_WAIT: Duration = Duration::from_secs(1);

pub struct LockFile {
    pub location: Location,
    /// The description that is mapped, and that probes. It carries no kernel lock.
    pub file: Arc<CheckedFile>,
    /// The absolute paths that led to it: any links, and then its own.
    pub names: Vec<PathBuf>,
    /// As it was when opened.
    pub metadata: Metadata,
    /// Who may have this descriptor, and those of the members.
    pub descriptors: Descriptors,
}

impl LockFile {
    pub fn open(location: Location, access: Access, descriptors: Descriptors) -> Result<Self> {
        Self::open_at(&location.path.clone(), location, access, descriptors)
    }

    /// For an observer, which creates and changes nothing.
    pub fn open_to_read(location: &Location) -> Result<Self> {
        until_ready(LEASE_WAIT, || Self::open(location.clone(), Access::Read, Descriptors::Private))
    }

    /// Opens whatever has the name now. The working directory may have changed since.
    pub fn open_anew(&self, access: Access) -> Result<Self> {
        let found = absolute_or_relative(&self.names[0], |path| {
            path.symlink_metadata().map(|_| path.to_owned())
        });
        let path = found.as_ref().unwrap_or(&self.names[0]);
        Self::open_at(path, self.location.clone(), access, self.descriptors)
    }

    fn open_at(
        path: &Path,
        location: Location,
        access: Access,
        descriptors: Descriptors,
    ) -> Result<Self> {
        let here = if path.is_absolute() { Ok(PathBuf::new()) } else { std::env::current_dir() };
        let Some(here) = here.ok().filter(|_| !path.as_os_str().is_empty()) else {
            let message = "the lock file's path is empty, or the working directory is gone";
            return Err(location.error(ErrorKind::InvalidOption, message));
        };
        let failed = location.cannot("open the lock file");
        let mut removed: Option<(File, Metadata)> = None;
        let (file, names, metadata) = loop {
            let (file, metadata, names) = path::find(&location, path, access)?;
            // A file that has no name was pruned as we opened it, unless the path leads to it again,
            // as a descriptor's does. It stays open meanwhile, so that its number is not reused.
            if metadata.nlink() > 0 || removed.is_some_and(|(_, it)| same_file(&it, &metadata)) {
                break (file, names, metadata);
            }
            removed = Some((file, metadata));
        };
        let names = names.iter().map(|name| here.join(name).components().collect()).collect();
        let file = above_stdio(file, descriptors).map_err(&failed)?;
        check_type(&location, &metadata)?;
        check_file_system(&location, &file)?;
        let file = CheckedFile::new(file, &metadata).map_err(failed)?;
        Ok(Self { location, file: Arc::new(file), names, metadata, descriptors })
    }

    /// The file's own path, which is not a link.
    pub fn resolved(&self) -> &Path {
        &self.names[self.names.len() - 1]
    }

    /// A new description of the same inode, even if its name has gone. `flags` are for `open`.
    pub fn reopen(&self, flags: libc::c_int) -> io::Result<File> {
        self.reopen_for(true, flags)
    }

    fn reopen_for(&self, write: bool, flags: libc::c_int) -> io::Result<File> {
        let by_name = |path: &Path| open_existing(path, write, flags | libc::O_NOFOLLOW);
        match absolute_or_relative(self.resolved(), by_name) {
            Ok(file) if self.file.same_inode(&file) => Ok(file),
            _ => open_existing(&descriptor_path(&**self.file), write, flags),
        }
    }

    /// The test takes a shared `flock` for an instant, so it uses a description that a forked child
    /// closes.
    pub fn is_flocked_exclusively(&self) -> bool {
        PrivateFile::open(Descriptors::Private, |flags| self.reopen_for(false, flags))
            .is_ok_and(|private| range_lock::is_flocked_exclusively(private.file()))
    }

    pub fn current_metadata(&self) -> Result<Metadata> {
        self.file.metadata().map_err(self.location.cannot("read the lock file"))
    }

    /// The layout and the epoch, or `None` if the file is empty. It uses `pread` and not the
    /// mapping, so it cannot raise SIGBUS.
    ///
    /// While the file is `in_use`, zeros count as empty too: see [`LockFile::grow`].
    pub fn read_header(&self, in_use: bool) -> Result<Option<(Layout, u64)>> {
        let mut page: [u8; 4096] = [0; 4096];
        let length =
            self.file.read_at(&mut page, 0).map_err(self.location.cannot("read the lock file"))?;
        if length == 0 || in_use && page.starts_with(&[0; HEADER_BYTES]) {
            return Ok(None);
        }
        if !page.starts_with(&MAGIC) && self.current_metadata()?.nlink() == 0 {
            let message = "the lock file was deleted after it was opened; open it again";
            return Err(self.location.error(ErrorKind::NotALock, message));
        }
        let layout = decode_header(&self.location, &page[..length])?;
        Ok(Some((layout, bytemuck::pod_read_unaligned(&page[8 * layout.epoch()..][..8]))))
    }

    /// Refuses a file of this `length` if something was appended to it.
    pub fn check_not_appended(&self, layout: &Layout, length: u64) -> Result<()> {
        let found = appended::first_byte(&self.file, layout, length);
        let Some(own) = found.map_err(self.location.cannot("read the lock file"))? else {
            return Ok(());
        };
        let message = format!(
            "something was appended to the lock file; it was left as it is. Get that out with `tail -c +{} FILE > SAVED`, and then `truncate -s {own} FILE`. A lock needs a file of its own",
            own + 1
        );
        Err(self.location.error(ErrorKind::NotALock, message))
    }

    /// `catch_sigbus`: a fault in the mapping is caught, and makes the table cease to be intact.
    pub fn map(&self, layout: Layout, epoch: u64, bytes: u64, catch_sigbus: bool) -> Result<Table> {
        let mapping =
            Mapping::shared(&self.file, layout.file_bytes(MAX_MEMBERS), bytes, catch_sigbus);
        let mapping = mapping.map_err(self.location.cannot("map the lock file"))?;
        Ok(Table::new(mapping, layout, epoch, bytes))
    }

    /// A private copy of all but the data. If `has_header` is false, the copy is all zeros.
    pub fn copy(&self, layout: Layout, has_header: bool) -> Result<Table> {
        let bytes = layout.file_bytes(MAX_MEMBERS);
        let parts = [0..layout.data_bytes().start, layout.data_bytes().end..bytes];
        let mapping = Mapping::copy(&self.file, bytes, if has_header { &parts } else { &[] });
        let mapping = mapping.map_err(self.location.cannot("read the lock file"))?;
        let epoch = mapping.words()[layout.epoch()].load(Relaxed);
        Ok(Table::new(mapping, layout, epoch, bytes as u64))
    }

    /// Why a table is no longer intact, if the cause is a page that the disk had no room for: it
    /// faulted, and yet the file still has it. Unless we are `alone`, another may have cut the file
    /// and set it up anew, which shows in the epoch.
    pub fn out_of_space(&self, table: &Table, alone: bool) -> Option<Error> {
        let fault = table.mapping.fault()? as u64;
        let backed = fault < table.mapping.backed();
        let (_, epoch) = self.read_header(true).ok()??;
        (backed && (alone || epoch == table.epoch)).then(|| {
            self.location.cannot("write the lock file")(io::Error::from_raw_os_error(libc::ENOSPC))
        })
    }

    /// The only way in which the file grows.
    ///
    /// Returns false if the file was emptied just before. We have then filled it with zeros, which
    /// would be refused for good, so we empty it again.
    pub fn grow(&self, bytes: u64) -> Result<bool> {
        let failed = self.location.cannot("grow the lock file");
        let length = self.current_metadata()?.len();
        let has_never_grown = |(layout, _): (Layout, u64)| length <= layout.file_bytes(1) as u64;
        if length < bytes && self.read_header(true)?.is_some_and(has_never_grown) {
            self.store_header();
        }
        sys::allocate(&self.file, bytes).map_err(&failed)?;
        let emptied = self.read_header(true)?.is_none();
        if emptied {
            self.file.set_len(0).map_err(failed)?;
        }
        Ok(!emptied)
    }

    /// ext4 can store a file's new length before its old pages. After a power cut the file would
    /// then be all zeros, and refused for good.
    ///
    /// It syncs the first page alone, since a value may have a gigabyte. If that fails, the lock
    /// works all the same.
    fn store_header(&self) {
        if fstatfs(&**self.file).is_ok_and(|it| it.filesystem_type() != TMPFS_MAGIC) {
            let first_page = MmapOptions::new().len(HEADER_BYTES).map_raw(&**self.file);
            let _ = first_page.and_then(|page| page.flush());
        }
    }
}

/// Reads the header from the first bytes of a file.
pub fn decode_header(location: &Location, bytes: &[u8]) -> Result<Layout> {
    Layout::decode(bytes).map_err(|problem| match problem {
        BadHeader::Foreign => location.error(
            ErrorKind::NotALock,
            "not an anonlock file, or no longer one; it was left as it is. A lock needs a file of its own, so use another path, or empty this file if it was a lock",
        ),
        BadHeader::Newer(format) => location.error(
            ErrorKind::NewerFormat,
            format!("the lock file has format {format}, which is newer than format {FORMAT}; upgrade anonlock"),
        ),
        BadHeader::Damaged => location.error(
            ErrorKind::Damaged,
            "the lock file's header is damaged; remove the file to start anew",
        ),
    })
}
