//! The command line of `anonlock run`.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::time::Duration;

use anonlock::cli::{Arguments, Label, Location, MAX_MEMBERS, Mode};
use clap::{Arg, ArgAction, ArgMatches, Command, ValueHint, value_parser};

use super::time_limit::{DEFAULT_KILL_AFTER, TimeLimit};
use crate::acquire::lock_args::{self, LockArgs, Requester};
use crate::acquire::own_output;
use crate::arguments::{self, flag, option};
use crate::failure::{self, Failure};
use crate::stderr::say;
use crate::time;

const USAGE: &str = "\
anonlock run [OPTIONS] [--] COMMAND [ARG]...
       anonlock run [OPTIONS] -c STRING";

const AFTER_HELP: &str = "\
With neither --file nor --name, the lock is the one named \"default\".
Repeat them to take several locks: all or none, and with no deadlock.
The exit status is the command's own, or 1 if the lock was not obtained,
or 124 at the time limit.
The command sees ANONLOCK_OWNER_DIED=1 if the last exclusive holder never finished.

Examples:
  anonlock run -- date
  anonlock run -f /run/lock/backup -n -- sync
  anonlock run --name db -s -w 30s -c 'ls | wc -l'
  anonlock run --name gpu -j 4 -c 'echo on GPU $ANONLOCK_SLOT'
  anonlock run --name gpu -j 4 --slots 2 -c 'echo on GPUs $ANONLOCK_SLOT'
  anonlock run --name enc -j 4 --background -- sleep 1
  anonlock run --name backup -n --time-limit 2h -- sync
  anonlock run --name db --name backup -- sync";

/// What `-h` shows. `--help` shows all.
const EVERYDAY: &[&str] = &[
    "words",
    "command",
    "file",
    "name",
    "nonblock",
    "timeout",
    "shared",
    "jobs",
    "time-limit",
    "background",
    "verbose",
];

pub fn definition() -> Command {
    Command::new("run").about("Run a command under the lock").defer(|command| {
        command
            .override_usage(USAGE)
            .after_help(AFTER_HELP)
            .args(options())
            .args(lock_args::options("Be one of at most N, with a number from 0 in $ANONLOCK_SLOT"))
            .args(arguments::locks())
            .args(arguments::shape())
            .mut_args(|argument| {
                let is_rare = !EVERYDAY.contains(&argument.get_id().as_str());
                argument.hide_short_help(is_rare)
            })
    })
}

fn options() -> [Arg; 11] {
    [
        Arg::new("words")
            .value_name("COMMAND")
            .help("The command and its arguments")
            .num_args(1..)
            .trailing_var_arg(true)
            .required_unless_present("command")
            .value_parser(value_parser!(OsString))
            .value_hint(ValueHint::CommandWithArguments),
        option("command", "STRING", "Run this with $SHELL -c, or /bin/sh -c")
            .short('c')
            .conflicts_with("words")
            .action(ArgAction::Append)
            .allow_hyphen_values(true)
            .value_hint(ValueHint::CommandString)
            .value_parser(value_parser!(OsString)),
        flag("background", "Exit once the command has started, and leave the job running")
            .conflicts_with_all(["no-fork", "reentrant"]),
        flag("close", "Keep the lock's descriptors from the command").short('o'),
        flag("no-fork", "Become the command: the lock lasts as long as its descriptors")
            .short('F')
            .conflicts_with("close"),
        flag("whole-tree", "Keep the lock, and wait, until every descendant has ended")
            .conflicts_with("no-fork"),
        flag(
            "abandon-on-error",
            "After any status but 0, tell the next job that this one never finished",
        )
        .conflicts_with("no-fork"),
        option("joblog", "FILE", "Append a line of JSON about the job to this file")
            .conflicts_with("no-fork")
            .value_parser(arguments::path_parser())
            .value_hint(ValueHint::FilePath),
        option("slots", "K", "With -j, take K slots at once, listed in $ANONLOCK_SLOT")
            .value_parser(arguments::number(1..=MAX_MEMBERS as u16)),
        option("time-limit", "DURATION", "End the whole job once it has had the lock this long")
            .conflicts_with("no-fork")
            .value_parser(time_limit),
        option(
            "kill-after",
            "DURATION",
            "At the limit, the time from SIGTERM to SIGKILL [default: 10s]",
        )
        .requires("time-limit")
        .value_parser(time::parse),
    ]
}

