//! `anonlock wait`: return when those who hold a lock or wait for it now have finished.

use std::time::Instant;

use anonlock::cli::{Location, Outstanding};
use clap::{ArgMatches, Command};

use crate::acquire::enclosing::receipts_may_last;
use crate::failure::{Exit, Failure};
use crate::quoting::shown;
use crate::{arguments, lookup};

const AFTER_HELP: &str = "\
With neither --file nor --name, the lock is the one named \"default\".
Repeat them to wait for several locks.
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
            command.after_help(AFTER_HELP).args(waiting).args(arguments::locks())
        },
    )
}

pub fn main(matches: &ArgMatches) -> Exit {
    let start = Instant::now();
    let (timeout, busy) = (arguments::timeout(matches), arguments::conflict_status(matches));
    let locations = lookup::locations(matches)?;
    if let Some(own) = locations.iter().find(|it| !timeout.is_zero() && receipts_may_last(it)) {
        let message = "this runs inside a job that holds the lock, so waiting would deadlock; wait outside the job";
        return Err(Failure::new(busy, format!("{}: {message}", shown(&own.path))));
    }
    // Every lock's users are noted now, so that those who come while we wait for another do not count.
    let mut locks: Vec<Outstanding> = Vec::new();
    for location in locations {
        let mut users = Outstanding::of(location.clone())?;
        if users.are_gone() {
            let is_busy =
                |other: Location| Outstanding::of(other).is_ok_and(|mut it| !it.are_gone());
            lookup::mention_namesakes(&location, is_busy);
        } else {
            locks.push(users);
        }
    }
    while !locks.is_empty() {
        let left = timeout.saturating_sub(start.elapsed());
        if left.is_zero() {
            return Ok(busy);
        }
        std::thread::sleep(locks.iter().map(Outstanding::pause).max().unwrap_or(left).min(left));
        locks.retain_mut(|users| !users.are_gone());
    }
    Ok(0)
}
