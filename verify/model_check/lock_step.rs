//! Processes that take one step each in turn, and the paper's lower bound (section 6.2).

use crate::algorithm::size::tie;
use crate::process::{Model, Move, Phase};
use crate::replay::rotate;
use crate::world::{Order, World};

/// The paper's permutations: the registers lie on a ring, and the processes start evenly spaced
/// and walk the same way. Outside M(n), the spacing is that of the fewest processes that can tie.
pub fn ring(model: &Model) -> Vec<Order> {
    let (n, m) = (model.n, model.m);
    let spaced = tie(n, m).unwrap_or(n);
    let order = |p: usize| (0..m).map(|x| ((x + p * m / spaced) % m) as u8).collect();
    (0..n).map(order).collect()
}

/// Moves the processes in turn, the first `eager` always and the others only while fairness
/// demands it, and shows each move to `observe`. Stops at an entry or, when a state comes back,
/// returns the number of moves in the cycle.
pub fn run(
    model: &Model,
    world: &mut World,
    eager: usize,
    mut observe: impl FnMut(&World, usize, Move),
) -> Option<usize> {
    // Brent's method: compare with a state that is saved at every power of two.
    let (mut saved, mut moves) = (world.clone(), 0);
    let mut sweeps: usize = 0;
    loop {
        for p in 0..model.n {
            let action = world.onward(p);
            if (p < eager || !world.processes[p].may_rest()) && world.allows(model, p, action) {
                world.advance(model, p, action);
                observe(world, p, action);
                moves += 1;
                if world.processes[p].phase == Phase::Critical {
                    return None;
                }
            }
        }
        if *world == saved {
            return Some(moves);
        }
        sweeps += 1;
        if sweeps.is_power_of_two() {
            (saved, moves) = (world.clone(), 0);
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    Winner,
    /// A state came back, and all processes were alike after every sweep: they tie for ever.
    Symmetric,
    /// A state came back, although the processes differed.
    Stuck,
}

/// Runs the ring in lock step: all n processes if m is in M(n), otherwise those that can tie.
pub fn on_the_ring(model: &Model) -> Outcome {
    let (n, m) = (tie(model.n, model.m).unwrap_or(model.n), model.m);
    let model = &Model { n, ..*model };
    let mut symmetric = true;
    let observe = |world: &World, p: usize, _: Move| {
        let turned =
            |r: usize| world.registers[(r + m / n) % m] == rotate(world.registers[r], 1, n);
        if p == n - 1 {
            symmetric &= (0..m).all(turned);
            symmetric &= world.processes.iter().all(|q| *q == world.processes[0]);
        }
    };
    match run(model, &mut World::new(model, ring(model)), n, observe) {
        None => Outcome::Winner,
        Some(_) if symmetric => Outcome::Symmetric,
        Some(_) => Outcome::Stuck,
    }
}
