//! The kernel locks of a block: a hold whose proof of life lies on a shell's description.
//!
//! The next `9>` empties the file, so the description itself must tell what it holds. It does so by
//! a second byte, the tag. Like the member's byte, it says who holds, and never decides it. An
//! epoch's range has zones of 65,536 bytes:
//!
//! | zone | at four times | length | meaning |
//! |---|---|---|---|
//! | 0 | the member's number | 1 | its proof of life |
//! | 4 | the member's number | 2 | a live process is moving that proof, or clearing it |
//! | 5 | the member's number | 2 | its adopter's: see `liveness.rs` |
//! | 8 | the member's number | 1 | the tag of a shared hold |
//! | 9 | the member's number | 1 | the tag of an exclusive hold |
//! | 10 | the slot's number | 1 | the tag of a slot |

use std::ops::Range;

use crate::file::liveness::{EPOCH_BYTES, STRIDE};
use crate::format::{Id, Mode};

const ZONE_BYTES: i64 = 1 << 16;
const MEMBERS: i64 = 0;
const MOVING: i64 = 4;
const SHARED: i64 = 8;
const EXCLUSIVE: i64 = 9;
const SLOTS: i64 = 10;

/// What a description holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HoldKind {
    /// The lock, alone.
    Exclusive,
    /// A share without a slot.
    Shared,
    /// The slot of this number.
    Slot(u16),
}

impl HoldKind {
    /// What a member has that asked for `mode`, and was granted `slot`.
    pub fn granted(mode: Mode, slot: Option<u16>) -> Self {
        if mode == Mode::Exclusive {
            Self::Exclusive
        } else {
            slot.map_or(Self::Shared, Self::Slot)
        }
    }

    /// Its slot's number, if it has one.
    pub fn slot(self) -> Option<u16> {
        if let Self::Slot(slot) = self { Some(slot) } else { None }
    }

    /// Whether this hold is of the kind that `mode` asks for.
    pub fn satisfies(self, mode: Mode) -> bool {
        match (self, mode) {
            (Self::Slot(slot), Mode::Slot(slots)) => slot < slots,
            pair => {
                matches!(pair, (Self::Exclusive, Mode::Exclusive) | (Self::Shared, Mode::Shared))
            }
        }
    }

    /// The hold that a lock stands for, if it is a tag.
    pub fn of(lock: &Range<i64>) -> Option<Self> {
        match zone(lock.start) {
            _ if lock.end - lock.start != 1 => None,
            SHARED => Some(Self::Shared),
            EXCLUSIVE => Some(Self::Exclusive),
            SLOTS => Some(Self::Slot(number(lock.start) as u16)),
            _ => None,
        }
    }
}

/// The offset of a member's own byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemberByte(pub i64);

impl MemberByte {
    /// The member whose byte a lock covers, or the byte after it, or both.
    pub fn of(lock: &Range<i64>) -> Option<Self> {
        let byte = lock.start - lock.start % STRIDE;
        (zone(byte) == MEMBERS && lock.end <= byte + 2).then_some(Self(byte))
    }

    pub fn id(self) -> Id {
        Id::from_index(number(self.0) as usize)
    }

    pub fn own(self) -> Range<i64> {
        self.0..self.0 + 1
    }

    /// The byte after the member's own. An adopter must lock both.
    pub fn next(self) -> Range<i64> {
        self.0 + 1..self.0 + 2
    }

    /// Locked by whoever moves this member's proof of life to a shell, or clears it there.
    pub fn moving(self) -> Range<i64> {
        self.0 + MOVING * ZONE_BYTES..self.0 + MOVING * ZONE_BYTES + 2
    }

    pub fn tag(self, held: HoldKind) -> Range<i64> {
        let start = match held {
            HoldKind::Shared => self.0 + SHARED * ZONE_BYTES,
            HoldKind::Exclusive => self.0 + EXCLUSIVE * ZONE_BYTES,
            HoldKind::Slot(slot) => {
                self.0 - self.0 % EPOCH_BYTES + SLOTS * ZONE_BYTES + STRIDE * i64::from(slot)
            }
        };
        start..start + 1
    }
}

fn zone(offset: i64) -> i64 {
    offset % EPOCH_BYTES / ZONE_BYTES
}

fn number(offset: i64) -> i64 {
    offset % ZONE_BYTES / STRIDE
}
