//! What `run` and `hold` ask of a lock, and the options that say so.

use std::time::Duration;

use anonlock::Options;
use anonlock::cli::{Label, Location, MAX_MEMBERS, Mode};
use clap::{Arg, ArgMatches};

use crate::arguments::{self, flag, option};
use crate::failure::{Failure, USAGE};

/// `slots` is the help of `-j`.
pub fn options(slots: &'static str) -> impl Iterator<Item = Arg> {
    let waiting = arguments::waiting([
        "Fail rather than wait",
        "Fail after waiting this long: 1.5, 200ms, 1m30s, 2h, 1d",
        "The exit status if the lock was not obtained [default: 1]",
    ]);
    waiting.into_iter().chain([
        flag("exclusive", "Hold the lock alone (the default)").short('x').short_alias('e'),
        flag("shared", "Hold the lock beside other readers").short('s').overrides_with("exclusive"),
        option("jobs", "N", slots)
            .short('j')
            .conflicts_with_all(["exclusive", "shared"])
            .value_parser(arguments::number(1..=MAX_MEMBERS as u16)),
        flag("urgent", "Go ahead of every waiter that is not urgent"),
        flag("reentrant", "Inside a job or block that has this lock, use that hold"),
        flag("verbose", "Say what is waited for, and for how long").short('v'),
        flag("quiet", "Say nothing of waiting, even on a terminal")
            .short('q')
            .overrides_with("verbose"),
    ])
}

/// Which subcommand asks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Requester {
    Job,
    Block,
}

pub struct LockArgs {
    pub requester: Requester,
    /// The encoded [`Label`], by which observers find the command line.
    pub label: Vec<u8>,
    pub options: Options,
    /// The value of `--mode`.
    pub permissions: Option<u32>,
    pub mode: Mode,
    /// How many slots a [`Mode::Slot`] asks for.
    pub slots: u16,
    pub urgent: bool,
    /// What tells it from other requests. `None` for a random number.
    pub identity: Option<u64>,
    /// Only for observers to see.
    pub time_limit: Option<Duration>,
    pub reentrant: bool,
    /// Zero for a try, and `Duration::MAX` for no limit.
    pub timeout: Duration,
    pub conflict_status: u8,
    pub verbose: bool,
    pub quiet: bool,
}

impl LockArgs {
    pub fn new(matches: &ArgMatches, requester: Requester, label: Label) -> Self {
        let mode = match matches.get_one("jobs") {
            Some(&slots) => Mode::Slot(slots),
            None if matches.get_flag("shared") => Mode::Shared,
            None => Mode::Exclusive,
        };
        Self {
            requester,
            label: label.encode(),
            options: arguments::options(matches),
            permissions: matches.get_one("mode").copied(),
            mode,
            slots: 1,
            urgent: matches.get_flag("urgent"),
            identity: None,
            time_limit: None,
            reentrant: matches.get_flag("reentrant"),
            timeout: arguments::timeout(matches),
            conflict_status: arguments::conflict_status(matches),
            verbose: matches.get_flag("verbose"),
            quiet: matches.get_flag("quiet"),
        }
    }

    /// Refuses options that do not go with so many different locks.
    pub fn check_lock_count(&self, locks: usize) -> Result<(), Failure> {
        if locks > 1 && matches!(self.mode, Mode::Slot(_)) {
            let message = "-j cannot be used with several locks, since a job has one $ANONLOCK_SLOT; nest one job in another";
            return Err(Failure::new(USAGE, message));
        }
        Ok(())
    }

    /// What to queue for. K slots of N are free just when fewer than N - K + 1 are taken.
    pub fn queued_mode(&self) -> Mode {
        match self.mode {
            Mode::Slot(all) => Mode::Slot(all - self.slots + 1),
            mode => mode,
        }
    }

    /// Says so if the file, which exists by now, has other permissions than `--mode` asked for.
    pub fn warn_of_other_mode(&self, location: &Location) {
        if let Some(asked) = self.permissions {
            arguments::warn_of_other_mode(location, asked);
        }
    }
}
