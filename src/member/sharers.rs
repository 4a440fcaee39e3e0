//! Shared holds and slots. A sharer wins the registers, marks its status, and lets them go again.
//!
//! The `SHARED` word is 1 whenever a status may be so marked, which spares an exclusive locker the
//! scan. Only the winner of the registers writes it. While it is 1, the registers have already
//! decided for the readers, and more may [`join`] them without winning again.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::compiler_fence;

use super::outcome::{Grant, Outcome};
use crate::algorithm::cold_path;
use crate::contest::registers;
use crate::format::layout::SHARED;
use crate::format::{FirstPage, HoldWord, Id, Mode, Status, Table};
use crate::sys::{Word, fence};

#[inline(always)]
pub fn may_exist(page: FirstPage) -> bool {
    page.words[SHARED].load(Relaxed) != 0
}

/// Marks `status`, and says whether that made its member a reader. If not, the caller takes the
/// mark back.
///
/// We mark and then read the registers, while a winner takes them and then scans the marks. So a
/// winner that has missed us is either seen in the registers, or has released them. In that case,
/// if it held the lock, it cleared `SHARED`, and only a sharer after it can have set that again.
#[inline(always)]
pub fn join(page: FirstPage, status: &Word) -> bool {
    status.store(Status::Sharing { slot: None }.word(), SeqCst);
    let algorithm = page.layout.shape.algorithm;
    let owner = |register: &Word| registers::owner(algorithm, register).map_or(0, Id::word);
    page.registers().iter().map(owner).fold(0, |any, owner| any | owner) == 0
        // Acquire: pairs with that sharer's store, and so with the end of the hold before it.
        && page.words[SHARED].load(Acquire) != 0
        && page.intact()
}

/// Each sharer, with its slot if it has one.
pub fn list(table: &Table) -> impl Iterator<Item = (Id, Option<u16>)> {
    table.statuses().filter_map(|(id, status)| match status {
        Status::Sharing { slot } => Some((id, slot)),
        _ => None,
    })
}

/// Whether the sharers leave room for `mode`. The answer lasts only for the winner of the
/// registers, since nobody else can add one that stays.
pub fn admit(table: &Table, mode: Mode) -> bool {
    mode == Mode::Shared
        || !may_exist(table.first_page())
        || list(table).nth(mode.sharers_to_block() - 1).is_none()
}

/// For a winner of the registers that wants the lock for itself: why it may not keep them, if so.
#[cold]
pub fn refuse_exclusive(table: &Table) -> Option<Outcome> {
    // Pairs with the mark in `join`.
    fence(SeqCst);
    let admitted = admit(table, Mode::Exclusive);
    // After the scan: a truncation may have wiped out sharers' marks.
    if !table.records_intact() {
        return Some(Outcome::FileLost);
    }
    if !admitted {
        return Some(Outcome::Busy);
    }
    table.word(SHARED).store(0, Release);
    None
}

/// For a winner of the registers that wants to share: marks its `status` and its companions', with
/// the lowest free slots if it wants slots, or turns it away.
///
/// The scan needs no fence. Only winners mark slots, and a joining reader that the scan misses would
/// have been let in after us anyway.
#[inline(always)]
pub fn share(
    table: &Table,
    page: FirstPage,
    status: &Word,
    companions: &[Id],
    mode: Mode,
) -> Outcome {
    let mut census = if mode == Mode::Shared { None } else { Some(Census::take(table, 0)) };
    let admitted = census.as_ref().is_none_or(|it| it.sharers < mode.sharers_to_block());
    let slot = census.as_mut().map(|census| census.next_free_slot(table));
    // After each scan: a truncation may have wiped out sharers' marks.
    if !page.intact() || !table.last_record_intact() {
        cold_path();
        return Outcome::FileLost;
    }
    if !admitted {
        return Outcome::Busy;
    }
    if !may_exist(page) {
        page.words[SHARED].store(1, Release);
    }
    status.store(Status::Sharing { slot }.word(), Release);
    for &companion in companions {
        let slot = census.as_mut().map(|census| census.next_free_slot(table));
        if !table.records_intact() {
            return Outcome::FileLost;
        }
        table.status(companion).store(Status::Sharing { slot }.word(), Release);
    }
    let grant = Grant { owner_died: HoldWord::read(page).owner_died(), slot };
    // The mark may have faulted, and so be on a page that nobody else sees.
    compiler_fence(SeqCst);
    if page.intact() { Outcome::Granted(grant) } else { Outcome::FileLost }
}

/// What one scan of the statuses found. It covers 64 slots, so that it needs no allocation.
struct Census {
    sharers: usize,
    first_slot: u32,
    /// Bit i is set if slot `first_slot + i` is taken.
    taken: u64,
}

impl Census {
    #[inline(always)]
    fn take(table: &Table, first_slot: u32) -> Self {
        let bit = |slot: u16| 1_u64.checked_shl(u32::from(slot).wrapping_sub(first_slot));
        let mut census = Self { sharers: 0, first_slot, taken: 0 };
        for chunk in table.status_chunks() {
            for word in chunk {
                if let Status::Sharing { slot } = Status::read(word) {
                    census.sharers += 1;
                    census.taken |= slot.and_then(bit).unwrap_or(0);
                }
            }
        }
        census
    }

    /// From the lowest up.
    #[inline(always)]
    fn next_free_slot(&mut self, table: &Table) -> u16 {
        while self.taken == u64::MAX {
            cold_path();
            *self = Self::take(table, self.first_slot + u64::BITS);
        }
        let free = self.taken.trailing_ones();
        self.taken |= 1 << free;
        (self.first_slot + free) as u16
    }
}
