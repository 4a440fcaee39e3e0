//! The order in which every job takes several locks, so that no two wait for each other.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::file::Location;
use crate::file::path::link_chain;
use crate::sys::open_path;

/// A device and an inode number.
type Inode = (u64, u64);

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    /// A file with hard links, whose names would each sort elsewhere.
    Inode(Inode),
    /// Its directory and its name. These stay the same if the file is deleted and made anew.
    Name(Option<Inode>, OsString),
}

/// A lock with its place in the order. Keep it until the lock is taken.
pub struct Ranked<'a> {
    /// The lock's first mention.
    pub location: &'a Location,
    /// The file, or its directory if there is no file yet. Either keeps the inode numbers in the rank
    /// as they are: overlayfs numbers a directory anew once nothing in it is open.
    _open: Option<File>,
}

/// Sorts the locks, and drops the second mention of any. It creates no file.
pub fn lock_order(locations: &[Location]) -> Vec<Ranked<'_>> {
    if let [location] = locations {
        return vec![Ranked { location, _open: None }];
    }
    let mut files: HashSet<Inode> = HashSet::new();
    let mut all: Vec<(Rank, Ranked)> = Vec::new();
    for location in locations {
        // Not `canonicalize`: the file, or a link's target, may not exist yet.
        let path = link_chain(&location.path).pop().unwrap_or_default();
        let open = open_path(&location.path).ok().or_else(|| open_path(path.parent()?).ok());
        let rank = match location.path.metadata() {
            Ok(file) if !files.insert(inode(&file)) => continue,
            Ok(file) if file.nlink() > 1 => Rank::Inode(inode(&file)),
            _ => rank_by_name(&path),
        };
        all.push((rank, Ranked { location, _open: open }));
    }
    all.sort_by(|a, b| a.0.cmp(&b.0));
    all.dedup_by(|a, b| a.0 == b.0);
    all.into_iter().map(|(_, ranked)| ranked).collect()
}

fn rank_by_name(path: &Path) -> Rank {
    match (path.parent().and_then(|parent| parent.metadata().ok()), path.file_name()) {
        (Some(parent), Some(name)) => Rank::Name(Some(inode(&parent)), name.into()),
        // It cannot be opened either, and that will be reported.
        _ => Rank::Name(None, path.into()),
    }
}

fn inode(file: &Metadata) -> Inode {
    (file.dev(), file.ino())
}
