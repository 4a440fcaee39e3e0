//! Each critical section happens before the next, and the seats keep the algorithms to n members.

use crate::algorithm::snapshot::Words;
use crate::contest::registers::Tagged;
use crate::contest::seats;
use crate::format::Algorithm::{Rmw, Rw};
use crate::format::Id;
use crate::format::Mode::{Exclusive, Shared, Slot};
use crate::format::layout::Layout;
use crate::sys::{self, Word};
use crate::world::{CONTENDERS, Process, explore};

fn two_writers([mut a, b]: [Process; 2]) {
    b.spawn(|b| b.visit(Exclusive));
    a.visit(Exclusive);
}

#[test]
fn rmw_orders_critical_sections() {
    explore(Rmw, 4, two_writers);
}

#[test]
fn rw_orders_critical_sections() {
    explore(Rw, 2, two_writers);
}

/// What the algorithms assume.
fn check_seats(words: &[Word], layout: Layout) {
    let seated = || words[layout.seats()].iter().filter_map(|seat| Id::from_word(seat.latest()));
    assert!(seated().count() <= CONTENDERS, "more than n members are seated");
    for register in &words[layout.registers()] {
        let owner = match layout.shape.algorithm {
            Rmw => Id::from_word(register.latest()),
            Rw => Tagged::value(register.latest()),
        };
        assert!(owner.is_none_or(|id| seated().any(|other| other == id)), "an owner has no seat");
    }
}

#[test]
fn three_members_share_two_seats() {
    for algorithm in [Rmw, Rw] {
        explore(algorithm, 2, |[mut a, b, c]| {
            let (words, layout) = (a.table().mapping.0.clone(), a.table().layout);
            sys::after_each_write(move || check_seats(&words, layout));
            b.spawn(|b| b.visit(Exclusive));
            c.spawn(|c| c.visit(Exclusive));
            a.visit(Exclusive);
        });
    }
}

#[test]
fn a_seat_is_taken_with_its_last_occupants_registers_clear() {
    explore(Rmw, 4, |[mut a, b, c]| {
        let _leaves_one = seats::take(c.table().seats(), c.id()).unwrap();
        a.take(Exclusive);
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
    for algorithm in [Rmw, Rw] {
        explore(algorithm, 2, |[mut a, b]| {
            b.spawn(|b| b.visit(Shared));
            a.visit(Exclusive);
        });
    }
}

#[test]
fn one_slot_has_one_holder() {
    explore(Rmw, 3, |[mut a, b]| {
        b.spawn(|b| b.visit(Slot(1)));
        a.visit(Slot(1));
    });
}
