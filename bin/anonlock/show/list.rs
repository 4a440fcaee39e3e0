//! `anonlock list`: locks, one a line.

use std::path::PathBuf;

use anonlock::cli::{Location, NamedLock, ProcessScan, as_text, details, inspect, search};
use anonlock::{Result, Snapshot, State};
use clap::{ArgMatches, Command};
use nix::unistd::geteuid;
use serde_json::{Value, json};

use super::text::{
    Cell, Style, age, count, heading, is_stopped_holder, plain, remove_columns, state_and_holder,
    table, user,
};
use crate::arguments::{self, flag};
use crate::failure::{Exit, Failure};
use crate::quoting::shown;
use crate::stderr::say;
use crate::{lookup, output, users};

const AFTER_HELP: &str = "\
With no path, these are the locks of --name, in /dev/shm or $ANONLOCK_DIR.

Examples:
  anonlock list
  anonlock list --all
  anonlock list /run/lock/
  anonlock list --json | jq -r '.[] | select(.owner_died).name'";

const OWNER_COLUMN: usize = 1;
const USER_COLUMN: usize = 6;

/// A lock. If it was found by its name: that, and the number of the user whose name it is.
type Listed = (Option<(String, u32)>, Result<Snapshot>);

pub fn definition() -> Command {
    Command::new("list").about("Show your named locks, or those in some directories").defer(
        |command| {
            command
                .after_help(AFTER_HELP)
                .arg(arguments::paths())
                .arg(
                    flag("all", "Show every user's named locks that you may read")
                        .short('a')
                        .conflicts_with("paths"),
                )
                .arg(flag("json", "Print an array of what dump --json prints"))
        },
    )
}

/// It goes on after a path that cannot be read, and exits with the status of the last one.
pub fn main(matches: &ArgMatches) -> Exit {
    let paths = Vec::from_iter(matches.get_many::<PathBuf>("paths").unwrap_or_default());
    let (scan, mut locks, mut status) = (ProcessScan::default(), Vec::<Listed>::new(), 0);
    for name in if paths.is_empty() { anonlock::names()? } else { Vec::new() } {
        let lock = Location::named(&name).and_then(|location| inspect(&location, &scan));
        locks.push((Some((name, geteuid().as_raw())), lock));
    }
    let all = matches.get_flag("all");
    for NamedLock { user, name, path } in if all { lookup::others_locks() } else { Vec::new() } {
        match inspect(&Location::file(&path), &scan) {
            Err(error) if error.errno() == libc::EACCES => {}
            lock => locks.push((Some((name, user)), lock)),
        }
    }
    for (path, is_lock) in paths.iter().flat_map(|path| search(path)) {
        match (is_lock, inspect(&Location::file(&path), &scan)) {
            (Err(error), Err(_)) => status = Failure::from(error).report(),
            (_, lock) => locks.push((None, lock)),
        }
    }
    if matches.get_flag("json") {
        output::print(format!("{}\n", Value::from_iter(locks.into_iter().map(entry))))?;
    } else if !locks.is_empty() {
        output::print(text(locks, paths.is_empty(), all))?;
    } else if paths.is_empty() && !all {
        say("you have no named locks; `anonlock run --name NAME` creates one");
    } else if status == 0 {
        say("there is no lock there that you may read");
    }
    Ok(status)
}

fn text(locks: Vec<Listed>, named: bool, all: bool) -> String {
    let first = if named { "NAME" } else { "PATH" };
    let mut rows: Vec<Vec<Cell>> = vec![
        [first, "OWNER", "STATE", "PID", "FOR", "WAITING", "USER", "COMMAND"].map(heading).into(),
    ];
    rows.extend(locks.into_iter().map(row));
    // Named locks are private unless they were given a mode, so the column seldom says anything.
    let we = users::name(geteuid().as_raw());
    let mut holders = rows[1..].iter().filter_map(|row| row.get(USER_COLUMN));
    if named && !all && holders.all(|(_, user)| *user == we || user == "-") {
        remove_columns(&mut rows, USER_COLUMN..USER_COLUMN + 1);
    }
    if !all {
        remove_columns(&mut rows, OWNER_COLUMN..OWNER_COLUMN + 1);
    }
    table(&rows)
}

fn entry((name, lock): Listed) -> Value {
    let mut entry = match lock {
        Ok(lock) => lock.into_json(users::name),
        Err(error) => json!({"path": as_text(error.path()), "error": error.to_string()}),
    };
    let (name, owner) = name.unzip();
    (entry["name"], entry["owner"]) = (name.into(), owner.map(users::name).into());
    entry
}

fn row((name, lock): Listed) -> Vec<Cell> {
    let path = lock.as_ref().map_or_else(|error| error.path(), |lock| &lock.path);
    let (name, owner) = name.unzip();
    let name = plain(name.map_or_else(|| shown(path), shown));
    let owner = plain(owner.map(users::name).unwrap_or_default());
    let lock = match lock {
        Ok(lock) => lock,
        Err(error) => return vec![name, owner, (Style::Red, format!("unusable: {error}"))],
    };
    let (mut state, holder) = state_and_holder(&lock);
    if lock.members.iter().any(is_stopped_holder) {
        state.1 += ", stopped";
    }
    if holder.is_some_and(|holder| details(holder).note.being_ended) {
        state.1 += ", being ended";
    }
    for obstacle in &lock.obstacles {
        state.1 += &format!(" ({})", obstacle.kind);
    }
    if lock.owner_died {
        state.1 += ", owner died";
    }
    let blocker = lock.obstacles.iter().find_map(|obstacle| obstacle.pids.first());
    let [pid, held_for, user, command] = match (holder, blocker) {
        (Some(holder), _) => {
            [holder.pid.to_string(), age(holder), user(holder), holder.command.clone()].map(plain)
        }
        (None, Some(pid)) => [plain(pid), plain("-"), plain("-"), plain("-")],
        (None, None) => ["-"; 4].map(plain),
    };
    vec![name, owner, state, pid, held_for, plain(count(&lock, State::Waiting)), user, command]
}
