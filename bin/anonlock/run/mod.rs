//! `anonlock run`: obtain the locks, run the command, release the locks.
//!
//! The process that the caller sees is the wrapper. Once it has the locks it starts the keeper, which
//! runs the command and releases them: see `keeper.rs`.

mod child;
mod command_line;
mod end;
mod holds;
mod keeper;
mod launch;
pub mod stop_request;
mod time_limit;
mod unrunnable;
mod wrapper;

use std::ffi::OsStr;

use anonlock::job::Job;
use clap::ArgMatches;
use nix::errno::Errno;
use nix::sys::signal::Signal;

use crate::acquire::signals::Signals;
use crate::acquire::{Acquired, acquire, environment};
use crate::arguments::Target;
use crate::failure::{Exit, Failure, say};
use crate::{signals, time};
use command_line::CommandLine;
use end::End;
use holds::Holds;
use launch::Launch;

pub use command_line::definition;

/// `typed` is the whole command line.
pub fn main(matches: &ArgMatches, typed: &[&OsStr]) -> Exit {
    let line = CommandLine::new(matches)?;
    let program = &line.words[0];
    let flock_style = Target::all_given(matches).is_empty()
        && matches.contains_id("words")
        && line.words.len() > 1
        && typed[typed.len() - line.words.len() - 1] != "--";
    if let Some(errno) = flock_style.then(|| unrunnable::lock_file(program)).flatten() {
        return Err(unrunnable::explain(program, errno, true));
    }
    if line.words.len() == 1 && unrunnable::descriptor(program) {
        return Err(unrunnable::explain(program, Errno::ENOENT, false));
    }
    let signals = Signals::take_over_as_parent();
    let Some(acquired) = acquire(&line.args, &line.locations, &signals, None)? else {
        return Ok(line.args.conflict_status);
    };
    let jobs = export(&line, acquired)?;
    // Under an outer hold there is nothing to release, so there may be no need for a keeper.
    let end = if line.no_fork || jobs.is_empty() && !line.needs_keeper() {
        let inherited = Vec::from_iter(jobs.iter().flat_map(Job::descriptors));
        let errno = Launch::new(&line.words, &signals, &inherited).exec();
        signals.block_all();
        drop(jobs);
        End::Unrunnable(errno)
    } else {
        wrapper::run(&line, &signals, Holds::new(&line, jobs.into_iter().map(Job::begin).collect()))
    };
    match (end, line.time_limit) {
        (End::Unrunnable(errno), _) => {
            return Err(unrunnable::explain(program, errno, flock_style));
        }
        (End::Cancelled(signal), _) => signals::die_of(signal),
        // A shell stops its loop after Ctrl-C only if its child died of the signal.
        (End::Interrupted, _) => signals::die_of(Signal::SIGINT),
        (End::TimedOut, Some(limit)) => {
            let limit = time::format(limit.run);
            say(format!("the job reached its time limit of {limit}, and was ended"));
        }
        _ => {}
    }
    Ok(end.status(program))
}

/// Sets the command's environment. Returns the holds that are our own.
fn export(line: &CommandLine, acquired: Vec<Acquired>) -> Result<Vec<Job>, Failure> {
    environment::export_grant(acquired.iter().any(|it| it.owner_died), acquired[0].kind.slot());
    let (mut jobs, mut receipts) = (Vec::new(), Vec::new());
    for Acquired { job, kind, .. } in acquired {
        if let Some(job) = job {
            receipts.push(job.record_hold(kind, line.no_fork)?);
            jobs.push(job);
        }
    }
    environment::export_receipts(&receipts);
    Ok(jobs)
}
