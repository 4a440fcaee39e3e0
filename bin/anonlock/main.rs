//! The `anonlock` command.
//!
//! It has a C entry point. Rust's own would ignore SIGPIPE and reopen closed standard streams, and
//! `run` must hand both to the command as it got them.

#![no_main]

mod acquire;
mod arguments;
mod completions;
mod failure;
mod hints;
mod hold;
mod lookup;
mod mailbox;
mod man;
mod output;
mod processes;
mod prune;
mod quoting;
mod run;
mod show;
mod signals;
mod stderr;
mod stop;
mod stop_request;
mod stress;
mod time;
mod usage;
mod users;
mod wait;

use std::ffi::{CStr, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;

use clap::Command;

use failure::Exit;

const EXAMPLES: &str = "\
Examples:
  anonlock run -- date                     # one at a time
  anonlock run --name backup -n -- sync    # skip if the last is still going
  anonlock run --name gpu -j 4 -- date     # four at a time; see $ANONLOCK_SLOT
  anonlock dump --name backup              # who holds it, and who waits
  anonlock stop --name backup              # end the job that holds it
  ( anonlock hold 9 && date ) 9>>my.lock   # a script's block, as with flock 9";

const SUBCOMMANDS: [fn() -> Command; 10] = [
    run::definition,
    hold::definition,
    show::dump::definition,
    show::list::definition,
    wait::definition,
    stop::definition,
    prune::definition,
    stress::definition,
    completions::definition,
    man::definition,
];

fn definition() -> Command {
    Command::new("anonlock")
        .version(env!("CARGO_PKG_VERSION"))
        .long_version(env!("ANONLOCK_LONG_VERSION"))
        .propagate_version(true)
        .about("A crash-safe, fair lock between processes")
        .after_help(EXAMPLES)
        .subcommand_required(true)
        .arg_required_else_help(true)
        .args_override_self(true)
        .subcommands(SUBCOMMANDS.iter().map(|definition| definition()))
}

fn dispatch(words: &[&OsStr]) -> Exit {
    let matches = match definition().try_get_matches_from(words) {
        Ok(matches) => matches,
        Err(error) => {
            output::survive_closed_pipe();
            return Ok(usage::report(error, words, definition));
        }
    };
    match matches.subcommand() {
        Some(("run", matches)) => run::main(matches, words),
        Some(("hold", matches)) => hold::main(matches),
        Some(("dump", matches)) => show::dump::main(matches),
        Some(("list", matches)) => show::list::main(matches),
        Some(("wait", matches)) => wait::main(matches),
        Some(("stop", matches)) => stop::main(matches),
        Some(("prune", matches)) => prune::main(matches),
        Some(("stress", matches)) => stress::main(matches),
        Some(("completions", matches)) => completions::main(matches, definition()),
        Some(("man", _)) => man::main(definition()),
        _ => unreachable!("clap requires a known subcommand"),
    }
}

#[unsafe(no_mangle)]
extern "C" fn main(argc: c_int, argv: *const *const c_char) -> c_int {
    // SAFETY: the C runtime passes `argc` strings that last as long as the process.
    let word = |index: c_int| unsafe { CStr::from_ptr(*argv.add(index as usize)) }.to_bytes();
    let words: Vec<&OsStr> = (0..argc).map(word).map(OsStr::from_bytes).collect();
    signals::exit_at_once(dispatch(&words).unwrap_or_else(|failure| failure.report()))
}
