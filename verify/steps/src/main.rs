//! Stops and kills a real process at every step of an operation, while others use the lock.
//! `scripts/steps` runs it: see docs/internals/verification.md.

mod actor;
mod board;
mod processes;
mod run;
mod scenarios;
mod tracer;

use std::panic::catch_unwind;
use std::process::ExitCode;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use actor::Shape;
use board::Board;
use fastrand::Rng;
use processes::{CANCELLED, FAILURE};
use run::Interruption;
use scenarios::{SCENARIOS, Scenario};
use tracer::Point;

fn main() -> ExitCode {
    let args = Vec::from_iter(std::env::args().skip(1));
    match &Vec::from_iter(args.iter().map(String::as_str))[..] {
        ["--in-job", index, mode] => actor::in_job(index, mode),
        [seed, stride, prefixes @ ..] => {
            println!("SEED={seed}");
            let random = Rng::with_seed(seed.parse().expect("a number as the seed"));
            return check(random, stride.parse().expect("a stride"), prefixes);
        }
        _ => panic!("usage: anonlock-steps SEED STRIDE [PREFIX]..."),
    }
    ExitCode::SUCCESS
}

/// Interrupts at one step in `stride`, in the scenarios whose names start with one of the prefixes.
/// With a stride above 1, each scenario has only one shape, chosen at random.
fn check(mut random: Rng, stride: usize, prefixes: &[&str]) -> ExitCode {
    let directory = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    std::env::set_current_dir(&directory).unwrap();
    let board = Board::map();
    processes::set_up();
    processes::report_panics(board);

    let (mut total, mut failed) = (Counts::default(), 0);
    for scenario in SCENARIOS {
        // A scenario that fails early must not change the choices for the next.
        let (mut shapes, mut random) = (scenario.shapes(), random.fork());
        if stride > 1 {
            shapes = vec![shapes[random.usize(..shapes.len())]];
        }
        for shape in shapes {
            let (name, start) = (format!("{}:{shape}", scenario.name), Instant::now());
            if prefixes.is_empty() || prefixes.iter().any(|prefix| name.starts_with(prefix)) {
                let Some(counts) = sweep(board, scenario, shape, stride, &mut random) else {
                    if CANCELLED.load(SeqCst) {
                        eprintln!("cancelled in {name}, with no verdict");
                        return ExitCode::FAILURE;
                    }
                    failed += 1;
                    continue;
                };
                println!("{name:32} {counts} {:5.1} s", start.elapsed().as_secs_f32());
                total.stops += counts.stops;
                total.kills += counts.kills;
                total.deaths += counts.deaths;
            }
        }
    }
    if failed > 0 {
        eprintln!("{failed} scenarios failed");
        return ExitCode::FAILURE;
    } else if total.stops == 0 {
        eprintln!("nothing was interrupted; does a scenario match {prefixes:?}?");
        return ExitCode::FAILURE;
    }
    println!("{:32} {total}", "ok");
    ExitCode::SUCCESS
}

#[derive(Default)]
struct Counts {
    stops: usize,
    kills: usize,
    /// The kills after which somebody was told of a death.
    deaths: usize,
}

impl std::fmt::Display for Counts {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Self { stops, kills, deaths } = self;
        write!(f, "{stops:6} stops {kills:6} kills ({deaths:4} with a death reported)")
    }
}

/// Goes through the scenario from its first step to its last. Returns `None` after a failure,
/// or if the check is cancelled.
fn sweep(
    board: &'static Board,
    scenario: &Scenario,
    shape: Shape,
    stride: usize,
    random: &mut Rng,
) -> Option<Counts> {
    let mut counts = Counts::default();
    for how in [Interruption::StopBeside, Interruption::StopAndOvertake, Interruption::Kill] {
        let mut goal = Point::default();
        goal.steps = random.usize(..stride);
        // A wait depends on the clock, so one run that finishes early need not have found the end.
        let mut finished = 0;
        while finished < if stride == 1 { 3 } else { 1 } {
            let outcome = catch_unwind(|| run::run(board, scenario, shape, how, &goal));
            if CANCELLED.load(SeqCst) {
                processes::kill_all();
                return None;
            }
            let Ok(reached) = outcome else {
                eprintln!("{}", std::fs::read_to_string(FAILURE).unwrap_or_default());
                eprintln!("FAILED {}:{shape}, {how:?} at {goal}", scenario.name);
                eprintln!("{:?}", anonlock::inspect("lock"));
                processes::kill_all();
                return None;
            };
            let Some(point) = reached else {
                finished += 1;
                continue;
            };
            finished = 0;
            let killed = how == Interruption::Kill;
            counts.stops += usize::from(!killed);
            counts.kills += usize::from(killed);
            counts.deaths += usize::from(killed && board.reports.load(SeqCst) > 0);
            goal = point;
            goal.steps += stride;
        }
    }
    Some(counts)
}
