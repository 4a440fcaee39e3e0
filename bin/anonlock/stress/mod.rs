//! `anonlock stress`: many processes compete, and checks that do not rely on the lock watch them.

mod histogram;
mod plan;
mod processes;
mod progress;
mod report;
mod shared;
mod supervisor;
mod word;
mod worker;

use clap::ArgMatches;
use nix::sys::signal::SigHandler;
use nix::sys::signal::Signal::{SIGCHLD, SIGHUP, SIGINT, SIGTERM};
use tempfile::TempDir;

use crate::acquire::own_output;
use crate::arguments::{self, Target};
use crate::failure::{CANNOT_CREATE, Exit, FAULT, Failure, USAGE, cannot};
use crate::output;
use crate::signals::{self, Set};
use plan::Plan;
use processes::WorkerProcesses;
use report::Report;
use shared::SharedMemory;
use supervisor::EarlyEnd;

pub use plan::definition;

pub fn main(matches: &ArgMatches) -> Exit {
    let plan = Plan::new(matches);
    // Blocked, so that we can clear up first. Workers inherit the mask, and so leave Ctrl-C to us.
    let endings = [SIGHUP, SIGINT, SIGTERM].map(|it| signals::as_request_to_end(it as _));
    let endings = Set::of(endings.into_iter().flatten());
    endings.block();
    // If this were ignored, there would be no exit statuses to collect.
    signals::set_handler(SIGCHLD, SigHandler::SigDfl);
    let mut targets = Target::given(matches);
    let (target, scratch) = match targets.pop() {
        Some(_) if !targets.is_empty() => {
            return Err(Failure::new(USAGE, "stress takes one lock, and several were given"));
        }
        Some(target) => (target, None),
        None => {
            let scratch = scratch()?;
            (Target::File(scratch.path().join("lock")), Some(scratch))
        }
    };
    own_output::refuse([&*target.location()?.path])?;
    // A bad file or shape is refused here once, and not by every worker.
    let lock = anonlock::inspect(target.open(&plan.options)?.path())?;
    if let Some(&mode) = matches.get_one("mode") {
        arguments::warn_of_other_mode(&target.location()?, mode);
    }
    let memory = SharedMemory::new(plan.workers, plan.slots).map_err(cannot("map memory"))?;
    let processes = WorkerProcesses::new(&plan, &memory, &target)?;
    let summary = supervisor::supervise(&plan, &memory, endings, processes);
    drop(scratch);

    if let Some(EarlyEnd::Failure(failure)) = summary.early_end {
        return Err(failure);
    }
    let report = Report { lock: &lock, memory: &memory, summary: &summary };
    output::print(if matches.get_flag("json") { report.json() } else { report.text() })?;
    Ok(match summary.early_end {
        _ if !report.passed() => FAULT,
        Some(EarlyEnd::Signal(signal)) => signals::die_of(signal),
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
