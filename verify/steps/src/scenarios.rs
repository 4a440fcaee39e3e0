//! The table of what is checked.

use std::time::Duration;

use anonlock::Algorithm::{Rmw, Rw};

use crate::actor::Actor::{self, *};
use crate::actor::Mode::{BothSlots, Read, Slot, Write};
use crate::actor::Shape;
use crate::actor::Span::{self, Hold, Release, Whole};
use Other::{Ahead, Attached, Behind, Died, Ran};

/// Another process. These act in order, once the victim has reached the start of its span.
#[derive(Clone, Copy)]
pub enum Other {
    /// It has held the lock, and left.
    Ran(Actor),
    /// It was killed, in its hold or in the queue.
    Died(Actor),
    /// An idle member. Without one, whoever comes after the victim's death resets the file.
    Attached,
    /// It holds or waits. It leaves when the victim sleeps, or after the interruption.
    Ahead(Actor),
    /// It joins the queue when the victim first sleeps.
    Behind(Actor),
}

pub struct Scenario {
    pub name: &'static str,
    pub victim: Actor,
    pub span: Span,
    pub others: &'static [Other],
    /// It comes while the victim is stopped or dead.
    pub rival: Actor,
    /// It comes after the victim has resumed.
    pub latecomer: Actor,
    /// How long the victim stays stopped, unless the rival enters.
    pub stop_for: Duration,
}

impl Scenario {
    /// Other sizes have code of their own for locking. And with one register, whether two processes
    /// meet does not depend on their random permutations.
    pub fn shapes(&self) -> Vec<Shape> {
        let all = [(Rmw, None), (Rw, None), (Rmw, Some(1)), (Rmw, Some(5)), (Rw, Some(5))];
        let count = if self.name.starts_with("lock/") { all.len() } else { 2 };
        all[..count].iter().map(|&(algorithm, registers)| Shape { algorithm, registers }).collect()
    }
}

const WRITER: Actor = Handle(Write);
const BARGER: Actor = Barger(Write);
const READER: Actor = Handle(Read);
const SLOT: Actor = Handle(Slot);

const fn row(
    name: &'static str,
    victim: Actor,
    span: Span,
    others: &'static [Other],
    rival: Actor,
) -> Scenario {
    Scenario { name, victim, span, others, rival, latecomer: WRITER, stop_for: Duration::ZERO }
}

