//! `anonlock prune`: remove the lock files that nobody needs.

use std::path::{Path, PathBuf};

use anonlock::Pruned;
use clap::{ArgMatches, Command};

use crate::arguments::{self, flag, option};
use crate::failure::{Exit, Failure};
use crate::quoting::shown;
use crate::{output, time};

const AFTER_HELP: &str = "\
It is safe while others use the locks. It keeps a lock that is open anywhere,
has a notice of a death, a Mutex's value or other bytes, or has several hard links.
It follows a symbolic link only if that is given, and leaves every other file.

Examples:
  anonlock prune                     # your idle named locks
  anonlock prune --dry-run -v .      # what would go, and why the rest stays
  anonlock prune --older-than 7d .   # those that have been idle for a week";

pub fn definition() -> Command {
    Command::new("prune").about("Remove idle lock files").defer(|command| {
        let age = option("older-than", "DURATION", "Keep locks that were modified more recently")
            .value_parser(time::parse);
        command
            .after_help(AFTER_HELP)
            .arg(arguments::paths())
            .arg(age)
            .arg(flag("dry-run", "Print what would be removed, and remove nothing"))
            .arg(flag("verbose", "Print what is removed, and why the rest is kept").short('v'))
    })
}

/// It goes on after a failure, and exits with the status of the last one.
pub fn main(matches: &ArgMatches) -> Exit {
    let (dry_run, verbose) = (matches.get_flag("dry-run"), matches.get_flag("verbose"));
    let older_than = matches.get_one("older-than").copied().unwrap_or_default();
    let places: Vec<Option<&Path>> = match matches.get_many::<PathBuf>("paths") {
        Some(paths) => paths.map(|path| Some(path.as_path())).collect(),
        None => vec![None],
    };
    let mut status: u8 = 0;
    for place in places {
        let found = anonlock::prune(place, older_than, dry_run)
            .unwrap_or_else(|error| vec![(PathBuf::new(), Pruned::Failed(error))]);
        let mut report = String::new();
        for (path, outcome) in found {
            let path = shown(path);
            match outcome {
                Pruned::Failed(error) => status = Failure::from(error).report(),
                Pruned::Removed if dry_run => report += &format!("would remove {path}\n"),
                _ if !verbose => {}
                Pruned::Removed => report += &format!("removed {path}\n"),
                reason => report += &format!("kept {path}: {reason}\n"),
            }
        }
        output::print(report)?;
    }
    Ok(status)
}
