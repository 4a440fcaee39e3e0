//! No wake-up is lost. No poll times out here, so a waiter that is forgotten is a deadlock.

use std::time::Duration;

use crate::format::Mode::{self, Exclusive, Shared, Slot};
use crate::format::layout::WAKE_REQUESTS;
use crate::format::{Ending, Shape, Table};
use crate::member::Outcome;
use crate::queue::Order::{self, Barge, Fifo};
use crate::queue::{LAST_URGENT_TICKET, Queue};
use crate::sys::scheduler::pause;
use crate::wait::Acquirer;
use crate::world::{LARGER, RMW, RW, TINY, explore};

/// After so many pauses a waiter has no short sleep left, and only a wake can reach it.
const LONG: usize = 4;

fn linger(pauses: usize) {
    (0..pauses).for_each(|_| pause());
}

/// With no pause the release races with the head's asking, and then with each of its later looks.
fn release_to_head(shape: Shape, preemptions: usize, held: Mode, order: Order) {
    for pauses in 0..=LONG {
        explore(shape, preemptions, move |[mut a, b]| {
            a.take(held);
            b.spawn(move |b| b.take_turn(Exclusive, order));
            linger(pauses);
            a.finish(held);
        });
    }
}

#[test]
fn a_release_reaches_a_head_that_is_going_to_sleep() {
    release_to_head(RMW, 3, Exclusive, Fifo);
    release_to_head(RW, 3, Exclusive, Fifo);
    release_to_head(LARGER, 2, Exclusive, Fifo);
}

#[test]
fn a_release_reaches_a_head_that_lets_others_barge() {
    release_to_head(TINY, 3, Exclusive, Barge);
}

#[test]
fn a_sharer_that_leaves_reaches_a_writer() {
    release_to_head(RMW, 3, Shared, Fifo);
    release_to_head(LARGER, 2, Shared, Fifo);
}

#[test]
fn a_release_reaches_a_job() {
    explore(RMW, 2, |[mut a, b]| {
        a.take(Exclusive);
        b.spawn(|b| b.take_turn_as_job(Exclusive));
        a.finish(Exclusive);
    });
}

/// The head asks anew after the first release, and so needs a second look anew.
#[test]
fn a_head_that_is_woken_in_vain_looks_twice_again() {
    explore(TINY, 2, |[mut a, b, mut c]| {
        a.take(Shared);
        c.take(Shared);
        b.spawn(|b| b.take_turn(Exclusive, Fifo));
        linger(LONG);
        a.finish(Shared);
        c.finish(Shared);
    });
}

#[test]
fn a_head_that_is_overtaken_gets_its_turn() {
    for pauses in [0, LONG] {
        explore(TINY, 3, move |[mut a, b]| {
            a.take(Exclusive);
            b.spawn(|b| b.take_turn(Exclusive, Barge));
            a.finish(Exclusive);
            a.wait_for(Exclusive, Barge);
            linger(pauses);
            a.finish(Exclusive);
        });
    }
}

#[test]
fn a_head_that_is_overtaken_for_a_slot_gets_its_turn() {
    for pauses in [0, LONG] {
        explore(TINY, 1, move |[mut a, b]| {
            a.take(Slot(1));
            b.spawn(|b| b.take_turn(Slot(1), Barge));
            a.finish(Slot(1));
            a.wait_for(Slot(1), Barge);
            linger(pauses);
            a.finish(Slot(1));
        });
    }
}

/// The head may have seen it in the registers. It keeps its slot, so no release wakes the head.
#[test]
fn a_first_attempt_that_gets_a_slot_wakes_the_head() {
    explore(RMW, 3, |[mut a, b]| {
        b.queue().join(Slot(2), None);
        b.queue().request_wake();
        a.take(Slot(2));
        assert!(b.queue().acknowledge().0, "the head was not woken");
    });
}

#[test]
fn only_a_barging_handle_takes_a_slot_ahead_of_a_waiter_and_only_until_that_forbids_it() {
    for (order, forbidden) in [(Barge, false), (Barge, true), (Fifo, false)] {
        explore(RMW, 0, move |[mut a, b]| {
            b.queue().join(Slot(1), None);
            forbidden.then(|| b.queue().forbid_barging());
            let outcome = Acquirer::new(order).first_attempt(&mut a, Slot(2), true);
            assert_eq!(outcome != Outcome::Busy, order == Barge && !forbidden);
        });
    }
}

#[test]
fn members_that_collide_both_get_a_turn() {
    for (shape, preemptions) in [(RMW, 2), (RW, 1)] {
        explore(shape, preemptions, |[mut a, b]| {
            b.spawn(|b| b.take_turn(Exclusive, Fifo));
            a.take_turn(Exclusive, Fifo);
        });
    }
}

#[test]
fn a_waiter_that_leaves_wakes_one_that_joins() {
    explore(TINY, 3, |[a, b]| {
        let place = a.queue().join(Exclusive, None);
        b.spawn(|b| b.take_turn(Exclusive, Fifo));
        a.queue().leave(place);
    });
}

