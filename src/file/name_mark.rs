//! Noticing that a deleted or replaced file of the same name is still in use.
//!
//! Each member read-locks one byte of the directory of each name that led it to the file: the name
//! that it was given, and those that links pointed to. The offset is a hash of the name, then the
//! file's inode number. A member marks first and looks second, so of two members with one name and
//! different inodes, at least one sees the other.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::location::Location;
use super::lock_file::LockFile;
use super::path::{absolute_or_relative, link_chain};
use super::path_mark;
use crate::format::layout::fnv1a;
use crate::sys::PrivateFile;
use crate::sys::range_lock;

/// Some byte ranges of a file or a directory, in which to look for kernel locks.
pub struct Place {
    /// `None` for any file.
    pub file: Option<Metadata>,
    pub ranges: Vec<Range<i64>>,
}

impl Place {
    pub fn contains(&self, lock: &Range<i64>) -> bool {
        self.ranges.iter().any(|range| range.start <= lock.start && lock.end <= range.end)
    }
}

/// A member's mark on one name. Once placed, it lasts until it is lifted or its descriptor is
/// closed.
pub struct NameMark {
    pub directory: PrivateFile,
    path: PathBuf,
    /// The bytes of every inode of this name.
    inodes: Range<i64>,
    ours: i64,
}

impl NameMark {
    /// One mark, not yet placed, for each of the file's names. A name whose directory is gone or
    /// unreadable gets none, so its deletion goes unnoticed.
    pub fn open_all(file: &LockFile) -> io::Result<Vec<Self>> {
        let mut marks = Vec::new();
        for path in &file.names {
            let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { continue };
            let directory = match PrivateFile::open(file.descriptors, |flags| {
                absolute_or_relative(parent, |at| open_directory(at, flags))
            }) {
                Err(error) if matches!(error.raw_os_error(), Some(libc::EACCES | libc::ENOENT)) => {
                    continue;
                }
                opened => opened?,
            };
            let inodes = all_inodes(name);
            let ours = byte(name, file.metadata.ino());
            marks.push(Self { directory, path: path.clone(), inodes, ours });
        }
        Ok(marks)
    }

    /// Returns false if another inode of this name is in use.
    pub fn place(&self) -> io::Result<bool> {
        let directory = self.directory.file();
        range_lock::share(directory, self.ours..self.ours + 1)?;
        // Our own mark is invisible through its description, so one call serves a lone member.
        if range_lock::locate(directory, self.inodes.clone())?.is_none() {
            return Ok(true);
        }
        let others = [self.inodes.start..self.ours, self.ours + 1..self.inodes.end];
        Ok(!is_marked(directory, &self.path, others.into())?)
    }

    /// The member must not use the lock before it has placed the mark again.
    pub fn lift(&self) {
        range_lock::release(self.directory.file(), self.inodes.clone());
    }
}

/// Where an earlier file of one of the lock's names is still marked: in a directory, or by a path
/// mark. `file` is the one that has the name now, if any.
pub fn of_old_files(location: &Location, file: Option<&LockFile>) -> Vec<Place> {
    let marked = |path: &PathBuf| {
        let name = path.file_name()?;
        let directory = absolute_or_relative(path.parent()?, |at| open_directory(at, 0)).ok()?;
        let ranges = match file {
            Some(file) => others(name, file.metadata.ino()).into(),
            None => vec![all_inodes(name)],
        };
        let metadata = directory.metadata().ok()?;
        is_marked(&directory, path, ranges.clone())
            .ok()?
            .then_some(Place { file: Some(metadata), ranges })
    };
    let names = file.map_or_else(|| link_chain(&location.path), |file| file.names.clone());
    let held = path_mark::of_predecessor(location, file);
    let held = held.map(|mark| Place { file: None, ranges: vec![mark] });
    names.iter().filter_map(marked).chain(held).collect()
}

/// Whether these bytes of `path`'s directory have a mark of that name.
fn is_marked(directory: &File, path: &Path, mut unseen: Vec<Range<i64>>) -> io::Result<bool> {
    while let Some(range) = unseen.pop() {
        match range_lock::locate(directory, range.clone())? {
            None => {}
            // Another program's lock, which hides any marks beneath it.
            Some(lock) if lock.end - lock.start > 1 => {
                let mut marks = range_lock::listed_bytes(directory).into_iter();
                if marks.any(|mark| range.contains(&mark) && !is_hash_collision(path, mark)) {
                    return Ok(true);
                }
            }
            Some(mark) if is_hash_collision(path, mark.start) => {
                unseen.extend([range.start..mark.start, mark.end..range.end]);
            }
            // Look again: it may have been a collision whose user and file have just gone.
            Some(mark) if range_lock::locate(directory, mark.clone())?.is_none() => {
                unseen.push(range);
            }
            Some(_) => return Ok(true),
        }
    }
    Ok(false)
}

/// Whether the mark is that of another file in the directory, whose name only hashes like `path`'s.
fn is_hash_collision(path: &Path, mark: i64) -> bool {
    let Some(Ok(entries)) =
        path.parent().map(|parent| absolute_or_relative(parent, |at| at.read_dir()))
    else {
        return false;
    };
    entries.flatten().any(|entry| {
        let name = entry.file_name();
        first_byte(&name) >> 32 == mark >> 32
            && Some(&*name) != path.file_name()
            && fs::metadata(entry.path()).is_ok_and(|file| byte(&name, file.ino()) == mark)
    })
}

/// Where the marks of other files of that name lie.
fn others(name: &OsStr, inode: u64) -> [Range<i64>; 2] {
    [first_byte(name)..byte(name, inode), byte(name, inode) + 1..all_inodes(name).end]
}

fn all_inodes(name: &OsStr) -> Range<i64> {
    first_byte(name)..first_byte(name) + (1 << 32)
}

/// Thirty bits of the name. The product spreads the hash's low bits, which mix best, upwards.
fn first_byte(name: &OsStr) -> i64 {
    ((fnv1a(name.as_bytes()).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 34) << 32) as i64
}

fn byte(name: &OsStr, inode: u64) -> i64 {
    first_byte(name) + i64::from((inode ^ (inode >> 32)) as u32)
}

fn open_directory(path: &Path, flags: libc::c_int) -> io::Result<File> {
    File::options().read(true).custom_flags(flags | libc::O_DIRECTORY).open(path)
}
