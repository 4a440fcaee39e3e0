//! The options that several subcommands have: which lock, its shape, and how long to wait.

use std::ffi::OsString;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anonlock::cli::{Location, line_break_at_end};
use anonlock::{Algorithm, Lock, Options};
use clap::builder::{OsStringValueParser, PathBufValueParser, TypedValueParser, ValueParser};
use clap::{Arg, ArgAction, ArgMatches, ValueHint};

use crate::quoting::{quoted, shown};
use crate::stderr::say;
use crate::time;

/// The lock that the user chose.
pub enum Target {
    File(PathBuf),
    Name(String),
}

impl Target {
    pub fn given(matches: &ArgMatches) -> Vec<Self> {
        let files = matches.get_many::<PathBuf>("file").unwrap_or_default();
        let names = matches.get_many::<String>("name").unwrap_or_default();
        files.cloned().map(Self::File).chain(names.cloned().map(Self::Name)).collect()
    }

    pub fn location(&self) -> anonlock::Result<Location> {
        match self {
            Self::File(path) => Ok(Location::file(path)),
            Self::Name(name) => Location::named(name),
        }
    }

    pub fn open(&self, options: &Options) -> anonlock::Result<Lock> {
        match self {
            Self::File(path) => options.open(path),
            Self::Name(name) => options.named(name),
        }
    }
}

/// The locks that were given, or else the default one.
pub fn locations(matches: &ArgMatches) -> anonlock::Result<Vec<Location>> {
    match &*Target::given(matches) {
        [] => Ok(vec![Location::named("default")?]),
        targets => targets.iter().map(Target::location).collect(),
    }
}

/// Refuses a path that ends in a line break: it names another file than the one that was meant.
pub fn path_parser() -> ValueParser {
    let check = |path: PathBuf| line_break_at_end(path.as_os_str()).map_or(Ok(path), Err);
    PathBufValueParser::new().try_map(check).into()
}

/// Says so if the file, which exists by now, has other permissions than `--mode` asked for.
pub fn warn_of_other_mode(location: &Location, asked: u32) {
    let Ok(file) = location.path.metadata() else { return };
    let (path, found) = (shown(&location.path), file.mode() & 0o777);
    if found == asked {
        return;
    }
    let remedy = if location.is_own_file(&file) {
        // `chmod` would take a path that starts with a dash for an option.
        let start = if path.starts_with('-') { "." } else { "" };
        let word = quoted(Path::new(start).join(&location.path));
        format!("applies only to a new one; to change it, run: chmod {asked:04o} {word}")
    } else {
        "left it so, since it is another user's, or is reached through a link that may be; check which file this is, or use another path".to_owned()
    };
    say(format!("{path}: the file has mode {found:04o}, and --mode {remedy}"));
}

/// Parses a whole number. Spaces round it, or a Windows line end, are no mistake.
pub fn number<T>(range: RangeInclusive<T>) -> ValueParser
where
    T: FromStr + PartialOrd + Display + Clone + Send + Sync + 'static,
{
    ValueParser::new(move |text: &str| {
        let number = text.trim().parse::<T>().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("expected a number from {} to {}", range.start(), range.end()))
    })
}

/// For a size whose limits the library explains.
fn size(text: &str) -> Result<usize, &'static str> {
    text.trim().parse().map_err(|_| "expected a number above 0")
}

/// A long option without a value.
pub fn flag(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).action(ArgAction::SetTrue).help(help)
}

/// A long option with a value, for which a shell offers no file names.
pub fn option(name: &'static str, value: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).value_name(value).value_hint(ValueHint::Other).help(help)
}

/// `--file` and `--name`, any number of times.
pub fn locks() -> [Arg; 2] {
    let name = |name: OsString| {
        name.into_string()
            .map_err(|_| "expected a name in UTF-8; a path for --file may have any bytes")
    };
    [
        option("file", "PATH", "The lock in this file")
            .short('f')
            .value_parser(path_parser())
            .value_hint(ValueHint::FilePath),
        option("name", "NAME", "Your lock of this name, in /dev/shm or $ANONLOCK_DIR")
            .value_parser(OsStringValueParser::new().try_map(name)),
    ]
    .map(|argument| argument.action(ArgAction::Append).help_heading("Lock"))
}

/// `-n`, `-w` and `-E`, with the help of each.
pub fn waiting([nonblock, timeout, status]: [&'static str; 3]) -> [Arg; 3] {
    let timeout = option("timeout", "DURATION", timeout).short('w').visible_alias("wait");
    [
        flag("nonblock", nonblock).short('n').aliases(["nb", "nonblocking"]),
        timeout.value_parser(time::parse),
        option("conflict-exit-code", "N", status).short('E').value_parser(number(0..=u8::MAX)),
    ]
}

/// Zero for `-n`, and `Duration::MAX` without `-w`.
pub fn timeout(matches: &ArgMatches) -> Duration {
    match matches.get_one("timeout") {
        _ if matches.get_flag("nonblock") => Duration::ZERO,
        given => given.copied().unwrap_or(Duration::MAX),
    }
}

pub fn conflict_status(matches: &ArgMatches) -> u8 {
    matches.get_one("conflict-exit-code").copied().unwrap_or(1)
}

/// For a subcommand that searches for locks.
pub fn paths() -> Arg {
    Arg::new("paths")
        .value_name("PATH")
        .help("Lock files, or directories to search [default: your named locks]")
        .num_args(1..)
        .action(ArgAction::Append)
        .value_parser(path_parser())
        .value_hint(ValueHint::AnyPath)
}

pub fn shape() -> [Arg; 4] {
    [
        option(
            "algorithm",
            "ALGORITHM",
            "Compare-and-swap (the default), or loads and stores only",
        )
        .value_parser(["rmw", "rw"])
        .ignore_case(true),
        option("contenders", "N", "How many may compete at one instant, 2 to 64 [default: 2]")
            .value_parser(size),
        option(
            "registers",
            "M",
            "No number from 2 to N may divide M [default: the smallest above 1]",
        )
        .value_parser(size),
        option("mode", "OCTAL", "The file's permissions: 0666 lets every user share the lock")
            .value_parser(|text: &str| {
                u32::from_str_radix(text.trim(), 8)
                    .map_err(|_| "expected octal digits, such as 0666")
            }),
    ]
    .map(|argument| argument.help_heading("Shape of a new lock"))
}

/// What the options of [`shape`] ask for.
pub fn options(matches: &ArgMatches) -> Options {
    let mut options = Options::new();
    if let Some(name) = matches.get_one::<String>("algorithm") {
        let is_rw = name.eq_ignore_ascii_case("rw");
        options.algorithm(if is_rw { Algorithm::Rw } else { Algorithm::Rmw });
    }
    if let Some(&contenders) = matches.get_one("contenders") {
        options.contenders(contenders);
    }
    if let Some(&registers) = matches.get_one("registers") {
        options.registers(registers);
    }
    if let Some(&mode) = matches.get_one("mode") {
        options.mode(mode);
    }
    options
}
