//! `anonlock man`: one manual page, from the definition of the command line.

use std::io;

use clap::{Arg, Command};
use clap_mangen::Man;
use clap_mangen::roff::{Inline, Roff, bold, italic, roman};

use crate::failure::{self, Exit};
use crate::output;

/// Stands for a space at which a line may not break.
const NO_BREAK: &str = "\u{a0}";

const EXAMPLES: &str = "\
Examples:
  anonlock man | man -l -
  mkdir -p ~/.local/share/man/man1 &&
    anonlock man > ~/.local/share/man/man1/anonlock.1";

const DESCRIPTION: &str = "\
anonlock runs commands, or blocks of a shell script, one at a time, or a set number at a time, in the order in which they came. \
The lock is a memory-mapped file on a local file system. A holder that is killed leaves no stale \
lock, and the next holder is told. Repeated --file and --name options of run take all of \
those locks. A duration is written 1.5, 200ms, 30s, 5min, 1m30s, 2h or 1d. \
Units may have any letter case, except that M is months unless it stands beside H, S or D.";

const STATUSES: [(u8, &str); 14] = [
    (0, "Success. Once its command has run, run exits with that status, or with 128 + a signal."),
    (
        1,
        "run or hold did not obtain the lock, or wait found it still busy (see -E), or stop left a holder alone, or stress found a violation or a stall.",
    ),
    (failure::USAGE, "A mistake in the command line."),
    (failure::NOT_A_LOCK, "The file or descriptor is not a usable lock, or has another shape."),
    (failure::NO_INPUT, "The lock or its directory does not exist."),
    (failure::OS_ERROR, "Out of memory, descriptors or processes."),
    (failure::CANNOT_CREATE, "The file cannot be created: a full or read-only file system."),
    (failure::IO_ERROR, "Another input or output error."),
    (failure::TRY_LATER, "The lock is full, or was deleted or overwritten while in use."),
    (failure::NO_PERMISSION, "Permission denied."),
    (124, "The job of run reached its --time-limit, and was ended."),
    (126, "The command cannot be run."),
    (127, "The command was not found."),
    (143, "SIGTERM ended the job of run, as stop does."),
];

const ENVIRONMENT: [(&str, &str); 7] = [
    ("ANONLOCK_DIR", "Replaces /dev/shm as the directory of named locks, anonlock.UID.NAME."),
    (
        "ANONLOCK_OWNER_DIED",
        "Set to 1 for the command if the last exclusive holder never finished.",
    ),
    (
        "ANONLOCK_SLOT",
        "Set for the command under -j: its number, from 0, or with --slots a list of them.",
    ),
    ("ANONLOCK_HOLDS", "Set for the command, so that a nested run knows the holds around it."),
    ("SHELL", "The shell of run -c. The default is /bin/sh."),
    ("NO_COLOR", "If it is not empty, dump and list use no colour."),
    ("TMPDIR", "Where stress makes its temporary lock."),
];

pub fn definition() -> Command {
    Command::new("man").about("Print the manual page").defer(|command| command.after_help(EXAMPLES))
}

pub fn main(anonlock: Command) -> Exit {
    output::print(page(anonlock).expect("writing to memory cannot fail")).map(|_| 0)
}

fn page(anonlock: Command) -> io::Result<Vec<u8>> {
    let mut anonlock = anonlock.disable_help_subcommand(true);
    // This fills in the deferred subcommands.
    anonlock.build();
    let mut page: Vec<u8> = Vec::new();
    let man = Man::new(anonlock.clone());
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;

    let mut roff = Roff::new();
    // No hyphenation, which would split options, and no stretching of lines.
    roff.control("nh", []).control("ad", ["l"]).control("SH", ["SYNOPSIS"]);
    anonlock.get_subcommands().for_each(|subcommand| synopsis(subcommand, &mut roff));
    roff.control("SH", ["DESCRIPTION"]).text([roman(DESCRIPTION)]);
    after_help(&anonlock, &mut roff);
    options(&anonlock, &mut roff);
    for subcommand in anonlock.get_subcommands() {
        let title = format!("ANONLOCK {}", subcommand.get_name().to_uppercase());
        let about = format!("{}.", subcommand.get_about().unwrap_or_default());
        roff.control("SH", [title.as_str()]).text([roman(about)]);
        after_help(subcommand, &mut roff);
        options(subcommand, &mut roff);
    }
    glossary("EXIT STATUS", &STATUSES, &mut roff);
    glossary("ENVIRONMENT", &ENVIRONMENT, &mut roff);
    roff.control("SH", ["SEE ALSO"]).text([bold("flock"), roman("(1)")]);
    page.extend(roff.to_roff().replace(NO_BREAK, r"\ ").bytes());
    Ok(page)
}

