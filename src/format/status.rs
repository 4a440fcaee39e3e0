//! A member's status word: whether its record is in use, and whether it waits or shares.
//!
//! | bits | meaning |
//! |---|---|
//! | 0–1 | 0 free, 1 idle (or the exclusive holder), 2 waiting, 3 sharing |
//! | 2 | waiting: it was woken and has not run, so it is skipped until it does |
//! | 3–18 | waiting: 0 exclusive, 65535 shared, else the number of slots. Sharing: 0, or its slot + 1 |
//! | 19–63 | waiting: its ticket, whose top bit says that it is urgent |

use std::sync::atomic::Ordering::Acquire;

use crate::sys::Word;

/// What kind of hold a member asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Alone.
    Exclusive,
    /// Beside any number of sharers.
    Shared,
    /// As a sharer with a number of its own, below this one.
    Slot(u16),
}

impl Mode {
    /// How many sharers it takes to keep this request out.
    pub fn sharers_to_block(self) -> usize {
        match self {
            Self::Exclusive => 1,
            Self::Shared => usize::MAX,
            Self::Slot(slots) => usize::from(slots),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Free,
    Idle,
    Waiting { ticket: u64, mode: Mode, skipped: bool },
    Sharing { slot: Option<u16> },
}

pub const SKIPPED: u64 = 1 << 2;

impl Status {
    #[inline(always)]
    pub fn word(self) -> u64 {
        match self {
            Self::Free => 0,
            Self::Idle => 1,
            Self::Waiting { ticket, mode, skipped } => {
                let mode = match mode {
                    Mode::Exclusive => 0,
                    Mode::Shared => u16::MAX,
                    Mode::Slot(slots) => slots,
                };
                2 | (u64::from(skipped) * SKIPPED) | (u64::from(mode) << 3) | (ticket << 19)
            }
            Self::Sharing { slot } => 3 | (slot.map_or(0, |slot| u64::from(slot) + 1) << 3),
        }
    }

    /// Acquire: pairs with the release by which a sharer ends its hold.
    #[inline(always)]
    pub fn read(word: &Word) -> Self {
        Self::from_word(word.load(Acquire))
    }

    #[inline(always)]
    pub fn from_word(word: u64) -> Self {
        let detail = (word >> 3) as u16;
        match word & 3 {
            0 => Self::Free,
            1 => Self::Idle,
            2 => Self::Waiting {
                ticket: word >> 19,
                mode: match detail {
                    0 => Mode::Exclusive,
                    u16::MAX => Mode::Shared,
                    slots => Mode::Slot(slots),
                },
                skipped: word & SKIPPED != 0,
            },
            _ => Self::Sharing { slot: detail.checked_sub(1) },
        }
    }
}
