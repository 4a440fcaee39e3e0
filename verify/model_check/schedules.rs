//! Seeded random schedules, for sizes whose states do not fit in memory.

use fastrand::Rng;

use crate::algorithm::size::tie;
use crate::counterexample::{Counterexample, Turn};
use crate::lock_step;
use crate::process::{Model, Move, Phase};
use crate::replay::Access;
use crate::report::{Report, Scope};
use crate::world::{World, random_order};

/// Runs `count` schedules, or until one fails. Each is a random stretch, then lock step up to the
/// next entry or a repeated state. The first has no random stretch, and uses the paper's ring.
pub fn check(model: &Model, count: usize, seed: u64) -> Report {
    let mut report = Report::default();
    let mut rng = Rng::with_seed(seed);
    for schedule in 0..count {
        report.scope = Scope::Schedules(schedule + 1);
        let mut world = World::new(model, lock_step::ring(model));
        let mut stem: Vec<Turn> = Vec::new();
        let mut record = |world: &World, process: usize, action: Move| {
            let order = (action == Move::Attach).then(|| world.orders[process].clone());
            stem.push(Turn { process, action, order });
            report.moves += 1;
            if world.processes[process].phase == Phase::Critical {
                report.entry(&world.registers, process);
            }
        };
        let mut eager = tie(model.n, model.m).unwrap_or(model.n);
        if schedule > 0 {
            wander(model, &mut world, &mut rng, &mut record);
            eager = rng.usize(1..=model.n);
        }
        let mut cycle: Option<usize> = None;
        if world.holders() < 2 {
            cycle = lock_step::run(model, &mut world, eager, record);
        }

        if let Some(length) = cycle {
            let cycle = stem.split_off(stem.len() - length);
            report.progress = Some(Counterexample { stem, cycle });
        } else if world.holders() > 1 {
            let cycle: Vec<Turn> = Vec::new();
            report.exclusion = Some(Counterexample { stem, cycle });
        }
        if report.counterexample().is_some() {
            break;
        }
        if (schedule + 1) % 10_000 == 0 {
            eprintln!("{} schedules run", schedule + 1);
        }
    }
    report
}

/// Moves random processes in bursts, and stops early at two holders. A burst tends to end just
/// before a write or in the critical section, where a delay does the most harm.
fn wander(
    model: &Model,
    world: &mut World,
    rng: &mut Rng,
    mut record: impl FnMut(&World, usize, Move),
) {
    let (n, m) = (model.n, model.m);
    let burst = [1, 3, m, 8 * m][rng.usize(..4)];
    let calm = [4 * m, 64 * m][rng.usize(..2)];
    let mut p = 0;
    for _ in 0..rng.usize(..100 * n * m) {
        let delicate = world.processes[p].phase == Phase::Critical
            || matches!(world.processes[p].access, Some(Access::Write(..)));
        if rng.usize(..burst) < if delicate { 4 } else { 1 } {
            p = rng.usize(..n);
        }
        let mut action = world.onward(p);
        if action == Move::Attach {
            world.orders[p] = random_order(m, rng);
        } else if rng.usize(..calm) == 0 {
            action = rng.choice(world.processes[p].choices(model)).unwrap_or(action);
        }
        if !world.allows(model, p, action) {
            continue;
        }
        world.advance(model, p, action);
        record(world, p, action);
        if world.holders() > 1 {
            return;
        }
    }
}
