//! `anonlock wait`: return when those who hold a lock or wait for it now have finished.

use std::time::Instant;

use anonlock::cli::Outstanding;
use clap::{ArgMatches, Command};

use crate::acquire::enclosing;
use crate::arguments::{self, Target};
use crate::failure::{Exit, Failure, NO_INPUT, directory_problem};
use crate::quoting::shown;

const AFTER_HELP: &str = "\
With neither --file nor --name, the lock is the one named \"default\".
It does not wait for those who come later. It takes no turn, creates and changes
nothing, and needs only read access. A missing lock is free.

Examples:
  anonlock wait --name backup -w 2h && echo done
  anonlock wait --name backup -n || echo busy";

pub fn definition() -> Command {
    Command::new("wait").about("Wait until the present holders and waiters have finished").defer(
        |command| {
            let waiting = arguments::waiting([
                "Only test whether it is busy",
                "Fail after waiting this long: 1.5, 200ms, 2h",
                "The exit status if it is still busy [default: 1]",
            ]);
            command.after_help(AFTER_HELP).args(waiting).args(arguments::lock())
        },
    )
}

pub fn main(matches: &ArgMatches) -> Exit {
    let start = Instant::now();
    let location = Target::given(matches).unwrap_or_default().location()?;
    let (timeout, busy) = (arguments::timeout(matches), arguments::conflict_status(matches));
    let path = shown(&location.path);
    // A missing lock is free, but not for want of a usable `ANONLOCK_DIR`, or of an expanded `~`.
    if let Some(cause) = directory_problem(&location.path).filter(|_| !location.path.exists()) {
        return Err(Failure::new(NO_INPUT, format!("{path}: {cause}")));
    }
    if !timeout.is_zero() && enclosing::receipts_may_last(&location) {
        let message = "this runs inside a job that holds the lock, so waiting would deadlock; wait outside the job";
        return Err(Failure::new(busy, format!("{path}: {message}")));
    }
    let mut users = Outstanding::of(location)?;
    while !users.are_gone() {
        let left = timeout.saturating_sub(start.elapsed());
        if left.is_zero() {
            return Ok(busy);
        }
        std::thread::sleep(users.pause().min(left));
    }
    Ok(0)
}
