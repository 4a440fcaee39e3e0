//! `anonlock man`: one manual page, from the definition of the command line.

use std::io;

use clap::Command;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use crate::failure::{self, Exit};
use crate::output;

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
Units may have any letter case, but a lone M is refused: write m or months. \
The spellings -e, --nb, --nonblocking and --wait of flock work too.";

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
    let usages = anonlock.get_subcommands_mut().map(|it| it.render_usage().to_string());
    let usages = Vec::from_iter(usages).join("\n").replace("Usage: ", "");
    let man = Man::new(anonlock.clone().override_usage(usages));
    let mut page: Vec<u8> = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    // No hyphenation, which would split options, and no stretching of lines.
    page.extend(b".nh\n.ad l\n");
    man.render_synopsis_section(&mut page)?;
    page.extend(section("DESCRIPTION", DESCRIPTION, &anonlock)?.bytes());
    for subcommand in anonlock.get_subcommands() {
        let title = format!("ANONLOCK {}", subcommand.get_name().to_uppercase());
        let about = format!("{}.", subcommand.get_about().unwrap_or_default());
        page.extend(section(&title, &about, subcommand)?.bytes());
    }
    let mut roff = Roff::new();
    glossary("EXIT STATUS", &STATUSES, &mut roff);
    glossary("ENVIRONMENT", &ENVIRONMENT, &mut roff);
    roff.control("SH", ["SEE ALSO"]).text([bold("flock"), roman("(1)")]);
    page.extend(roff.to_roff().bytes());
    Ok(page)
}

/// One command's section, in which each heading of `--help` is a subsection.
fn section(title: &str, about: &str, command: &Command) -> io::Result<String> {
    let mut roff = Roff::new();
    roff.control("SH", [title]).text([roman(about)]);
    after_help(command, &mut roff);
    // clap_mangen gives no text for an option that `-h` hides.
    let command = command.clone().mut_args(|argument| argument.hide_short_help(false));
    let mut options: Vec<u8> = Vec::new();
    Man::new(command).render_options_section(&mut options)?;
    Ok(roff.to_roff() + &String::from_utf8_lossy(&options).replace("\n.SH ", "\n.SS "))
}

/// The notes and examples of `--help`. An example's comment goes above it, to fit in 80 columns.
fn after_help(command: &Command, roff: &mut Roff) {
    let text = command.get_after_help().unwrap_or_default().to_string();
    let (notes, examples) = text.split_once("Examples:\n").unwrap_or((&text, ""));
    if !notes.is_empty() {
        roff.control("PP", []).text([roman(notes.trim_end())]);
    }
    roff.control("SS", ["EXAMPLES"]).control("nf", []);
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
