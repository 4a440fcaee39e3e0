//! No wake-up is lost. No sleep times out here, so a waiter that is forgotten is a deadlock.

use crate::format::Algorithm::{Rmw, Rw};
use crate::format::Mode::{Exclusive, Shared};
use crate::queue::Order::{Barge, Fifo};
use crate::world::explore;

#[test]
fn a_release_wakes_a_head_that_is_going_to_sleep() {
    for algorithm in [Rmw, Rw] {
        explore(algorithm, 3, |[mut a, b]| {
            a.take(Exclusive);
            b.spawn(|b| b.take_turn(Exclusive, Fifo));
            a.finish(Exclusive);
        });
    }
}

#[test]
fn a_head_that_is_overtaken_gets_its_turn() {
    explore(Rmw, 2, |[mut a, b]| {
        a.take(Exclusive);
        b.spawn(|b| b.take_turn(Exclusive, Barge));
        a.finish(Exclusive);
        a.take_turn(Exclusive, Barge);
    });
}

#[test]
fn members_that_collide_both_get_a_turn() {
    for algorithm in [Rmw, Rw] {
        explore(algorithm, 2, |[mut a, b]| {
            b.spawn(|b| b.take_turn(Exclusive, Fifo));
            a.take_turn(Exclusive, Fifo);
        });
    }
}

#[test]
fn a_waiter_that_leaves_wakes_one_that_joins() {
    explore(Rmw, 3, |[a, b]| {
        let place = a.queue().join(Exclusive);
        b.spawn(|b| b.take_turn(Exclusive, Fifo));
        a.queue().leave(place);
    });
}

#[test]
fn two_waiters_that_leave_together_wake_a_third() {
    explore(Rmw, 1, |[a, b, c]| {
        let first = a.queue().join(Exclusive);
        let second = b.queue().join(Exclusive);
        c.spawn(|c| c.take_turn(Exclusive, Fifo));
        b.spawn(move |b| b.queue().leave(second));
        a.queue().leave(first);
    });
}

#[test]
fn two_waiters_both_get_a_turn() {
    explore(Rmw, 1, |[mut a, b, c]| {
        a.take(Exclusive);
        b.spawn(|b| b.take_turn(Exclusive, Fifo));
        c.spawn(|c| c.take_turn(Exclusive, Fifo));
        a.finish(Exclusive);
    });
}

#[test]
fn a_sharer_that_leaves_wakes_a_writer() {
    explore(Rmw, 4, |[mut a, b]| {
        a.take(Shared);
        b.spawn(|b| b.take_turn(Exclusive, Fifo));
        a.finish(Shared);
    });
}

#[test]
fn a_writer_wakes_both_sharers() {
    explore(Rmw, 1, |[mut a, b, c]| {
        a.take(Exclusive);
        b.spawn(|b| b.take_turn(Shared, Fifo));
        c.spawn(|c| c.take_turn(Shared, Fifo));
        a.finish(Exclusive);
    });
}

#[test]
fn an_adopter_wakes_the_head_which_learns_of_the_death() {
    explore(Rmw, 2, |[mut a, b, mut c]| {
        c.take(Exclusive);
        c.die();
        b.spawn(|b| assert!(b.take_turn(Exclusive, Fifo).owner_died));
        a.examine(c.id());
    });
}
