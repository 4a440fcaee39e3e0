//! `anonlock run`: obtain the locks, run the command, release the locks.
//!
//! The process that the caller sees is the wrapper. Once it has the locks it starts the keeper, which
//! runs the command and releases them: see `keeper.rs`.

mod background;
mod child;
mod command_line;
mod end;
mod holds;
mod inbox;
mod job_log;
mod keeper;
mod launch;
mod time_limit;
mod unrunnable;
mod wrapper;

use std::ffi::OsStr;

use anonlock::cli::{Job, Receipt};
use clap::ArgMatches;
use nix::sys::signal::Signal;
use nix::unistd::getppid;

use crate::acquire::signals::Signals;
use crate::acquire::{Acquired, Wait, environment};
use crate::failure::{Exit, Failure};
use crate::stderr::say;
use crate::{signals, stop_request, time};
use command_line::CommandLine;
use end::End;
use holds::Holds;
use job_log::JobLog;
use launch::Launch;

pub use command_line::definition;
pub use time_limit::DEFAULT_KILL_AFTER;

/// `typed` is the whole command line.
pub fn main(matches: &ArgMatches, typed: &[&OsStr]) -> Exit {
    let line = CommandLine::new(matches, typed)?;
    let program = &line.words[0];
    // As in `flock FILE COMMAND`, the first word may have been meant for the lock.
    let flock_style = !matches.contains_id("file")
        && !matches.contains_id("name")
        && matches.contains_id("words")
        && line.words.len() > 1
        && typed[typed.len() - line.words.len() - 1] != "--";
    let signals = Signals::take_over_as_parent();
    unrunnable::check_for_mistaken_lock(&line.words, flock_style)?;
    let mut log = line.job_log.as_ref().map(|path| JobLog::open(&line, path)).transpose()?;
    let acquired = match Wait::new(&line.args, &signals, None).acquire(&line.locations) {
        Ok(Some(acquired)) => acquired,
        refused => return give_up(&line, &signals, log, refused.err()),
    };
    let owner_died = acquired.iter().any(|it| it.owner_died);
    environment::export_grant(owner_died, &acquired[0].slots);
    let slots = acquired[0].slots.clone();
    let (jobs, receipts) = record_holds(&line, acquired);
    // Under an outer hold there is nothing to release, so there may be no need for a keeper.
    let end = if line.no_fork || jobs.is_empty() && !line.needs_keeper() {
        environment::export_receipts(&receipts);
        let inherited = jobs.iter().flat_map(Job::descriptors);
        let errno = Launch::new(&line.words, &signals, inherited).exec();
        signals.block_all();
        drop(jobs);
        End::Unrunnable(errno)
    } else {
        let (caller, holds) = (getppid(), jobs.into_iter().map(Job::begin).collect());
        let detached = line.background.then(|| background::detach(&signals)).transpose();
        environment::export_receipts(&receipts);
        log.iter_mut().for_each(|log| log.note_grant(&slots, owner_died));
        wrapper::run(&line, &signals, Holds::new(&line, holds, log), caller, detached)
    };
    match (end, line.time_limit) {
        (End::Unrunnable(errno), _) => {
            return Err(unrunnable::explain(program, errno, flock_style));
        }
        (End::Cancelled(signal), _) => signals::die_of(signal),
        // A shell stops its loop after Ctrl-C only if its child died of the signal.
        (End::Interrupted, _) => signals::die_of(Signal::SIGINT),
        (End::Stopped(user), _) => stop_request::report(user),
        (End::TimedOut, Some(limit)) => {
            let limit = time::format(limit.run);
            say(format!("the job reached its time limit of {limit}, and was ended"));
        }
        _ => {}
    }
    let status = end.status(program);
    drop(signals);
    signals::exit_at_once(status)
}

/// For a job that did not get its locks: they were busy, or there was a `failure`, or a signal, or `stop`.
fn give_up(
    line: &CommandLine,
    signals: &Signals,
    log: Option<JobLog>,
    failure: Option<Failure>,
) -> Exit {
    if let Some(user) = stop_request::take() {
        let status = End::Stopped(user).status(&line.words[0]);
        log.iter().for_each(|log| log.ended(End::Stopped(user), status));
        stop_request::report(user);
        return Ok(status);
    }
    let signal = signals.request_to_end();
    let status = failure.as_ref().map_or(line.args.conflict_status, |failure| failure.status);
    log.iter().for_each(|log| log.gave_up(signal.map_or(status, |signal| 128 + signal as u8)));
    if let Some(signal) = signal {
        signals::die_of(signal);
    }
    failure.map_or(Ok(status), Err)
}

/// The holds that are our own, and a receipt for each.
fn record_holds(line: &CommandLine, acquired: Vec<Acquired>) -> (Vec<Job>, Vec<Receipt>) {
    let (mut jobs, mut receipts) = (Vec::new(), Vec::new());
    for Acquired { job, kind, .. } in acquired {
        if let Some(job) = job {
            receipts.push(job.record_hold(kind, line.no_fork));
            jobs.push(job);
        }
    }
    (jobs, receipts)
}
