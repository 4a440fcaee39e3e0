//! Shared holds and slots. A sharer wins the registers, marks its status, and lets them go again.
//!
//! The `SHARED` word is 1 whenever a status may be so marked, which spares an exclusive locker the
//! scan. Only the winner of the registers writes it. While it is 1, the registers have already
//! decided for the readers, and more may [`join`] them without winning again.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::compiler_fence;

use super::outcome::{Grant, Outcome};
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

/// For the winner of the registers: makes it and its companions sharers, or turns it away. `None` means that it wants
/// the lock for itself and nobody shares, so it may keep the registers.
#[cold]
pub fn decide(table: &Table, me: Id, companions: &[Id], mode: Mode) -> Option<Outcome> {
    // Pairs with the mark in `join`.
    fence(SeqCst);
    let admitted = admit(table, mode);
    let mut free = matches!(mode, Mode::Slot(_)).then(|| free_slots(table)).into_iter().flatten();
    let slot = free.next();
    // After the scans: a truncation may have wiped out sharers' marks.
    if !table.records_intact() {
        return Some(Outcome::FileLost);
    }
    if !admitted {
        return Some(Outcome::Busy);
    }
    table.word(SHARED).store(u64::from(mode != Mode::Exclusive), Release);
    (mode != Mode::Exclusive).then(|| {
        table.status(me).store(Status::Sharing { slot }.word(), Release);
        for &companion in companions {
            table.status(companion).store(Status::Sharing { slot: free.next() }.word(), Release);
        }
        let grant = Grant { owner_died: HoldWord::read(table.first_page()).owner_died(), slot };
        // The mark may have faulted, and so be on a page that nobody else sees.
        compiler_fence(SeqCst);
        if table.intact() { Outcome::Granted(grant) } else { Outcome::FileLost }
    })
}

/// From the lowest up.
fn free_slots(table: &Table) -> impl Iterator<Item = u16> + use<> {
    let mut taken: Vec<u16> = list(table).filter_map(|(_, slot)| slot).collect();
    taken.sort_unstable();
    (0..u16::MAX).filter(move |slot| taken.binary_search(slot).is_err())
}
