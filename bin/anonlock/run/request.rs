//! The command line of `anonlock run`.

use std::cell::Cell;
use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anonlock::Options;
use anonlock::job::{MAX_MEMBERS, Mode, Place};
use clap::{Arg, ArgAction, ArgMatches, Command, ValueHint, value_parser};

use crate::arguments::{self, Target, flag, option};
use crate::failure::{Failure, quoted, say, shown};
use crate::time;

const USAGE: &str = "\
anonlock run [OPTIONS] [--] COMMAND [ARG]...
       anonlock run [OPTIONS] -c STRING";

const AFTER_HELP: &str = "\
With neither --file nor --name, the lock is the one named \"default\".
The exit status is the command's own, or 1 if the lock was not obtained.
The command sees ANONLOCK_OWNER_DIED=1 if the last exclusive holder never finished.

Examples:
  anonlock run -- date
  anonlock run -f /run/lock/backup -n -- sync
  anonlock run --name db -s -w 30s -c 'ls | wc -l'
  anonlock run --name gpu -j 4 -c 'echo on GPU $ANONLOCK_SLOT'";

pub fn definition() -> Command {
    Command::new("run").about("Run a command under the lock").defer(|command| {
        command
            .override_usage(USAGE)
            .after_help(AFTER_HELP)
            .args(options())
            .args(arguments::lock())
            .args(arguments::shape())
    })
}

fn options() -> [Arg; 13] {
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
            .value_parser(value_parser!(OsString)),
        flag("nonblock", "Fail rather than wait").short('n').aliases(["nb", "nonblocking"]),
        option(
            "timeout",
            "DURATION",
            "Fail after waiting this long: 1.5, 200ms, 30s, 1m30s, 2h, 1d",
        )
        .short('w')
        .visible_alias("wait")
        .allow_negative_numbers(true)
        .value_parser(time::parse),
        option(
            "conflict-exit-code",
            "N",
            "The exit status if the lock was not obtained [default: 1]",
        )
        .short('E')
        .value_parser(value_parser!(u8)),
        flag("exclusive", "Hold the lock alone (the default)").short('x').short_alias('e'),
        flag("shared", "Hold the lock beside other readers").short('s').overrides_with("exclusive"),
        option("jobs", "N", "Be one of at most N, with a number from 0 in $ANONLOCK_SLOT")
            .short('j')
            .conflicts_with_all(["exclusive", "shared"])
            .value_parser(value_parser!(u16).range(1..=MAX_MEMBERS as i64)),
        flag("close", "Keep the lock's descriptors from the command").short('o'),
        flag("no-fork", "Become the command: the lock lasts as long as its descriptors")
            .short('F')
            .conflicts_with("close"),
        flag("reentrant", "Inside a job that has this lock, run under that hold"),
        flag("verbose", "Say what is waited for, and for how long").short('v'),
        flag("quiet", "Say nothing of waiting, even on a terminal")
            .short('q')
            .overrides_with("verbose"),
    ]
}

pub struct Request {
    pub place: Place,
    pub options: Options,
    /// Those of `--mode`, until they have been checked.
    permissions: Cell<Option<u32>>,
    pub mode: Mode,
    /// Zero for a try, and `Duration::MAX` for no limit.
    pub timeout: Duration,
    pub conflict_status: u8,
    pub close: bool,
    pub no_fork: bool,
    pub reentrant: bool,
    pub verbose: bool,
    pub quiet: bool,
    /// The program and its arguments.
    pub words: Vec<OsString>,
}

impl Request {
    pub fn new(matches: &ArgMatches) -> Result<Self, Failure> {
        let place = match Target::given(matches).unwrap_or_default() {
            Target::File(path) => Place::file(&path),
            Target::Name(name) => Place::named(&name)?,
        };
        let mode: Mode = match matches.get_one("jobs") {
            Some(&slots) => Mode::Slot(slots),
            None if matches.get_flag("shared") => Mode::Shared,
            None => Mode::Exclusive,
        };
        let timeout: Duration = match matches.get_one("timeout") {
            _ if matches.get_flag("nonblock") => Duration::ZERO,
            given => given.copied().unwrap_or(Duration::MAX),
        };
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
        Ok(Self {
            place,
            options: arguments::options(matches),
            permissions: Cell::new(matches.get_one("mode").copied()),
            mode,
            timeout,
            conflict_status: matches.get_one("conflict-exit-code").copied().unwrap_or(1),
            close: matches.get_flag("close"),
            no_fork: matches.get_flag("no-fork"),
            reentrant: matches.get_flag("reentrant"),
            verbose: matches.get_flag("verbose"),
            quiet: matches.get_flag("quiet"),
            words,
        })
    }

    /// The lock's path, for messages.
    pub fn path(&self) -> String {
        shown(&self.place.path)
    }

    /// Says so, once, if the file, which exists by now, has another mode than was asked for.
    pub fn check_permissions(&self) {
        let Some(asked) = self.permissions.take() else { return };
        let found = self.place.path.metadata().map_or(asked, |file| file.mode() & 0o777);
        if found != asked {
            let (path, word) = (self.path(), quoted(&self.place.path));
            say(format!(
                "{path}: the file has mode {found:04o}, and --mode applies only to a new one; to change it, run: chmod {asked:04o} {word}"
            ));
        }
    }

    /// The command line that observers see. With `-F` nobody is left to erase it, so it has no
    /// arguments, which might be secret.
    pub fn label(&self) -> Vec<u8> {
        let shown = if self.no_fork { 1 } else { self.words.len() };
        self.words[..shown].join(" ".as_ref()).into_encoded_bytes()
    }
}