#[rustfmt::skip]
pub const SCENARIOS: &[Scenario] = &[
    // name, victim, what is traced, the others, the rival
    row("lock/writer",              WRITER, Hold, &[Attached], WRITER),
    row("lock/writer-and-reader",   WRITER, Hold, &[Attached, Ran(READER)], READER),
    row("lock/first-reader",        READER, Hold, &[Attached, Ran(WRITER)], WRITER),
    row("lock/later-reader",        READER, Hold, &[Attached, Ran(READER)], WRITER),
    row("lock/reader-beside-one",   READER, Hold, &[Attached, Ahead(READER)], WRITER),
    Scenario { latecomer: SLOT, ..row("lock/slot", SLOT, Hold, &[Attached], SLOT) },
    row("lock/slot-and-writer",     SLOT,   Hold, &[Attached, Ran(SLOT)], WRITER),

    row("file/create",              WRITER, Whole, &[], WRITER),
    row("file/reset",               WRITER, Whole, &[Ran(READER), Died(WRITER)], WRITER),
    row("attach/beside-a-member",   WRITER, Whole, &[Attached], WRITER),
    row("attach/beside-a-holder",   Quitter, Whole, &[Attached, Ahead(WRITER)], WRITER),
    row("attach/as-the-last-leaves", WRITER, Whole, &[Ahead(READER)], WRITER),

    row("queue/writer",             WRITER, Hold, &[Attached, Ahead(WRITER), Behind(WRITER)], WRITER),
    row("queue/second-in-line",     WRITER, Hold, &[Attached, Ahead(WRITER), Ahead(READER)], READER),
    row("queue/reader",             READER, Hold, &[Attached, Ahead(WRITER), Behind(READER)], WRITER),
    row("queue/slot",               SLOT,   Hold, &[Attached, Ahead(SLOT), Ahead(SLOT)], SLOT),
    row("queue/barger",             BARGER, Hold, &[Attached, Ahead(READER)], BARGER),
    row("queue/slot-barger",        Barger(Slot), Hold, &[Attached, Ahead(SLOT), Ahead(Job(BothSlots))], Barger(Slot)),
    row("queue/give-up",            Quitter, Hold, &[Attached, Ahead(WRITER)], WRITER),
    Scenario {
        stop_for: Duration::from_millis(250),
        ..row("queue/passed-over",  Quitter, Hold, &[Attached, Ahead(WRITER)], WRITER)
    },

    row("handover/to-a-writer",     WRITER, Release, &[Attached, Ahead(WRITER)], BARGER),
    row("handover/to-a-barger",     WRITER, Release, &[Attached], BARGER),
    row("handover/to-readers",      WRITER, Release, &[Attached, Ahead(READER), Ahead(READER)], WRITER),
    row("handover/from-a-reader",   READER, Release, &[Attached, Ahead(WRITER)], READER),
    row("handover/of-a-slot",       SLOT,   Release, &[Attached, Ahead(SLOT), Ahead(SLOT)], SLOT),

    row("adopt/writer",             WRITER, Hold, &[Attached, Died(WRITER)], BARGER),
    row("adopt/writer-by-a-try",    Trier,  Hold, &[Attached, Died(WRITER)], WRITER),
    row("adopt/reader-by-a-try",    Trier,  Hold, &[Attached, Died(READER)], READER),
    row("adopt/writer-by-a-reader", READER, Hold, &[Attached, Died(WRITER)], WRITER),
    row("adopt/reader",             WRITER, Hold, &[Attached, Died(READER)], BARGER),
    row("adopt/waiter",             WRITER, Hold, &[Attached, Ahead(WRITER), Died(WRITER)], WRITER),

    row("carry/writer",             Daemon(Write), Hold, &[Attached], WRITER),
    row("carry/slot",               Daemon(Slot),  Hold, &[Attached], WRITER),

    row("block/writer",             Block(Write),   Whole, &[Attached], WRITER),
    row("block/slot-alone",         Block(Slot),    Whole, &[], Block(Write)),
    row("block/unlock",             Unblock(Write), Whole, &[Attached], WRITER),
    row("job/writer",               Job(Write),     Whole, &[Attached], WRITER),
    row("job/keeper",               Keeper(Write),  Whole, &[Attached], WRITER),
    Scenario { latecomer: SLOT, ..row("job/slots", Job(BothSlots), Whole, &[Attached], SLOT) },
    row("job/urgent",               UrgentJob,      Whole, &[Attached, Ahead(WRITER), Ahead(WRITER)], WRITER),
    row("job/queued-slots",         Job(BothSlots), Whole, &[Attached, Ahead(WRITER), Ahead(SLOT)], SLOT),
    row("job/keeper-of-slots",      Keeper(BothSlots), Whole, &[Attached], SLOT),

    row("pool/writer",              Thread(Write), Hold, &[Attached], Thread(Write)),
    row("pool/reader",              Thread(Read),  Hold, &[Attached, Ran(READER)], WRITER),
    row("pool/slot",                Thread(Slot),  Hold, &[Attached, Ahead(SLOT)], Thread(Slot)),
    row("pool/queued",              Thread(Write), Hold, &[Attached, Ahead(WRITER)], Tasks),
    row("pool/tasks",               Tasks,         Hold, &[Attached], WRITER),
    row("pool/queued-tasks",        Tasks,         Hold, &[Attached, Ahead(WRITER)], WRITER),

    row("prune/before-a-program",   Pruner, Whole, &[Ran(WRITER)], WRITER),
    row("prune/before-a-job",       Pruner, Whole, &[Ran(WRITER)], Job(Write)),
    row("prune/before-a-block",     Pruner, Whole, &[Ran(WRITER)], Block(Write)),
    row("prune/after-a-death",      Pruner, Whole, &[Died(WRITER)], WRITER),
    row("prune/under-a-program",    WRITER,       Whole, &[Ran(WRITER)], Pruner),
    row("prune/under-a-job",        Job(Write),   Whole, &[Ran(WRITER)], Pruner),
    row("prune/under-a-block",      Block(Write), Whole, &[Ran(WRITER)], Pruner),
];
