//! `anonlock run`: obtain the lock, run the command, release the lock.

mod acquire;
mod child;
mod environment;
mod flock;
mod patience;
mod request;
mod signals;

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::fd::BorrowedFd;

use anonlock::job::{Ending, Grant, Job, escape};
use clap::ArgMatches;
use nix::errno::Errno;
use nix::sys::signal::Signal;

use crate::arguments::Target;
use crate::failure::{Exit, Failure, OS_ERROR, say};
use acquire::Acquired;
use child::{End, Launch};
use request::Request;
use signals::Signals;

pub use request::definition;

/// `typed` is the whole command line.
pub fn main(matches: &ArgMatches, typed: &[&OsStr]) -> Exit {
    let request: Request = Request::new(matches)?;
    let signals: Signals = Signals::take_over();
    let ended: Result<End, Errno> = match acquire::acquire(&request, &signals)? {
        Acquired::No => return Ok(request.conflict_status),
        Acquired::ByOuterJob(grant) => {
            environment::export_grant(grant);
            Err(Launch::new(&request.words, &signals, &[]).exec())
        }
        Acquired::Yes(mut job, grant) => {
            let ended: Result<Result<End, Errno>, Failure> =
                run_holding(&request, &signals, &job, grant);
            job.release(match ended {
                Ok(Ok(End::Exited(_))) => Ending::Finished,
                Ok(Ok(End::Killed(_) | End::Interrupted)) => Ending::Unfinished,
                Ok(Err(_)) | Err(_) => Ending::Untouched,
            });
            flock::unlock(&job);
            ended?
        }
    };
    match ended {
        Ok(End::Exited(status)) => Ok(status),
        Ok(End::Killed(signal)) => Ok(128 + signal),
        // A shell stops its loop after Ctrl-C only if its child died of the signal.
        Ok(End::Interrupted) => signals::die_of(Signal::SIGINT),
        Err(errno) => {
            let flock_style: bool = Target::given(matches).is_none()
                && matches.contains_id("words")
                && request.words.len() > 1
                && typed[typed.len() - request.words.len() - 1] != "--";
            Err(cannot_run(&request.words[0], errno, flock_style))
        }
    }
}

/// The inner error is why the command could not be started.
fn run_holding(
    request: &Request,
    signals: &Signals,
    job: &Job,
    grant: Grant,
) -> Result<Result<End, Errno>, Failure> {
    environment::export_receipt(job.receipt()?);
    environment::export_grant(grant);
    if request.verbose && grant.owner_died {
        say("the last exclusive holder never finished");
    }
    let inherited: Vec<BorrowedFd> = job.descriptors().filter(|_| !request.close).collect();
    let launch: Launch = Launch::new(&request.words, signals, &inherited);
    if request.no_fork {
        return Ok(Err(launch.exec()));
    }
    job.begin();
    Ok(launch.spawn().map(|child| child::supervise(child, signals)))
}

fn cannot_run(program: &OsStr, errno: Errno, flock_style: bool) -> Failure {
    let (status, cause): (u8, &str) = match errno {
        Errno::ENOENT | Errno::ENOTDIR => (127, "command not found"),
        // `execvp` also says this when it could not search one of the directories.
        Errno::EACCES if missing_from_path(program) => (127, "command not found"),
        Errno::EAGAIN | Errno::ENOMEM => (OS_ERROR, errno.desc()),
        _ => (126, errno.desc()),
    };
    let program: String = escape(program.as_encoded_bytes());
    let mut message: String = format!("cannot run {program}: {cause}");
    if flock_style {
        message += &format!(
            "\nIf that is the lock file, give it with -f: anonlock run -f {program} COMMAND"
        );
    }
    Failure::new(status, message)
}

fn missing_from_path(program: &OsStr) -> bool {
    let lacks = |path: OsString| env::split_paths(&path).all(|dir| !dir.join(program).exists());
    !program.as_encoded_bytes().contains(&b'/') && env::var_os("PATH").is_some_and(lacks)
}
