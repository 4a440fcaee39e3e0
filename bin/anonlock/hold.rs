//! `anonlock hold`: obtain the lock, and leave it with a descriptor of the calling shell.

use std::os::fd::RawFd;
use std::path::PathBuf;

use anonlock::cli::{Arguments, Block, HoldKind, Label, Process, line_break_at_end};
use clap::{Arg, ArgMatches, Command, ValueHint};

use crate::acquire::enclosing::Birth;
use crate::acquire::lock_args::{self, LockArgs, Requester};
use crate::acquire::signals::Signals;
use crate::acquire::{Acquired, Wait, nesting, own_output};
use crate::arguments::{self, flag};
use crate::failure::{Exit, Failure, USAGE};
use crate::output;
use crate::quoting::shown;
use crate::signals::die_of;

const AFTER_HELP: &str = "\
Open the lock file with 9>>FILE. With 9>FILE it is as safe, but turns are not kept.
The hold lasts until -u, or until every copy of the descriptor is closed.
The exit status is 0, or 1 if the lock was not obtained.

Examples:
  exec 9>>/run/lock/backup
  anonlock hold -n 9 || exit 1                     # held until the script ends
  anonlock hold -u 9                               # or until here
  anonlock hold --reentrant 9 || exit 1            # even if a job has it for us
  ( anonlock hold -s 9 && date ) 9>>report.lock    # held for one block
  ( gpu=$(anonlock hold -j 4 9) && echo \"on GPU $gpu\" ) 9>>gpu.lock";

pub fn definition() -> Command {
    Command::new("hold").about("Lock a block of a shell script, by a descriptor").defer(|command| {
        let descriptor = Arg::new("descriptor")
            .value_name("FD")
            .help("The number of a descriptor that has the lock file open for writing")
            .required(true)
            .value_hint(ValueHint::Other)
            .value_parser(descriptor);
        // As with flock, the last of -x, -s and -u counts.
        let unlock = flag("unlock", "Release the descriptor's hold, if it has one")
            .short('u')
            .overrides_with_all(["exclusive", "shared", "jobs"]);
        command
            .after_help(AFTER_HELP)
            .arg(descriptor)
            .args(lock_args::options("Be one of at most N, and print your number, from 0"))
            .arg(unlock)
            .args(arguments::shape())
    })
}

fn descriptor(word: &str) -> Result<RawFd, &'static str> {
    word.trim().parse().ok().filter(|&number| number >= 0).ok_or(
        "expected the number of a descriptor, as in `exec 9>>FILE; anonlock hold 9`; \
         for one command, use `anonlock run -f FILE COMMAND`",
    )
}

pub fn main(matches: &ArgMatches) -> Exit {
    let descriptor: RawFd = *matches.get_one("descriptor").expect("it is required");
    // `Block::of` refuses stderr itself, and even that message must not go into the file.
    let block = Block::of(descriptor).map_err(|error| {
        let by_number = PathBuf::from(format!("/proc/self/fd/{descriptor}"));
        own_output::refuse([&*by_number]).err().unwrap_or(error.into())
    })?;
    let shell = Process::of(std::os::unix::process::parent_id()).unwrap_or_default();
    let label = Label { name: shell.name, arguments: Arguments::Shell };
    let mut args = LockArgs::new(matches, Requester::Block, label);
    if matches.get_flag("unlock") {
        let signals = Signals::take_over();
        let wait = Wait::new(&args, &signals, None);
        while let Err(error) = block.release() {
            wait.retry_after(error)?;
        }
        return Ok(0);
    }
    own_output::refuse([&*block.location().path])?;
    let path = &block.location().path;
    if let Some(cause) = line_break_at_end(path.as_os_str()) {
        return Err(Failure::new(USAGE, format!("{}: {cause}", shown(path))));
    }
    args.identity = Some(Birth::of_this_process().0);
    lock(&block, &args)
}

fn lock(block: &Block, args: &LockArgs) -> Exit {
    let signals = Signals::take_over();
    let mut wait = Wait::new(args, &signals, Some(block));
    loop {
        // To convert the descriptor's own hold would take it from under the enclosing block.
        let held = if args.reentrant { block.held() } else { Ok(None) };
        if let Ok(Some(outer)) = held {
            return print_slot(nesting::hold_under(outer, args, block.location())?);
        }
        match held.and_then(|_| block.prepare(args.mode, &args.options)) {
            Ok(Some(kind)) => return print_slot(kind),
            Ok(None) => {}
            Err(error) => {
                wait.retry_after(error)?;
                continue;
            }
        }
        match wait.acquire(std::slice::from_ref(block.location()))?.and_then(|mut it| it.pop()) {
            Some(Acquired { job: Some(job), kind, .. }) => match job.carry_in_block(block, kind) {
                Ok(false) => {}
                Ok(true) => {
                    signals.finish(|| _ = block.release());
                    return print_slot(kind).inspect_err(|_| _ = block.release());
                }
                Err(error) => wait.retry_after(error)?,
            },
            Some(Acquired { job: None, kind, .. }) => return print_slot(kind),
            None => match signals.request_to_end() {
                Some(signal) => die_of(signal),
                None if wait.block_was_held() => {}
                None => return Ok(args.conflict_status),
            },
        }
    }
}

fn print_slot(kind: HoldKind) -> Exit {
    if let Some(slot) = kind.slot() {
        output::print(format!("{slot}\n"))?;
    }
    Ok(0)
}
