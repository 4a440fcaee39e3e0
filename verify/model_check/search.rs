//! Breadth-first search of every reachable state, so that a counterexample is a shortest one.

use std::iter::successors;

use indexmap::IndexSet;
use petgraph::graph::NodeIndex;
use rustc_hash::FxBuildHasher;

use crate::counterexample::{Counterexample, Turn};
use crate::lock_step::ring;
use crate::process::{Model, Move};
use crate::progress::{Edge, Steps, fair_cycle};
use crate::replay::Access;
use crate::report::{Report, Scope};
use crate::state::{Orders, START, Space, State};
use crate::table::{self};
use crate::world::random_order;

/// Searches every permutation at once or, one after another, `samples` choices of them, of which
/// the first is the paper's ring. Each search stops once it has more than `limit` states.
pub fn check(model: &Model, samples: Option<usize>, seed: u64, limit: usize) -> Report {
    let table = table::build(model);
    let mut report =
        Report { scope: samples.map_or(Scope::Every, Scope::Samples), ..Report::default() };
    let mut rng = fastrand::Rng::with_seed(seed);
    for sample in 0..samples.unwrap_or(1) {
        let orders = if samples.is_some() {
            let mut orders = if sample == 0 { ring(model) } else { vec![] };
            orders.resize_with(2 * model.n, || random_order(model.m, &mut rng));
            Orders::Sample(orders)
        } else {
            Orders::every(model.m)
        };
        let space = Space { model, table: &table, orders };
        search(&space, limit, &mut report);
    }
    report
}

fn search(space: &Space, limit: usize, report: &mut Report) {
    let n = space.model.n;
    let mut states: IndexSet<State, FxBuildHasher> = IndexSet::from_iter([START]);
    let mut parents: Vec<u32> = vec![0];
    let mut steps = Steps::default();
    steps.add_node(());
    let mut collision: Option<usize> = None;

    let mut from = 0;
    while from < states.len() && states.len() <= limit {
        let state = states[from];
        if (0..n).filter(|&p| space.node(&state, p).critical).count() > 1 {
            collision.get_or_insert(from);
        }
        for p in 0..n {
            let node = space.node(&state, p);
            space.moves(&state, p, |action, next| {
                report.moves += 1;
                let (to, new) = states.insert_full(space.canonical(next));
                if new {
                    parents.push(from as u32);
                    steps.add_node(());
                }
                if space.node(&next, p).critical {
                    report.entry(&next.registers, p);
                } else if action.is_access() {
                    let edge = Edge {
                        process: p as u8,
                        action,
                        writes: matches!(node.access, Some(Access::Write(..))),
                    };
                    steps.add_edge(NodeIndex::new(from), NodeIndex::new(to), edge);
                }
            });
        }
        from += 1;
        if from % 1_000_000 == 0 && !cfg!(test) {
            eprintln!("{from} states searched, {} queued", states.len() - from);
        }
    }
    report.states += states.len();
    report.cut_short |= from < states.len();

    let stem = |end: usize| {
        let path = successors(Some(end), |&i| (i > 0).then(|| parents[i] as usize));
        turns(space, path.map(|i| states[i]).collect())
    };
    if let Some(end) = collision {
        let (stem, cycle): (Vec<Turn>, Vec<Turn>) = (stem(end), Vec::new());
        report.exclusion.get_or_insert(Counterexample { stem, cycle });
    }
    let may_rest = |state: NodeIndex, p: usize| space.node(&states[state.index()], p).may_rest;
    if let Some((start, cycle)) = fair_cycle(&steps, n, may_rest) {
        let stem = stem(start.index());
        report.progress.get_or_insert(Counterexample { stem, cycle });
    }
}

/// The moves along a path of canonical states, given last first, with the renumbering undone.
fn turns(space: &Space, path: Vec<State>) -> Vec<Turn> {
    let mut state = START;
    let turn_to = |target: State| {
        let mut found: Option<(usize, Move, State)> = None;
        for p in 0..space.model.n {
            space.moves(&state, p, |action, next| {
                if space.canonical(next) == target {
                    found.get_or_insert((p, action, next));
                }
            });
        }
        let (process, action, next) = found.expect("a move to a child");
        state = next;
        let order = (action == Move::Attach).then(|| space.order(&state, process).clone());
        Turn { process, action, order }
    };
    path.into_iter().rev().skip(1).map(turn_to).collect()
}
