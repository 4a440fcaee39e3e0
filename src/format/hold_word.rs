//! The hold word: who holds the lock exclusively, and whether the last such holder finished.
//!
//! It records what the registers decided, and decides nothing. Only the winner of the registers or
//! its adopter writes it, so the registers order its accesses too.
//!
//! | bits | meaning |
//! |---|---|
//! | 0–15 | the holder's id, or 0 |
//! | 16 | `DIED`: an earlier holder never finished, and none has since |
//! | 17 | `UNTRACKED`: this holder's death does not count. It has no guard yet, or only descriptors carry its hold |

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::compiler_fence;

use super::id::Id;
use super::layout::HOLD;
use super::table::FirstPage;

const HOLDER: u64 = 0xffff;
const DIED: u64 = 1 << 16;
const UNTRACKED: u64 = 1 << 17;

/// How an exclusive hold ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The work is done, and any repair with it.
    Finished,
    /// The work was left unfinished. The next holder is told.
    Unfinished,
    /// The work never began. The next holder is told what we were told.
    Untouched,
}

#[derive(Clone, Copy)]
pub struct HoldWord(pub u64);

impl HoldWord {
    #[inline(always)]
    pub fn read(page: FirstPage) -> Self {
        Self(page.words[HOLD].load(Relaxed))
    }

    /// A process can be killed between any two instructions, so the compiler must not move the
    /// critical section's writes out past this one, in either direction.
    #[inline(always)]
    pub fn write(self, page: FirstPage) {
        compiler_fence(SeqCst);
        page.words[HOLD].store(self.0, Relaxed);
        compiler_fence(SeqCst);
    }

    #[inline(always)]
    pub fn holder(self) -> Option<Id> {
        Id::from_word(self.0 & HOLDER)
    }

    #[inline(always)]
    pub fn owner_died(self) -> bool {
        self.0 & DIED != 0
    }

    #[inline(always)]
    pub fn granted(self, to: Id, tracked: bool) -> Self {
        Self((self.0 & DIED) | to.word() | if tracked { 0 } else { UNTRACKED })
    }

    #[inline(always)]
    pub fn ended(self, ending: Ending) -> Self {
        Self(match ending {
            Ending::Finished => 0,
            Ending::Unfinished => DIED,
            Ending::Untouched => self.0 & DIED,
        })
    }

    /// What is left once the holder, if there is one, has died.
    pub fn orphaned(self) -> Self {
        self.ended(if self.is_tracked() { Ending::Unfinished } else { Ending::Untouched })
    }

    /// Whether there is a holder, and its death would count.
    pub fn is_tracked(self) -> bool {
        self.holder().is_some() && self.0 & UNTRACKED == 0
    }
}
