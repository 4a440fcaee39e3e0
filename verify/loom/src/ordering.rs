//! Each critical section happens before the next, and the seats keep the algorithms to n members.

use crate::algorithm::snapshot::Words;
use crate::contest::registers::Tagged;
use crate::contest::seats;
use crate::format::Algorithm::{Rmw, Rw};
use crate::format::Id;
use crate::format::Mode::{Exclusive, Shared, Slot};
use crate::format::layout::Layout;
use crate::member::Outcome;
use crate::sys::{self, Word};
use crate::world::{LARGER, Process, RMW, RW, TINY, explore};

fn two_writers([mut a, b]: [Process; 2]) {
    b.spawn(|b| b.visit(Exclusive));
    a.visit(Exclusive);
}

#[test]
fn rmw_orders_critical_sections() {
    explore(RMW, 4, two_writers);
}

#[test]
fn first_attempts_order_critical_sections() {
    for shape in [RMW, LARGER] {
        explore(shape, 3, |[mut a, b]| {
            b.spawn(|b| b.visit_once(Exclusive));
            a.visit_once(Exclusive);
        });
        explore(shape, 3, |[mut a, b]| {
            b.spawn(|b| b.visit(Exclusive));
            a.visit_once(Exclusive);
        });
    }
}

#[test]
fn rw_orders_critical_sections() {
    explore(RW, 2, two_writers);
}

/// What the algorithms assume.
fn check_seats(words: &[Word], layout: Layout) {
    let seated = || words[layout.seats()].iter().filter_map(|seat| Id::from_word(seat.latest()));
    assert!(seated().count() <= layout.shape.contenders, "more than n members are seated");
    for register in &words[layout.registers()] {
        let owner = match layout.shape.algorithm {
            Rmw => Id::from_word(register.latest()),
            Rw => Tagged::value(register.latest()),
        };
        assert!(owner.is_none_or(|id| seated().any(|other| other == id)), "an owner has no seat");
    }
}

fn watch_seats(process: &Process) {
    let (words, layout) = (process.table().mapping.0.clone(), process.table().layout);
    sys::after_each_write(move || check_seats(&words, layout));
}

#[test]
fn three_members_share_two_seats() {
    for shape in [RMW, RW] {
        explore(shape, 2, |[mut a, b, c]| {
            watch_seats(&a);
            b.spawn(|b| b.visit(Exclusive));
            c.spawn(|c| c.visit(Exclusive));
            a.visit(Exclusive);
        });
    }
}

/// The proof of progress allows each acquisition one attempt without a seat, before it waits.
#[test]
fn a_wait_owns_registers_only_from_a_seat() {
    explore(TINY, 2, |[mut a, b]| {
        watch_seats(&a);
        b.spawn(|b| b.take_turn_as_job(Exclusive));
        a.take_turn_as_job(Exclusive);
    });
}

#[test]
fn a_seat_is_taken_with_its_last_occupants_registers_clear() {
    explore(RMW, 4, |[mut a, b, c]| {
        let _leaves_one = seats::take(c.table().seats(), c.id()).unwrap();
        assert_ne!(a.attempt(Exclusive), Outcome::Busy);
        b.spawn(|b| {
            if seats::take(b.table().seats(), b.id()).is_some() {
                assert_eq!(b.owners().flatten().next(), None, "a register outlasted its seat");
            }
        });
        a.finish(Exclusive);
    });
}

#[test]
fn a_sharer_and_a_writer_exclude_each_other() {
    for shape in [RMW, RW] {
        explore(shape, 2, |[mut a, b]| {
            b.spawn(|b| b.visit(Shared));
            a.visit(Exclusive);
        });
    }
}

#[test]
fn one_slot_has_one_holder() {
    explore(RMW, 3, |[mut a, b]| {
        b.spawn(|b| b.visit(Slot(1)));
        a.visit(Slot(1));
    });
}

/// Its scan has no fence, and relies on the registers alone.
#[test]
fn a_first_attempt_at_a_slot_sees_every_other_holder() {
    for (shape, preemptions) in [(RMW, 3), (LARGER, 2)] {
        for other in [Slot(1), Exclusive] {
            explore(shape, preemptions, move |[mut a, b]| {
                b.spawn(move |b| b.visit_once(other));
                a.visit_once(Slot(1));
            });
            explore(shape, preemptions, move |[mut a, b]| {
                b.spawn(move |b| b.visit(other));
                a.visit_once(Slot(1));
            });
        }
    }
}
