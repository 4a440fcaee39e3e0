//! How a command's descendants recognise the hold that they run under.

use std::fmt;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::tag::{HoldKind, MemberByte};
use crate::file::Location;
use crate::format::layout;

/// Names one hold of a job. As text it is `PATH:MEMBER:TOKEN:WRAPPER:BYTE:KIND`, in hexadecimal.
#[derive(Clone, Copy, Debug)]
pub struct Receipt {
    /// Unlike the inode, this outlasts the file.
    pub(super) path_hash: u64,
    pub(super) member: u16,
    /// Random, since the member's number is reused.
    pub(super) token: u64,
    /// Its pid.
    pub(super) wrapper: u32,
    /// The member's proof of life and what it holds, for when the file no longer says.
    pub(super) proof: MemberByte,
    pub(super) kind: HoldKind,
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
            wrapper: next()?.try_into().ok()?,
            proof: MemberByte(i64::try_from(next()?).ok().filter(|&byte| byte < i64::MAX)?),
            kind: kind(next()?)?,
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

    /// With this process as its wrapper, which under `--background` is not the one that won the lock.
    pub fn of_this_wrapper(&self) -> Self {
        Self { wrapper: std::process::id(), ..*self }
    }

    /// The pid of the job's wrapper.
    pub fn wrapper(&self) -> u32 {
        self.wrapper
    }

    /// What the job holds, if its proof of life is among these kernel locks.
    pub fn proven_by(&self, locks: &[Range<i64>]) -> Option<HoldKind> {
        locks.contains(&self.proof.own()).then_some(self.kind)
    }
}

impl fmt::Display for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { path_hash, member, token, wrapper, proof: MemberByte(proof), kind } = *self;
        let kind = match kind {
            HoldKind::Exclusive => 0,
            HoldKind::Shared => 1,
            HoldKind::Slot(slot) => u32::from(slot) + 2,
        };
        write!(f, "{path_hash:x}:{member:x}:{token:x}:{wrapper:x}:{proof:x}:{kind:x}")
    }
}
