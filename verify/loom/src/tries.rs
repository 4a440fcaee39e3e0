//! Of simultaneous tries at a free lock, one wins.

use std::cell::Cell;
use std::rc::Rc;

use crate::format::Mode::{self, Exclusive, Shared};
use crate::member::Outcome;
use crate::queue::Order::Fifo;
use crate::wait::Arrivals;
use crate::world::{Process, RMW, TINY, explore};

fn try_lock(process: &mut Process, mode: Mode, refused: &Cell<bool>) {
    let mut arrivals = Arrivals::new(Fifo);
    if arrivals.arrive(process, mode) != Outcome::Busy
        || arrivals.try_now(process, mode) != Outcome::Busy
    {
        process.finish(mode);
    } else {
        assert!(!refused.replace(true), "both tries failed");
    }
}

fn race([mut a, b]: [Process; 2], mode: Mode) {
    let refused: Rc<Cell<bool>> = Rc::default();
    let same = Rc::clone(&refused);
    b.spawn(move |b| try_lock(b, mode, &same));
    try_lock(&mut a, Exclusive, &refused);
}

#[test]
fn one_of_two_writers_wins() {
    explore(RMW, 2, |both| race(both, Exclusive));
}

#[test]
fn a_mark_that_is_taken_back_does_not_fail_both() {
    explore(TINY, 1, |[a, mut b]| {
        b.read_once();
        race([a, b], Shared);
    });
}
