//! One execution, of any size: processes that replay the shipped code on simulated registers.

use crate::process::{Model, Move, Phase, Process};
use crate::replay::{EMPTY, Value};

/// A permutation: entry x is the physical index of a process's register x.
pub type Order = Vec<u8>;

#[derive(Clone, PartialEq, Eq)]
pub struct World {
    pub registers: Vec<Value>,
    pub processes: Vec<Process>,
    pub orders: Vec<Order>,
}

impl World {
    /// Empty registers and vacant identities, which will attach with `orders`.
    pub fn new(model: &Model, orders: Vec<Order>) -> World {
        World {
            registers: vec![EMPTY; model.m],
            processes: vec![Process::default(); model.n],
            orders,
        }
    }

    /// Makes a move of process `p`, and returns the reply to its access if it made one.
    pub fn advance(&mut self, model: &Model, p: usize, action: Move) -> Vec<Value> {
        assert!(self.allows(model, p, action), "p{p} has no seat");
        let mut reply: Vec<Value> = Vec::new();
        if action == Move::Step {
            let access = self.processes[p].access.expect("a running process");
            let record = |value: Value| reply.push(value);
            access.perform((p, model.n), &self.orders[p], &mut self.registers, record);
        }
        self.processes[p].advance(model, action, &reply);
        reply
    }

    /// Whether the seats allow that move.
    pub fn allows(&self, model: &Model, p: usize, action: Move) -> bool {
        !(action.is_access() && self.processes[p].needs_seat(model))
            || model.has_free_seat(self.processes.iter().map(|process| process.seated))
    }

    /// The move that takes `p` forward when nothing goes wrong.
    pub fn onward(&self, p: usize) -> Move {
        match self.processes[p].access {
            Some(_) => Move::Step,
            None => Move::Attach,
        }
    }

    pub fn holders(&self) -> usize {
        let holds = |process: &&Process| process.phase == Phase::Critical;
        self.processes.iter().filter(holds).count()
    }
}

pub fn random_order(m: usize, rng: &mut fastrand::Rng) -> Order {
    let mut order: Order = (0..m).map(|x| x as u8).collect();
    rng.shuffle(&mut order);
    order
}