/// Zero is refused: to `timeout` it means no limit, and to `-w` no time.
fn time_limit(text: &str) -> Result<Duration, String> {
    let limit = Some(time::parse(text)?).filter(|limit| !limit.is_zero());
    limit.ok_or("the limit must be above zero; for no limit, give infinity".into())
}

pub struct CommandLine {
    pub args: LockArgs,
    /// As they were given. There is at least one.
    pub locations: Vec<Location>,
    pub time_limit: Option<TimeLimit>,
    pub close: bool,
    pub no_fork: bool,
    pub whole_tree: bool,
    pub background: bool,
    pub abandon_on_error: bool,
    pub job_log: Option<PathBuf>,
    /// The program and its arguments.
    pub words: Vec<OsString>,
}

impl CommandLine {
    /// `typed` is the whole command line. With musl, `std::env::args` is empty.
    pub fn new(matches: &ArgMatches, typed: &[&OsStr]) -> Result<Self, Failure> {
        let locations = arguments::locations(matches)?;
        own_output::refuse(locations.iter().map(|location| &*location.path))?;
        let mut scripts = matches.get_many::<OsString>("command").unwrap_or_default();
        if scripts.len() > 1 {
            say("-c was given more than once, and only the last one runs; join them with && or ;");
        }
        let words: Vec<OsString> = match scripts.next_back() {
            Some(script) => {
                let shell = std::env::var_os("SHELL").filter(|shell| !shell.is_empty());
                vec![shell.unwrap_or_else(|| "/bin/sh".into()), "-c".into(), script.clone()]
            }
            None => matches.get_many("words").into_iter().flatten().cloned().collect(),
        };
        let no_fork = matches.get_flag("no-fork");
        let label = label(&words, typed, matches.contains_id("command"));
        let mut args = LockArgs::new(matches, Requester::Job, label);
        args.slots = matches.get_one("slots").copied().unwrap_or(1);
        match args.mode {
            Mode::Slot(all) if args.slots <= all => {}
            _ if !matches.contains_id("slots") => {}
            _ => {
                let message = format!("--slots {0} needs -j N, with N at least {0}", args.slots);
                return Err(Failure::new(failure::USAGE, message));
            }
        }
        let background = matches.get_flag("background");
        if background && std::process::id() == 1 {
            let message = "--background would end the job at once, with the first process of its container; leave it out";
            return Err(Failure::new(failure::USAGE, message));
        }
        let kill_after = matches.get_one("kill-after").copied().unwrap_or(DEFAULT_KILL_AFTER);
        let run = matches.get_one("time-limit").filter(|&&run| run != Duration::MAX);
        args.time_limit = run.copied();
        let time_limit = run.map(|&run| TimeLimit { run, kill_after });
        Ok(Self {
            args,
            locations,
            time_limit,
            close: matches.get_flag("close"),
            no_fork,
            background,
            whole_tree: matches.get_flag("whole-tree"),
            abandon_on_error: matches.get_flag("abandon-on-error"),
            job_log: matches.get_one("joblog").cloned(),
            words,
        })
    }

    /// Whether a keeper has anything to do besides releasing.
    pub fn needs_keeper(&self) -> bool {
        self.time_limit.is_some() || self.whole_tree || self.job_log.is_some()
    }
}

/// Names the job's program, and says where our own command line has the rest of its `words`.
fn label(words: &[OsString], typed: &[&OsStr], is_script: bool) -> Label {
    let script = words[words.len() - 1].as_encoded_bytes();
    // The script may share its word with the option, as in `--command=STRING`.
    let find = |(typed, from_end): (&&OsStr, usize)| {
        Some(Arguments::Script(from_end, typed.as_encoded_bytes().strip_suffix(script)?.len()))
    };
    let arguments = is_script.then(|| typed.iter().rev().zip(1..).find_map(find)).flatten();
    let name = words[0].as_encoded_bytes().to_vec();
    Label { name, arguments: arguments.unwrap_or(Arguments::Last(words.len())) }
}
