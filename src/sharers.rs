//! Shared holds and slots. A sharer wins the registers, marks its status, and lets them go again.
//!
//! The `SHARED` word is 1 whenever a status may be so marked, which spares an exclusive locker the
//! scan. Only the winner of the registers writes it.

use std::sync::atomic::Ordering::Relaxed;

use crate::id::Id;
use crate::layout::SHARED;
use crate::status::{Mode, Status};
use crate::table::Table;

#[inline(always)]
pub fn possible(table: &Table) -> bool {
    table.word(SHARED).load(Relaxed) != 0
}

/// Each sharer, with its slot if it has one.
pub fn list(table: &Table) -> impl Iterator<Item = (Id, Option<u16>)> {
    table.statuses().filter_map(|(id, status)| match status {
        Status::Sharing { slot } => Some((id, slot)),
        _ => None,
    })
}

/// Whether the sharers leave room for `mode`. The answer lasts only for the winner of the
/// registers, since nobody else can add one.
pub fn admit(table: &Table, mode: Mode) -> bool {
    mode == Mode::Shared || !possible(table) || list(table).nth(mode.limit() - 1).is_none()
}

/// For the winner of the registers, once admitted: makes it a sharer, and returns its slot.
pub fn join(table: &Table, me: Id, mode: Mode) -> Option<u16> {
    let slot: Option<u16> = matches!(mode, Mode::Slot(_)).then(|| lowest_free_slot(table));
    table.word(SHARED).store(1, Relaxed);
    table.status(me).store(Status::Sharing { slot }.word(), Relaxed);
    slot
}

/// For the winner of the registers, once it has found that nobody shares.
pub fn note_none(table: &Table) {
    table.word(SHARED).store(0, Relaxed);
}

fn lowest_free_slot(table: &Table) -> u16 {
    let mut taken: Vec<u16> = list(table).filter_map(|(_, slot)| slot).collect();
    taken.sort_unstable();
    taken.into_iter().fold(0, |free, slot| free + u16::from(slot == free))
}
