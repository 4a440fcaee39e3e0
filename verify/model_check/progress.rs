//! Deadlock-freedom: there is no fair cycle without an entry, a give-up or a crash.
//!
//! A cycle is fair if some process makes an access in it, and every process either does so, or
//! rests outside, or has its snapshots disturbed while somebody writes. One exists exactly if a
//! strongly connected component has these edges, since one walk can take them all.

use std::collections::VecDeque;
use std::thread;

use petgraph::algo::TarjanScc;
use petgraph::graph::{DiGraph, EdgeReference, NodeIndex};
use petgraph::visit::EdgeRef;
use rustc_hash::FxHashMap;

use crate::counterexample::Turn;
use crate::process::Move;

/// The reachable states, with every access that is not an entry. No other move is on such a cycle:
/// only a crash undoes an attach, and only an entry or a give-up undoes a skip.
pub type Steps = DiGraph<(), Edge>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Edge {
    pub process: u8,
    pub action: Move,
    pub writes: bool,
}

/// The fair cycle nearest to the initial state: where it starts, and its moves.
pub fn fair_cycle(
    steps: &Steps,
    n: usize,
    may_rest: impl Fn(NodeIndex, usize) -> bool + Sync,
) -> Option<(NodeIndex, Vec<Turn>)> {
    let mut nearest: Option<(Vec<NodeIndex>, Vec<Edge>)> = None;
    let mut members: Vec<NodeIndex> = Vec::new();
    let consider = |component: &[NodeIndex]| {
        component.clone_into(&mut members);
        members.sort_unstable();
        if nearest.as_ref().is_none_or(|best| members[0] < best.0[0]) {
            if let Some(needed) = witnesses(steps, &members, n, |p| may_rest(members[0], p)) {
                nearest = Some((members.clone(), needed));
            }
        }
    };
    // Tarjan's algorithm recurses, at worst once per state. Stack that is not used costs nothing.
    thread::scope(|scope| {
        thread::Builder::new()
            .stack_size((1 << 20) + 256 * steps.node_count())
            .spawn_scoped(scope, || TarjanScc::new().run(steps, consider))
            .expect("room for the stack");
    });

    let (members, needed) = nearest?;
    let start = members[0];
    let mut cycle: Vec<EdgeReference<Edge>> = Vec::new();
    let end = |cycle: &[EdgeReference<Edge>]| cycle.last().map_or(start, EdgeRef::target);
    for edge in needed {
        if !cycle.iter().any(|taken| *taken.weight() == edge) {
            cycle.extend(walk(steps, &members, end(&cycle), |e| *e.weight() == edge));
        }
    }
    if end(&cycle) != start {
        cycle.extend(walk(steps, &members, end(&cycle), |e| e.target() == start));
    }
    let turn = |edge: &EdgeReference<Edge>| Turn {
        process: usize::from(edge.weight().process),
        action: edge.weight().action,
        order: None,
    };
    Some((start, cycle.iter().map(turn).collect()))
}

/// The edges from `state` that stay among `members`, which are sorted.
fn within<'a>(
    steps: &'a Steps,
    members: &[NodeIndex],
    state: NodeIndex,
) -> impl Iterator<Item = EdgeReference<'a, Edge>> {
    let stays = |edge: &EdgeReference<Edge>| members.binary_search(&edge.target()).is_ok();
    steps.edges(state).filter(stays)
}

/// Edges of a component that make a cycle through its first state fair, if it has them.
fn witnesses(
    steps: &Steps,
    members: &[NodeIndex],
    n: usize,
    may_rest: impl Fn(usize) -> bool,
) -> Option<Vec<Edge>> {
    let find = |wanted: &dyn Fn(&Edge) -> bool| {
        let edges = members.iter().flat_map(|&s| within(steps, members, s));
        edges.map(|edge| *edge.weight()).find(wanted)
    };
    let any_step = find(&|edge| edge.action == Move::Step)?;
    let mut needed: Vec<Edge> = Vec::new();
    for p in (0..n).filter(|&p| !may_rest(p)) {
        let own = |action: Move| find(&|e| usize::from(e.process) == p && e.action == action);
        match own(Move::Step) {
            Some(edge) => needed.push(edge),
            None => needed.extend([own(Move::Disturbed)?, find(&|edge| edge.writes)?]),
        }
    }
    if needed.is_empty() {
        needed.push(any_step);
    }
    Some(needed)
}

/// A shortest walk inside a component, from `start` to the end of an edge that is `wanted`.
fn walk<'a>(
    steps: &'a Steps,
    members: &[NodeIndex],
    start: NodeIndex,
    wanted: impl Fn(&EdgeReference<Edge>) -> bool,
) -> VecDeque<EdgeReference<'a, Edge>> {
    let mut came_by: FxHashMap<NodeIndex, EdgeReference<Edge>> = FxHashMap::default();
    let mut queue: VecDeque<EdgeReference<Edge>> = within(steps, members, start).collect();
    loop {
        let edge = queue.pop_front().expect("a strongly connected component");
        if wanted(&edge) {
            let mut path = VecDeque::from([edge]);
            while path[0].source() != start {
                path.push_front(came_by[&path[0].source()]);
            }
            return path;
        }
        came_by.entry(edge.target()).or_insert_with(|| {
            queue.extend(within(steps, members, edge.target()));
            edge
        });
    }
}