#[test]
fn two_waiters_that_leave_together_wake_a_third() {
    explore(TINY, 1, |[a, b, c]| {
        let first = a.queue().join(Exclusive, None);
        let second = b.queue().join(Exclusive, None);
        c.spawn(|c| c.take_turn(Exclusive, Fifo));
        b.spawn(move |b| b.queue().leave(second));
        a.queue().leave(first);
    });
}

/// One joins ahead of a head that may be asleep. The release races with that, or comes later.
fn join_ahead(mode: Mode, ticket: fn(&Table) -> u64, pauses: &[(usize, usize)]) {
    for &(before, after) in pauses {
        explore(TINY, 1, move |[mut a, b, c]| {
            a.take(Exclusive);
            let ticket = ticket(c.table());
            b.spawn(|b| b.take_turn(Exclusive, Fifo));
            linger(before);
            c.spawn(move |c| c.take_turn_from_place(mode, ticket));
            linger(after);
            a.finish(Exclusive);
        });
    }
}

/// A pool's sharer draws its ticket on arrival, and joins later.
#[test]
fn a_sharer_that_joins_with_an_earlier_ticket_strands_no_head() {
    join_ahead(Shared, Queue::draw_ticket, &[(LONG, 0), (LONG, LONG)]);
}

#[test]
fn an_urgent_waiter_strands_no_head() {
    join_ahead(Exclusive, |_| LAST_URGENT_TICKET, &[(0, 0), (LONG, 0), (LONG, LONG)]);
}

/// The release may wake the urgent waiter in place of the head, just as that waiter leaves.
#[test]
fn an_urgent_waiter_that_gives_up_wakes_the_head_that_it_passed() {
    explore(TINY, 2, |[mut a, b, c]| {
        a.take(Exclusive);
        b.spawn(|b| b.take_turn(Exclusive, Fifo));
        linger(LONG);
        let place = c.queue().join(Exclusive, Some(LAST_URGENT_TICKET));
        assert_eq!(c.queue().head(), Some(place));
        c.spawn(move |c| c.queue().leave(place));
        a.finish(Exclusive);
    });
}

/// To draw a ticket changes the word with which a waiter that leaves looks for one that joins.
#[test]
fn a_ticket_that_is_drawn_while_the_queue_empties_gets_its_turn() {
    explore(TINY, 3, |[a, b]| {
        let place = a.queue().join(Exclusive, None);
        b.spawn(|b| {
            let ticket = Queue::draw_ticket(b.table());
            b.take_turn_from_place(Shared, ticket);
        });
        a.queue().leave(place);
    });
}

#[test]
fn two_waiters_both_get_a_turn() {
    for pauses in [0, LONG] {
        explore(TINY, 1, move |[mut a, b, c]| {
            a.take(Exclusive);
            b.spawn(|b| b.take_turn(Exclusive, Fifo));
            c.spawn(|c| c.take_turn(Exclusive, Fifo));
            linger(pauses);
            a.finish(Exclusive);
        });
    }
}

/// The release races with the second sharer's arrival, or comes when both sleep.
#[test]
fn a_writer_wakes_both_sharers() {
    for pauses in [0, LONG] {
        explore(TINY, 1, move |[mut a, b, c]| {
            a.take(Exclusive);
            b.spawn(|b| b.take_turn(Shared, Fifo));
            linger(LONG);
            c.spawn(|c| c.take_turn(Shared, Fifo));
            linger(pauses);
            a.finish(Exclusive);
        });
    }
}

#[test]
fn an_adopter_wakes_the_head_which_learns_of_the_death() {
    explore(TINY, 2, |[mut a, b, mut c]| {
        c.take(Exclusive);
        c.die();
        b.spawn(|b| assert!(b.take_turn(Exclusive, Fifo).owner_died));
        a.adopt_if_dead(c.id());
    });
}

/// The head has found the holder alive, and only the adopter can tell it otherwise.
#[test]
fn an_adopter_wakes_a_head_that_is_fast_asleep() {
    explore(TINY, 2, |[mut a, b, mut c]| {
        c.take(Exclusive);
        b.spawn(|b| assert!(b.take_turn(Exclusive, Fifo).owner_died));
        linger(LONG);
        c.die();
        a.adopt_if_dead(c.id());
    });
}

#[test]
fn a_release_reaches_the_waiter_behind_a_dead_head() {
    explore(TINY, 2, |[mut a, b, c]| {
        a.take(Exclusive);
        c.queue().join(Exclusive, None);
        c.queue().request_wake();
        c.liveness().let_go(c.id());
        b.spawn(|b| b.take_turn(Exclusive, Fifo));
        linger(LONG);
        a.finish(Exclusive);
    });
}

#[test]
fn a_finished_hold_wakes_one_that_waits_for_a_change() {
    explore(TINY, 2, |[mut a, b]| {
        a.take(Exclusive);
        let request = a.queue().request_change();
        b.spawn(|b| b.take_turn(Exclusive, Fifo));
        a.release(Ending::Untouched);
        request.wait(a.table().word(WAKE_REQUESTS), Duration::MAX);
    });
}