fn synopsis(subcommand: &Command, roff: &mut Roff) {
    let mut line = vec![bold(format!("anonlock {}", subcommand.get_name()))];
    let arguments = subcommand.get_arguments().filter(|it| !it.is_positional());
    let arguments = arguments.filter(|it| !matches!(it.get_id().as_str(), "help" | "version"));
    for argument in arguments.chain(subcommand.get_positionals()) {
        let (open, close) = if argument.is_required_set() { (" ", "") } else { (" [", "]") };
        line.extend([roman(open)].into_iter().chain(spelling(argument, "|")).chain([roman(close)]));
    }
    roff.control("HP", ["4"]).text(line);
}

/// Every name of an argument, and then its value.
fn spelling(argument: &Arg, separator: &str) -> Vec<Inline> {
    let shorts = argument.get_all_short_aliases().unwrap_or_default();
    let shorts = argument.get_short().into_iter().chain(shorts).map(|short| format!("-{short}"));
    let longs = argument.get_all_aliases().unwrap_or_default();
    let longs = argument.get_long().into_iter().chain(longs).map(|long| format!("--{long}"));
    let names = shorts.chain(longs).flat_map(|name| [roman(separator), bold(name)]);
    let mut parts: Vec<Inline> = names.skip(1).collect();
    if let Some([value, ..]) = argument.get_value_names() {
        let (before, after) = match argument.get_num_args() {
            _ if !argument.is_positional() => (" ", ""),
            _ if argument.is_trailing_var_arg_set() => ("[--] ", " [ARG]..."),
            Some(count) if count.max_values() > 1 => ("", "..."),
            _ => ("", ""),
        };
        let [before, after] = [before, after].map(|text| roman(text.replace(' ', NO_BREAK)));
        parts.extend([before, italic(value.as_str()), after]);
    }
    parts
}

/// Each heading of `--help` is a subsection.
fn options(command: &Command, roff: &mut Roff) {
    let mut arguments: Vec<&Arg> = command.get_arguments().collect();
    arguments.sort_by_key(|argument| (argument.get_help_heading(), !argument.is_positional()));
    for group in arguments.chunk_by(|one, other| one.get_help_heading() == other.get_help_heading())
    {
        roff.control("SS", [group[0].get_help_heading().unwrap_or("Options")]);
        for argument in group {
            let mut help = argument.get_help().unwrap_or_default().to_string();
            let values = argument.get_possible_values();
            if !values.is_empty() {
                let names: Vec<&str> = values.iter().map(|value| value.get_name()).collect();
                help += &format!(" [possible values: {}]", names.join(", "));
            }
            roff.control("TP", []).text(spelling(argument, ", ")).text([roman(help)]);
        }
    }
}

/// The notes and examples of `--help`. An example's comment goes above it, to fit in 80 columns.
fn after_help(command: &Command, roff: &mut Roff) {
    let text = command.get_after_help().unwrap_or_default().to_string();
    let (notes, examples) = text.split_once("Examples:\n").unwrap_or((&text, ""));
    if !notes.is_empty() {
        roff.control("PP", []).text([roman(notes.trim_end())]);
    }
    roff.control("SS", ["Examples"]).control("nf", []);
    for line in examples.lines().map(|line| line.strip_prefix("  ").unwrap_or(line)) {
        match line.split_once(" # ") {
            Some((example, comment)) => {
                roff.text([roman(format!("# {comment}"))]).text([roman(example.trim_end())])
            }
            None => roff.text([roman(line)]),
        };
    }
    roff.control("fi", []);
}

fn glossary(title: &str, entries: &[(impl ToString, &str)], roff: &mut Roff) {
    roff.control("SH", [title]);
    for (term, meaning) in entries {
        roff.control("TP", []).text([bold(term.to_string())]).text([roman(*meaning)]);
    }
}
