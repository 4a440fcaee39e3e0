//! A reader that joins by its mark alone, against the scan of a writer that has won the registers.

use std::time::Duration;

use crate::format::Mode::{Exclusive, Shared};
use crate::member::Outcome;
use crate::queue::Order::Fifo;
use crate::wait::{Acquirer, Deadline};
use crate::world::{LARGER, RMW, RW, TINY, explore};

#[test]
fn a_reader_that_joins_and_a_writer_exclude_each_other() {
    for (shape, preemptions) in [(RMW, 4), (LARGER, 3), (RW, 2)] {
        explore(shape, preemptions, |[mut a, mut b]| {
            b.read_once();
            b.spawn(|b| b.visit_once(Shared));
            a.visit_once(Exclusive);
        });
    }
}

/// Within the joining, one writer closes the lock to readers, the next makes no scan, and a sharer
/// opens it again.
#[test]
fn a_reader_that_joins_late_sees_what_the_writer_wrote() {
    explore(TINY, 4, |[mut a, mut b]| {
        b.read_once();
        b.spawn(|b| b.visit_once(Shared));
        a.visit_once(Exclusive);
        a.visit_once(Exclusive);
        a.visit(Shared);
        a.visit_once(Exclusive);
    });
}

#[test]
fn a_mark_that_is_taken_back_keeps_no_writer_waiting() {
    explore(TINY, 3, |[mut a, mut b]| {
        b.read_once();
        b.spawn(|b| b.visit_once(Shared));
        a.take_turn(Exclusive, Fifo);
    });
}

#[test]
fn a_reader_and_a_writer_that_turn_each_other_away_both_get_a_turn() {
    explore(TINY, 2, |[mut a, mut b]| {
        b.read_once();
        b.spawn(|b| b.take_turn(Shared, Fifo));
        a.take_turn(Exclusive, Fifo);
    });
}

#[test]
fn a_readers_try_outwaits_another_that_passes_through_the_registers() {
    explore(TINY, 2, |[mut a, b]| {
        b.spawn(|b| b.visit(Shared));
        let outcome = Acquirer::new(Fifo).wait(&mut a, Shared, Deadline::after(Duration::ZERO));
        assert_ne!(outcome, Outcome::Busy, "a try was refused");
    });
}

/// The writer's scan may read the later status, and not the one that ended the shared hold.
#[test]
fn a_reader_that_goes_on_to_queue_has_finished_before_the_next_writer() {
    explore(RMW, 2, |[mut a, b]| {
        a.take(Shared);
        b.spawn(|b| b.visit(Exclusive));
        a.finish(Shared);
        let waiter = a.queue().join(Exclusive, None);
        a.queue().leave(waiter);
    });
}
