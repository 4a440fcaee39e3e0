//! The checks that are quick without optimisation. `scripts/model-check` has the rest.

use itertools::iproduct;

use crate::algorithm::size::in_m;
use crate::lock_step::{self, Outcome};
use crate::memory::Counts;
use crate::process::Algorithm::{self, Rmw, Rw};
use crate::process::{Model, Move, Phase};
use crate::report::Report;
use crate::world::World;
use crate::{cost, linearizability, schedules, search};

/// The paper's model: nobody gives up or crashes.
fn calm(algorithm: Algorithm, n: usize, m: usize) -> Model {
    Model { algorithm, n, seats: None, m, give_ups: false, crashes: false }
}

fn rough(algorithm: Algorithm, n: usize, m: usize) -> Model {
    Model { algorithm, n, seats: None, m, give_ups: true, crashes: true }
}

fn seated(seats: usize, model: Model) -> Model {
    Model { seats: Some(seats), ..model }
}

/// The paper's claim: how many registers a process owns as it enters.
fn quorum(algorithm: Algorithm, m: usize) -> usize {
    match algorithm {
        Rw => m,
        Rmw => m / 2 + 1,
    }
}

/// Asserts how the last line starts. Showing a counterexample runs it again, which checks it.
fn expect(model: Model, report: &Report, verdict: &str) {
    let counterexamples = report.exclusion.iter().chain(&report.progress);
    let shown: Vec<_> = counterexamples.map(|found| found.show(&model)).collect();
    assert!(report.to_string().starts_with(verdict), "{model:?}\n{}\n{report}", shown.join("\n"));
}

fn expect_search(model: Model, samples: Option<usize>, verdict: &str) -> Report {
    let report = search::check(&model, samples, 1, usize::MAX);
    expect(model, &report, verdict);
    report
}

#[test]
fn valid_sizes_exclude_and_progress_through_give_ups_and_crashes() {
    for (algorithm, n, m) in [(Rw, 2, 3), (Rmw, 2, 3), (Rmw, 3, 1)] {
        let report = expect_search(rough(algorithm, n, m), None, "exclusion holds, progress holds");
        assert_eq!(report.fewest_owned, Some(quorum(algorithm, m)));
    }
}

#[test]
fn sizes_that_can_tie_exclude_but_get_stuck() {
    let verdict = "exclusion holds, progress fails";
    for (algorithm, n, m) in [(Rw, 2, 2), (Rmw, 2, 2), (Rw, 2, 4)] {
        expect_search(calm(algorithm, n, m), None, verdict);
    }
    for (algorithm, n, m) in [(Rmw, 2, 4), (Rw, 3, 3), (Rw, 3, 4)] {
        expect_search(calm(algorithm, n, m), Some(1), verdict);
    }
}

#[test]
fn first_attempts_keep_exclusion_and_progress_through_give_ups_and_crashes() {
    for (n, m) in [(2, 3), (3, 1)] {
        let model = seated(2, rough(Rmw, n, m));
        let report = expect_search(model, None, "exclusion holds, progress holds");
        assert_eq!(report.fewest_owned, Some(quorum(Rmw, m)));
    }
}

#[test]
fn three_processes_on_three_registers_progress_with_two_seats_but_not_with_three() {
    for algorithm in [Rw, Rmw] {
        let model = calm(algorithm, 3, 3);
        expect_search(seated(2, model), Some(1), "exclusion holds, progress holds");
        expect_search(seated(3, model), Some(1), "exclusion holds, progress fails");
    }
}

