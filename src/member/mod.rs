//! A member, which is one attachment to the lock: a single attempt, the release, shared holds, and the
//! adoption of dead members. Nothing here waits.

mod attempt;
#[cfg(not(loom))]
mod carry;
mod outcome;
pub mod recovery;
mod release;
pub mod sharers;

use std::sync::atomic::Ordering::{Relaxed, Release};

use crate::contest::seats::{self, Seat};
use crate::contest::{Contender, registers};
use crate::file::liveness::Liveness;
use crate::format::layout::{EPOCH_COPY, TOKEN, USED};
use crate::format::{Algorithm, HoldWord, Id, Shape, Status, Table, record};
use crate::queue::{Queue, Waiter};

pub use outcome::{Grant, Outcome};

/// The default shapes. An attempt and a release are compiled once more for each, with constant
/// positions and no loops. Benchmark row: "Alone", where `rw` takes a third longer without it.
const DEFAULT_RMW: Shape = Shape::default_for(Algorithm::Rmw);
const DEFAULT_RW: Shape = Shape::default_for(Algorithm::Rw);

/// What a member holds, and so how it releases.
#[repr(u8)]
enum Holding {
    Nothing,
    /// Exclusive, by a first attempt, in a lock of the shape [`DEFAULT_RMW`].
    ByDefaultFirstAttempt,
    /// The same in a lock of another size.
    ByFirstAttempt,
    FromSeat(Seat),
    /// As a reader, or with this slot, in a lock of the shape [`DEFAULT_RMW`].
    DefaultShapeSharer(Option<u16>),
    /// The same in a lock of another shape.
    Sharer(Option<u16>),
}

impl Holding {
    #[inline(always)]
    fn sharer(shape: Shape, slot: Option<u16>) -> Self {
        if shape == DEFAULT_RMW { Self::DefaultShapeSharer(slot) } else { Self::Sharer(slot) }
    }
}

pub struct Member {
    table: Table,
    liveness: Liveness,
    id: Id,
    /// Further members of ours, each of which gets a slot whenever we do. See `job/slots.rs`.
    companions: Vec<Id>,
    /// How many more of those it needs. Until it has them, it makes no attempt.
    pub missing_companions: u16,
    contender: Contender,
    /// The index of our status word.
    status: usize,
    holding: Holding,
    /// Whether the lock has the shape [`DEFAULT_RMW`].
    has_default_shape: bool,
}

impl Member {
    /// Takes over the record of `id`, whose proof of life `liveness` has locked, and clears what an
    /// earlier member left there.
    pub fn new(
        table: Table,
        liveness: Liveness,
        id: Id,
        permutation: Box<[u8]>,
        label: &[u8],
    ) -> Self {
        let contender = Contender::new(&table, id, &permutation);
        let status = table.members.status(id.index());
        let has_default_shape = table.layout.shape == DEFAULT_RMW;
        let mut member = Self {
            table,
            liveness,
            id,
            companions: Vec::new(),
            missing_companions: 0,
            contender,
            status,
            holding: Holding::Nothing,
            has_default_shape,
        };
        member.take_record(id, label, &permutation, 0);
        member
    }

    /// Makes `id`, whose proof of life we have locked too, a companion.
    pub fn add_companion(&mut self, id: Id, label: &[u8]) {
        self.take_record(id, label, &[], record::companion_token(self.id));
        self.companions.push(id);
        self.missing_companions -= 1;
    }

    pub fn companions(&self) -> &[Id] {
        &self.companions
    }

    fn take_record(&mut self, id: Id, label: &[u8], permutation: &[u8], token: u64) {
        self.clear(id);
        let table = &self.table;
        record::publish(table.record(id), label, permutation);
        table.record(id)[TOKEN].store(token, Relaxed);
        table.record(id)[EPOCH_COPY].store(table.epoch, Relaxed);
        table.status(id).store(Status::Idle.word(), Release);
        table.word(USED).fetch_max(id.index() as u64 + 1, Release);
    }

    pub fn id(&self) -> Id {
        self.id
    }

    #[inline(always)]
    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn liveness(&self) -> &Liveness {
        &self.liveness
    }

    /// False once we have left, and in a forked child's copy, which may change nothing.
    #[inline(always)]
    pub fn attached(&self) -> bool {
        self.liveness.lasts()
    }

    /// For a member whose file is no longer intact. Others adopt whatever it leaves there.
    #[cold]
    pub fn detach(&mut self) {
        self.liveness.leave();
    }

    #[inline]
    pub fn slot(&self) -> Option<u16> {
        match self.holding {
            Holding::DefaultShapeSharer(slot) | Holding::Sharer(slot) => slot,
            _ => None,
        }
    }

    pub fn collisions(&self) -> u64 {
        self.contender.collisions
    }

    /// Called when the user gets the hold. To die in an exclusive one counts as `owner_died` only from
    /// now on, since nothing can have been left half done before.
    pub fn start_tracking(&self) {
        if self.has_hold() && self.attached() && self.is_holder() {
            self.set_hold_word(self.hold_word().granted(self.id, true));
        }
    }

    #[inline(always)]
    pub fn queue(&self) -> Queue<'_> {
        Queue { table: &self.table, me: self.id }
    }

    pub fn hold_word(&self) -> HoldWord {
        HoldWord::read(self.table.first_page())
    }

    /// Whether the file says that we have the lock exclusively.
    fn is_holder(&self) -> bool {
        self.table.intact() && self.hold_word().holder() == Some(self.id)
    }

    fn set_hold_word(&self, hold: HoldWord) {
        hold.write(self.table.first_page());
    }

    #[inline(always)]
    pub fn has_hold(&self) -> bool {
        !matches!(self.holding, Holding::Nothing)
    }

    /// The owner of each register, in physical order.
    pub fn owners(&self) -> impl Iterator<Item = Option<Id>> {
        let registers = self.table.registers().iter();
        registers.map(|register| registers::owner(self.table.layout.shape.algorithm, register))
    }

    /// Releases all that we and our companions have, and frees the records.
    pub fn clear_own(&mut self) {
        while let Some(companion) = self.companions.pop() {
            self.clear(companion);
        }
        self.clear(self.id);
    }

    /// Releases all that `id` has: its hold, registers, seat and place in the queue. We are `id`, or have
    /// adopted it. Each step may be repeated, so whoever finds us dead half-way can start again.
    pub fn clear(&mut self, id: Id) {
        let held = self.hold_word().holder() == Some(id);
        if held {
            self.set_hold_word(self.hold_word().orphaned());
        }
        let mut involved = held || self.owners().any(|owner| owner == Some(id));
        self.contender.withdraw(&self.table, self.table.first_page(), id);
        involved |= seats::evict(self.table.seats(), id);
        if self.table.has_room_for(id.index() + 1) {
            record::erase(self.table.record(id));
            let word = self.table.status(id).swap(Status::Free.word(), Release);
            let status = Status::from_word(word);
            involved |= matches!(status, Status::Sharing { .. });
            if let Some(waiter) = Waiter::of(id, status) {
                self.queue().note_removal(waiter);
            }
        }
        if involved {
            self.queue().notify(self.table.first_page(), held);
        }
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        if self.attached() && self.table.intact() {
            self.clear_own();
        }
    }
}
