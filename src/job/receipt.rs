//! How a command's descendants recognise the hold that they run under.

use std::fmt;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::tag::{HoldKind, MemberByte};
use crate::file::Location;
use crate::format::layout;

/// Names one hold of a job. As text it is `PATH:MEMBER:TOKEN:WRAPPER:BYTE:KIND`, in hexadecimal.
/// Older releases write only the first three or four fields, and ignore the rest.
#[derive(Clone, Copy, Debug)]
pub struct Receipt {
    /// Unlike the inode, this outlasts the file.
    pub(super) path_hash: u64,
    pub(super) member: u16,
    /// Random, since the member's number is reused.
    pub(super) token: u64,
    /// Its pid.
    pub(super) wrapper: Option<u32>,
    /// The member's proof of life and what it holds, for when the file no longer says.
    pub(super) hold: Option<(MemberByte, HoldKind)>,
}

pub(super) fn path_hash(path: &Path) -> u64 {
    let path: PathBuf = std::path::absolute(path).unwrap_or_default().components().collect();
    layout::fnv1a(path.as_os_str().as_bytes())
}

impl Receipt {
    /// Reads what `Display` writes.
    pub fn parse(text: &str) -> Option<Self> {
        let mut fields = text.split(':').map(|field| u64::from_str_radix(field, 16).ok());
        let mut next = || fields.next().flatten();
        let kind = |number: u64| match number {
            0 => Some(HoldKind::Exclusive),
            1 => Some(HoldKind::Shared),
            slot => (slot - 2).try_into().ok().map(HoldKind::Slot),
        };
        Some(Self {
            path_hash: next()?,
            member: next()?.try_into().ok()?,
            token: next()?,
            wrapper: next().and_then(|pid| pid.try_into().ok()),
            hold: next().map(|byte| MemberByte(byte as i64)).zip(next().and_then(kind)),
        })
    }

    /// Equal for jobs that were given the same path.
    pub fn path_hash(&self) -> u64 {
        self.path_hash
    }

    /// The [`path_hash`](Self::path_hash) that a hold on that lock would have.
    pub fn path_hash_of(location: &Location) -> u64 {
        path_hash(&location.path)
    }

    /// The pid of the job's wrapper. The first release does not give it.
    pub fn wrapper(&self) -> Option<u32> {
        self.wrapper
    }

    /// What the job holds, if its proof of life is among these kernel locks.
    pub fn proven_by(&self, locks: &[Range<i64>]) -> Option<HoldKind> {
        self.hold.filter(|(byte, _)| locks.contains(&byte.own())).map(|(_, kind)| kind)
    }
}

impl fmt::Display for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}:{:x}:{:x}", self.path_hash, self.member, self.token)?;
        let Some(wrapper) = self.wrapper else { return Ok(()) };
        write!(f, ":{wrapper:x}")?;
        let Some((MemberByte(byte), kind)) = self.hold else { return Ok(()) };
        let kind = match kind {
            HoldKind::Exclusive => 0,
            HoldKind::Shared => 1,
            HoldKind::Slot(slot) => u32::from(slot) + 2,
        };
        write!(f, ":{byte:x}:{kind:x}")
    }
}
