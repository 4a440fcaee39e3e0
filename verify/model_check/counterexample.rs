//! Counterexamples, and the table that shows one.

use itertools::Itertools;

use crate::process::{Model, Move, Phase};
use crate::replay::{Access, EMPTY, Value, rotate};
use crate::world::{Order, World};

#[derive(Clone, Debug)]
pub struct Turn {
    pub process: usize,
    pub action: Move,
    /// The permutation that it attaches with.
    pub order: Option<Order>,
}

/// An execution that ends with two holders or, if it has a cycle, repeats that for ever.
#[derive(Debug)]
pub struct Counterexample {
    pub stem: Vec<Turn>,
    pub cycle: Vec<Turn>,
}

impl Counterexample {
    /// Runs the moves on the shipped code once more, one row each, and panics unless they do what
    /// is claimed. So a counterexample does not rest on the table or on the renumbering.
    pub fn show(&self, model: &Model) -> String {
        let mut world = World::new(model, vec![Order::new(); model.n]);
        let header = columns((0..model.m).map(|r| format!("R{r}")));
        let mut rows = vec![format!("step  {header}  what happened")];
        for (i, turn) in self.stem.iter().chain(&self.cycle).enumerate() {
            if i == self.stem.len() {
                rows.push("      from here on, for ever:".into());
            }
            let event = play(model, &mut world, turn);
            let registers = columns(world.registers.iter().map(|&value| name(value)));
            rows.push(format!("{:>4}  {registers}  {event}", i + 1));
        }
        if self.cycle.is_empty() {
            assert!(world.holders() > 1, "the counterexample ends with one holder");
            rows.push("Two processes are in the critical section.".into());
        } else {
            // The first lap may start with replies in a log that no longer matter, so take another.
            let start = world.clone();
            for turn in &self.cycle {
                play(model, &mut world, turn);
                assert!(world.holders() == 0, "somebody enters in the cycle");
            }
            assert!(start == world, "the cycle does not close");
            let step = self.stem.len();
            rows.push(format!("All is as after step {step}, and nobody enters."));
        }
        rows.join("\n")
    }
}

fn columns(cells: impl Iterator<Item = String>) -> String {
    cells.map(|cell| format!("{cell:<3}")).join(" ")
}

fn name(value: Value) -> String {
    match value {
        EMPTY => "-".into(),
        _ => format!("p{}", value - 1),
    }
}

/// Makes one move, and says what happened in physical register names.
fn play(model: &Model, world: &mut World, turn: &Turn) -> String {
    let p = turn.process;
    if let Some(order) = &turn.order {
        world.orders[p].clone_from(order);
    }
    let (before, access) = (world.processes[p].phase, world.processes[p].access);
    let sits = turn.action.is_access() && world.processes[p].needs_seat(model);
    let was_seated = sits || world.processes[p].seated;
    let reply = world.advance(model, p, turn.action);

    let at = |x: usize| format!("R{}", world.orders[p][x]);
    let seen = |value: Value| name(rotate(value, p, model.n));
    let event = match (turn.action, access) {
        (Move::Step, Some(Access::Read(x))) => format!("reads {} in {}", seen(reply[0]), at(x)),
        (Move::Step, Some(Access::Write(x, EMPTY))) => format!("clears {}", at(x)),
        (Move::Step, Some(Access::Write(x, new))) => format!("writes {} to {}", seen(new), at(x)),
        (Move::Step, Some(Access::CompareAndSwap(x, ..))) => {
            let outcome = if reply[0] == 1 { "wins" } else { "loses" };
            format!("{outcome} a compare-and-swap on {}", at(x))
        }
        (Move::Step, _) => "takes a snapshot".into(),
        (Move::Disturbed, _) => "has its snapshot disturbed".into(),
        (Move::Skip, _) => "skips its first attempt".into(),
        (Move::GiveUp, _) => "gives up".into(),
        (Move::Abandon, _) => "abandons its acquisition".into(),
        (Move::Crash, _) => "crashes".into(),
        (Move::Attach, _) => {
            let verb = if before == Phase::Dead { "is adopted" } else { "attaches" };
            format!("{verb}, with the order {}", (0..model.m).map(at).join(" "))
        }
    };
    let outcome = match world.processes[p].phase {
        _ if turn.action != Move::Step => "",
        Phase::Critical => " and ENTERS",
        _ if before == Phase::Critical => " as it leaves",
        Phase::Outside if matches!(before, Phase::Outside | Phase::Competing) => " and waits",
        Phase::Idle | Phase::Outside | Phase::Vacant => " and is out",
        _ => "",
    };
    let opening = match turn.action {
        _ if sits => "takes a seat, ",
        Move::Step if before == Phase::Idle => "begins a first attempt, ",
        _ => "",
    };
    let closing = if was_seated && !world.processes[p].seated { "; its seat is free" } else { "" };
    format!("p{p} {opening}{event}{outcome}{closing}")
}
