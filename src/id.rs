//! A member's identity.

use std::num::NonZeroU16;

/// The number of a member's record, plus one: in a shared word, 0 means nobody.
///
/// An id read from the file may name a member that has no record. It is dead like any other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Id(NonZeroU16);

impl Id {
    pub fn from_index(index: usize) -> Self {
        Self(NonZeroU16::MIN.saturating_add(index as u16))
    }

    pub fn index(self) -> usize {
        usize::from(self.0.get() - 1)
    }

    /// Any word but 0 names somebody, so that adoption clears garbage too.
    #[inline(always)]
    pub fn from_word(word: u64) -> Option<Self> {
        NonZeroU16::new(u16::try_from(word).unwrap_or(u16::MAX)).map(Self)
    }

    #[inline(always)]
    pub fn word(self) -> u64 {
        u64::from(self.0.get())
    }
}
