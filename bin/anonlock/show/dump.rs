//! `anonlock dump`: one lock, once or live.

use std::io::{self, IsTerminal};
use std::time::Duration;

use anonlock::cli::{Location, ProcessScan, inspect};
use anonlock::{Error, ErrorKind, Snapshot};
use clap::{ArgMatches, Command};
use console::{Term, truncate_str};

use super::picture::picture;
use crate::acquire::reasons;
use crate::arguments::{self, flag};
use crate::failure::{Exit, Failure, NO_INPUT, TRY_LATER};
use crate::quoting::shown;
use crate::{lookup, output, users};

const REDRAW: Duration = Duration::from_millis(250);

const AFTER_HELP: &str = "\
With neither --file nor --name, the lock is the one named \"default\".
Repeat them to show several locks.
It needs only read access, and never creates, changes or waits for the lock.
A waiter is BEHIND the waiter just ahead of it, or else behind the holders.
The column TO #3 has member #3's own name for each register.

Examples:
  anonlock run -- anonlock dump
  anonlock dump --watch
  anonlock dump --json | jq '.members[] | select(.state == \"holding\").pid'";

pub fn definition() -> Command {
    Command::new("dump").about("Show who holds a lock and who waits").defer(|command| {
        command
            .after_help(AFTER_HELP)
            .arg(flag("json", "Print one line of JSON, with every member and register"))
            .arg(flag("watch", "Show it again four times a second, until interrupted"))
            .args(arguments::locks())
    })
}

pub fn main(matches: &ArgMatches) -> Exit {
    let locations = lookup::locations(matches)?;
    let (as_json, watch) = (matches.get_flag("json"), matches.get_flag("watch"));
    loop {
        let (scan, mut locks) = (ProcessScan::default(), Vec::<Snapshot>::new());
        for location in &locations {
            let lock = inspect(location, &scan);
            if !watch && lock.as_ref().map_or_else(is_missing, |it| it.members.is_empty()) {
                lookup::mention_namesakes(location, |_| true);
            }
            locks.push(lock.map_err(explain)?);
        }
        let pictures = || Vec::from_iter(locks.iter().map(picture)).join("\n");
        let frame = match (as_json, watch) {
            (true, _) => locks
                .iter()
                .map(|it| it.clone().into_json(users::name).to_string() + "\n")
                .collect(),
            (false, false) => pictures(),
            (false, true) if io::stdout().is_terminal() => redraw(&pictures()),
            (false, true) => pictures() + "\n",
        };
        if !output::print(frame)? || !watch {
            return Ok(0);
        }
        std::thread::sleep(REDRAW);
    }
}

fn is_missing(error: &Error) -> bool {
    error.errno() == libc::ENOENT
}

fn explain(error: Error) -> Failure {
    if error.kind() == ErrorKind::InUse {
        return Failure::new(TRY_LATER, reasons::in_use(&error, &Location::file(error.path())));
    } else if !is_missing(&error) {
        return error.into();
    }
    let remedy = "its first user creates it, and `anonlock list` shows the named ones";
    Failure::new(NO_INPUT, format!("{}: no such lock; {remedy}", shown(error.path())))
}

/// Draws from the top of the screen, without wrapping or scrolling. Each frame leaves the terminal
/// as it found it, so Ctrl-C needs no handler.
fn redraw(picture: &str) -> String {
    let (rows, columns) = Term::stdout().size();
    // The cursor rests on the last row.
    let room = usize::from(rows).saturating_sub(1).max(1);
    let mut lines = Vec::from_iter(picture.lines().map(str::to_owned));
    if lines.len() > room && room > 1 {
        lines[room - 1] = format!("... and {} more lines", lines.len() - room + 1);
    }
    let draw = |line: &String| format!("\x1b[K{}\n", truncate_str(line, columns.into(), "..."));
    format!("\x1b[H{}\x1b[J", String::from_iter(lines.iter().take(room).map(draw)))
}