/// One execution, to show that the model has the moves that the searches are meant to cover.
#[test]
fn a_seat_changes_hands_and_a_resignation_outlasts_the_acquisition() {
    use Move::{Abandon, Attach, GiveUp, Skip, Step};
    let model = &seated(2, rough(Rmw, 3, 3));
    let mut world = World::new(model, lock_step::ring(model));
    let play = |world: &mut World, p: usize, moves: &[Move]| {
        for &action in moves {
            assert!(action == Step || world.processes[p].choices(model).contains(&action));
            world.advance(model, p, action);
        }
        (world.processes[p].phase, world.processes[p].seated)
    };

    // Two sit down, and take a register each. The third loses its first attempt and finds no seat.
    assert_eq!(play(&mut world, 0, &[Attach, Skip, Step]), (Phase::Competing, true));
    assert_eq!(play(&mut world, 1, &[Attach, Skip, Step]), (Phase::Competing, true));
    assert_eq!(play(&mut world, 2, &[Attach, Step, Step]), (Phase::FirstAttempt, false));
    // While it has the last register, p1 finds a tie, and gives up.
    assert_eq!(play(&mut world, 1, &[Step; 5]), (Phase::Competing, true));
    assert_eq!(play(&mut world, 2, &[Step]), (Phase::Outside, false));
    assert!(!world.allows(model, 2, Step));
    assert_eq!(play(&mut world, 1, &[GiveUp, Step, Step, Step, Step]), (Phase::Outside, false));

    // Only the one that has not resigned gets another first attempt.
    assert_eq!(play(&mut world, 1, &[Abandon]), (Phase::Outside, false));
    assert_eq!(play(&mut world, 2, &[Abandon]), (Phase::Idle, false));
    assert_eq!(play(&mut world, 2, &[Skip, Step]), (Phase::Competing, true));
    assert!(!world.allows(model, 1, Step));
}

#[test]
fn too_few_read_write_registers_let_two_in() {
    expect_search(calm(Rw, 2, 1), None, "exclusion fails");
    expect_search(calm(Rw, 3, 2), None, "exclusion fails");
}

#[test]
fn a_search_cut_short_does_not_say_holds() {
    let model = calm(Rw, 2, 3);
    let report = search::check(&model, None, 1, 100);
    expect(model, &report, "exclusion unknown, progress unknown: search cut short");
}

#[test]
fn random_schedules_find_nothing_at_larger_valid_sizes() {
    for (algorithm, (n, m, count)) in iproduct!([Rw, Rmw], [(3, 5, 100), (6, 7, 40), (4, 25, 8)]) {
        let model = rough(algorithm, n, m);
        let report = schedules::check(&model, count, 1);
        expect(model, &report, "exclusion unrefuted, progress unrefuted");
        assert_eq!(report.fewest_owned, Some(quorum(algorithm, m)));
    }
}

#[test]
fn random_schedules_find_nothing_with_more_processes_than_seats() {
    for (algorithm, (n, seats, m)) in iproduct!([Rw, Rmw], [(5, 2, 3), (8, 4, 5)]) {
        let model = seated(seats, rough(algorithm, n, m));
        let report = schedules::check(&model, 60, 1);
        expect(model, &report, "exclusion unrefuted, progress unrefuted");
        assert_eq!(report.fewest_owned, Some(quorum(algorithm, m)));
    }
}

#[test]
fn random_schedules_find_both_kinds_of_failure() {
    for (model, verdict) in [
        (rough(Rw, 2, 1), "exclusion fails"),
        (rough(Rmw, 5, 25), "exclusion unrefuted, progress fails"),
    ] {
        expect(model, &schedules::check(&model, 100, 1), verdict);
    }
}

#[test]
fn lock_step_on_the_ring_ties_exactly_outside_the_valid_sizes() {
    for (algorithm, n, m) in iproduct!([Rw, Rmw], 2..=8, 2..=30) {
        let expected = if in_m(n, m) { Outcome::Winner } else { Outcome::Symmetric };
        let model = calm(algorithm, n, m);
        assert_eq!(lock_step::on_the_ring(&model), expected, "{model:?}");
    }
}

#[test]
fn an_uncontended_lock_costs_what_the_docs_say() {
    let counts = |loads, stores, swaps| Counts { loads, stores, swaps };
    for (algorithm, m) in iproduct!([Rw, Rmw], 1..=67) {
        let owned = quorum(algorithm, m);
        let lock = match algorithm {
            Rw => counts(2 * m * (m + 1), m, 0),
            Rmw => counts(0, 0, owned),
        };
        let unlock = counts(m, owned, 0);
        assert_eq!(cost::measure(algorithm, m), cost::Cost { owned, lock, unlock });
        if algorithm == Rmw {
            let unlock = counts(0, owned, 0);
            assert_eq!(cost::measure_first_attempt(m), cost::Cost { owned, lock, unlock });
        }
    }
}

#[test]
fn the_double_scan_is_linearizable() {
    // Six writes are the fewest that fool a scan whose writes of ⊥ have no tag.
    let tally = linearizability::check(1, 2, 6).unwrap_or_else(|writes| panic!("{writes}"));
    assert!(tally.returned > 0 && tally.disturbed > 0);
}
