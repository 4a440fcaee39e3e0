//! The state of a whole system in 24 bytes, and the moves that lead out of it.

use std::array;

use indexmap::IndexSet;
use itertools::Itertools;
use rustc_hash::FxBuildHasher;

use crate::process::{Model, Move};
use crate::replay::{EMPTY, Value};
use crate::table::{MAX_M, Node, NodeId, RULED_OUT, VACANT};
use crate::world::Order;

pub const MAX_N: usize = 4;
/// The permutation of a vacant or dead identity.
const NO_ORDER: u16 = u16::MAX;

/// Whether the states fit [`State`], and the table of one process can be built in seconds.
pub fn fits(model: &Model) -> bool {
    model.n <= MAX_N && model.m <= MAX_M && (model.n + 1).pow(model.m as u32) <= 4096
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct State {
    pub registers: [Value; MAX_M],
    nodes: [NodeId; MAX_N],
    orders: [u16; MAX_N],
}

pub const START: State =
    State { registers: [EMPTY; MAX_M], nodes: [VACANT; MAX_N], orders: [NO_ORDER; MAX_N] };

/// The permutations that a search allows.
pub enum Orders {
    /// Every process and every adopter picks any, each time that it attaches.
    Every(IndexSet<Order, FxBuildHasher>),
    /// One for each identity, then one for the adopters of each.
    Sample(Vec<Order>),
}

impl Orders {
    pub fn every(m: usize) -> Orders {
        Orders::Every((0..m as u8).permutations(m).collect())
    }
}

pub struct Space<'a> {
    pub model: &'a Model,
    pub table: &'a [Node],
    pub orders: Orders,
}

impl Space<'_> {
    pub fn node(&self, state: &State, p: usize) -> &Node {
        &self.table[usize::from(state.nodes[p])]
    }

    pub fn order(&self, state: &State, p: usize) -> &Order {
        match &self.orders {
            Orders::Every(all) => &all[usize::from(state.orders[p])],
            Orders::Sample(some) => &some[usize::from(state.orders[p])],
        }
    }

    /// Calls `visit` with each move open to process `p` and the state that it leads to.
    pub fn moves(&self, state: &State, p: usize, mut visit: impl FnMut(Move, State)) {
        let (n, m) = (self.model.n, self.model.m);
        let node = self.node(state, p);
        let seated = (0..n).map(|q| self.node(state, q).seated);
        let shut_out = node.needs_seat && !self.model.has_free_seat(seated);
        let mut arrive = |action: Move, mut next: State, id: NodeId| {
            if shut_out && action.is_access() {
                return;
            }
            assert!(id != RULED_OUT, "a process changed a register of another");
            next.nodes[p] = id;
            if self.node(&next, p).access.is_none() {
                next.orders[p] = NO_ORDER;
            }
            visit(action, next);
        };
        if let Some(access) = node.access {
            let mut next = *state;
            let mut reply = 0;
            let digit = |value: Value| reply = reply * (n + 1) + usize::from(value);
            access.perform((p, n), self.order(state, p), &mut next.registers[..m], digit);
            arrive(Move::Step, next, node.next[reply]);
        }
        for &(action, id) in &node.choices {
            if action != Move::Attach {
                arrive(action, *state, id);
                continue;
            }
            let allowed = match &self.orders {
                Orders::Every(all) => 0..all.len(),
                Orders::Sample(_) if state.nodes[p] == VACANT => p..p + 1,
                Orders::Sample(_) => n + p..n + p + 1,
            };
            for order in allowed {
                let mut next = *state;
                next.orders[p] = order as u16;
                arrive(action, next, id);
            }
        }
    }

    /// No process can tell if the physical registers are renumbered. So where every permutation is
    /// allowed, they are numbered as the first running process names them, and m! states are one.
    pub fn canonical(&self, mut state: State) -> State {
        let Orders::Every(all) = &self.orders else {
            return state;
        };
        let Some(first @ 1..) = state.orders.into_iter().find(|&order| order != NO_ORDER) else {
            return state;
        };
        let old = state.registers;
        let mut renumbered: [u8; MAX_M] = [0; MAX_M];
        for (x, &physical) in all[usize::from(first)].iter().enumerate() {
            state.registers[x] = old[usize::from(physical)];
            renumbered[usize::from(physical)] = x as u8;
        }
        for order in state.orders.iter_mut().filter(|order| **order != NO_ORDER) {
            let old = &all[usize::from(*order)];
            let new: [u8; MAX_M] =
                array::from_fn(|x| old.get(x).map_or(0, |&r| renumbered[usize::from(r)]));
            *order = all.get_index_of(&new[..old.len()]).expect("a permutation") as u16;
        }
        state
    }
}
