//! `anonlock stress`: many processes compete, and checks that do not rely on the lock watch them.

mod board;
mod crew;
mod histogram;
mod plan;
mod progress;
mod report;
mod signals;
mod supervisor;
mod word;
mod worker;

use clap::ArgMatches;
use tempfile::TempDir;

use crate::arguments::Target;
use crate::failure::{CANNOT_CREATE, Exit, FAULT, Failure, cannot};
use crate::output;
use board::Board;
use crew::Crew;
use plan::Plan;
use report::Report;
use signals::Signals;
use supervisor::Cut;

pub use plan::definition;

pub fn main(matches: &ArgMatches) -> Exit {
    let plan = Plan::new(matches);
    let signals = Signals::block();
    let (target, scratch) = match Target::given(matches) {
        Some(target) => (target, None),
        None => {
            let scratch = scratch()?;
            (Target::File(scratch.path().join("lock")), Some(scratch))
        }
    };
    // A bad file or shape is refused here once, and not by every worker.
    let lock = anonlock::inspect(target.open(&plan.options)?.path())?;
    let board = Board::new(plan.workers, plan.slots).map_err(cannot("map memory"))?;
    let crew = Crew::new(&plan, &board, &target)?;
    let outcome = supervisor::supervise(&plan, &board, &signals, crew);
    drop(scratch);

    if let Some(Cut::Failure(failure)) = outcome.cut {
        return Err(failure);
    }
    let report = Report { lock: &lock, board: &board, outcome: &outcome };
    output::print(if matches.get_flag("json") { report.json() } else { report.text() })?;
    Ok(match outcome.cut {
        _ if !report.passed() => FAULT,
        Some(Cut::Signal(signal)) => signals.die_of(signal),
        _ => 0,
    })
}

fn scratch() -> Result<TempDir, Failure> {
    TempDir::with_prefix("anonlock-stress.").map_err(|error| {
        let message =
            format!("cannot make a temporary lock: {error}; set TMPDIR, or give a file with -f");
        Failure::new(CANNOT_CREATE, message)
    })
}
