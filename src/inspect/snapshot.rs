//! Reading the whole state of a lock.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use super::members::{MemberInfo, State, describe};
use super::obstacle::{self, Obstacle};
use super::process_scan::ProcessScan;
use super::stopped::StoppedProcesses;
use super::{commands, flocks};
use crate::contest::registers;
use crate::error::{ErrorKind, Result};
use crate::file::liveness::{self, Health, Users};
use crate::file::{Location, LockFile, OpenRequest};
use crate::format::layout::{FORMAT, HOLD, Layout};
use crate::format::{Algorithm, HoldWord, Id, record};
use crate::sys::Word;

/// What `anonlock dump` shows. The lock goes on while it is read, so the parts may be of slightly
/// different moments.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Snapshot {
    /// The lock file.
    pub path: PathBuf,
    /// The version of its format.
    pub format: u32,
    /// Which algorithm decides who enters.
    pub algorithm: Algorithm,
    /// The paper's n.
    pub contenders: usize,
    /// The size of a [`Mutex`](crate::Mutex)'s value, or 0.
    pub data_bytes: usize,
    /// Whether the last exclusive holder never finished.
    pub owner_died: bool,
    /// The id of each register's owner, in physical order.
    pub registers: Vec<Option<usize>>,
    /// Holders first, then waiters by turn, then the rest.
    pub members: Vec<MemberInfo>,
    /// What else would keep a job waiting.
    pub obstacles: Vec<Obstacle>,
}

/// Reads the state of the lock at `path`. It needs only read access, and never creates, changes or
/// waits for the lock. An empty file reads as a new lock with the default shape. So does a missing
/// one while a deleted file of that name is in use, which [`Snapshot::obstacles`] then says.
///
/// ```
/// # let directory = tempfile::tempdir()?;
/// # let path = directory.path().join("lock");
/// let mut lock = anonlock::Lock::open(&path)?;
/// let _guard = lock.lock()?;
///
/// let holder = &anonlock::inspect(&path)?.members[0];
/// assert_eq!((holder.state, holder.pid), (anonlock::State::Holding, std::process::id()));
/// # Ok::<(), std::io::Error>(())
/// ```
pub fn inspect(path: impl AsRef<Path>) -> Result<Snapshot> {
    Location::file(path.as_ref()).sparing_fcntl_locks(|it| read(it, &ProcessScan::default()))
}

/// Like [`inspect`], for the lock of [`Lock::named`](crate::Lock::named).
pub fn inspect_named(name: &str) -> Result<Snapshot> {
    Location::named(name)?.sparing_fcntl_locks(|it| read(it, &ProcessScan::default()))
}

pub fn read(location: &Location, scan: &ProcessScan) -> Result<Snapshot> {
    let missing = match LockFile::open_to_read(location) {
        Err(error) if error.errno() == libc::ENOENT => error,
        opened => return read_file(&opened?, scan),
    };
    let users = obstacle::old_file_users(location, None, scan).ok_or(missing)?;
    match LockFile::open_to_read(location) {
        // The file has been created since, and those may have been its own users.
        Ok(file) => read_file(&file, scan),
        Err(_) => {
            let layout = OpenRequest::default().layout(location)?;
            Ok(Snapshot { obstacles: vec![users], ..unused(location, layout) })
        }
    }
}

/// A lock with no members.
fn unused(location: &Location, layout: Layout) -> Snapshot {
    Snapshot {
        path: location.path.clone(),
        format: FORMAT,
        algorithm: layout.shape.algorithm,
        contenders: layout.shape.contenders,
        data_bytes: layout.data.size,
        owner_died: false,
        registers: vec![None; layout.shape.registers],
        members: Vec::new(),
        obstacles: Vec::new(),
    }
}

pub fn read_file(file: &LockFile, scan: &ProcessScan) -> Result<Snapshot> {
    let failed = file.location.cannot("read the lock file");
    let header = file.read_header(false)?;
    let (layout, epoch) = match header {
        Some(header) => header,
        None => (OpenRequest::default().layout(&file.location)?, 0),
    };
    // Asked before the copy is made: once an epoch has a member, its set-up is over.
    let attached = liveness::users(&file.file, Some(epoch)).map_err(&failed)? == Users::Members;
    let table = file.copy(layout, header.is_some())?;
    if (attached && !table.records_intact()
        || liveness::has_other_epoch(&file.file, epoch).map_err(&failed)?)
        && file.read_header(false)? == header
    {
        let message = "the lock file was truncated or overwritten while in use; it starts anew when its users have finished";
        return Err(file.location.error(ErrorKind::InUse, message));
    }

    let hold = HoldWord(table.word(HOLD).load(Relaxed));
    let alive = |id: Id| liveness::probe(&file.file, table.epoch, id) == Health::Alive;
    let stopped = StoppedProcesses::new(file, &table, scan);
    let mut members = describe(file, &table, scan, &stopped, alive);
    commands::find(file, &table, scan, &mut members);
    let mut obstacles =
        Vec::from_iter(obstacle::foreign_range(file, epoch, scan).map_err(&failed)?);
    obstacles.extend(flocks::obstacle(file, scan));
    obstacles.extend(obstacle::old_file_users(&file.location, Some(file), scan));
    obstacles.extend(stopped.obstacle(alive));
    let held = members.iter().any(|member| member.state == State::Holding);
    let has_ended = |id: Id| {
        id.index() < table.used()
            && record::is_carried(table.record(id))
            && members.iter().all(|member| member.id != id.index())
    };
    let owner = |register: &Word| {
        registers::owner(layout.shape.algorithm, register)
            .filter(|&id| !has_ended(id))
            .map(Id::index)
    };
    Ok(Snapshot {
        owner_died: if held { hold } else { hold.orphaned() }.owner_died(),
        registers: table.registers().iter().map(owner).collect(),
        members,
        obstacles,
        ..unused(&file.location, layout)
    })
}
