//! The checks that are quick without optimisation. `scripts/model-check` has the rest.

use itertools::iproduct;

use crate::algorithm::size::in_m;
use crate::lock_step::{self, Outcome};
use crate::memory::Counts;
use crate::process::Algorithm::{self, Rmw, Rw};
use crate::process::Model;
use crate::report::Report;
use crate::{cost, linearizability, schedules, search};

/// The paper's model: nobody gives up or crashes.
fn calm(algorithm: Algorithm, n: usize, m: usize) -> Model {
    Model { algorithm, n, m, give_ups: false, crashes: false }
}

fn rough(algorithm: Algorithm, n: usize, m: usize) -> Model {
    Model { algorithm, n, m, give_ups: true, crashes: true }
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
    let traces = report.exclusion.iter().chain(&report.progress);
    let shown: Vec<_> = traces.map(|trace| trace.show(&model)).collect();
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
    }
}

#[test]
fn the_double_scan_is_linearizable() {
    // Six writes are the fewest that fool a scan whose writes of ⊥ have no tag.
    let tally = linearizability::check(1, 2, 6).unwrap_or_else(|writes| panic!("{writes}"));
    assert!(tally.returned > 0 && tally.disturbed > 0);
}
