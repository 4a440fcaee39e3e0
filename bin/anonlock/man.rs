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
lock, and the next holder is told. A duration is written 1.5, 200ms, 30s, 5min, 1m30s, 2h or 1d.";

const STATUSES: [(u8, &str); 12] = [
    (0, "Success. Once its command has run, run exits with that status, or with 128 + a signal."),
    (1, "run or hold did not obtain the lock (see -E), or stress found a violation or a stall."),
    (failure::USAGE, "A mistake in the command line."),
    (failure::NOT_A_LOCK, "The file or descriptor is not a usable lock, or has another shape."),
    (failure::NO_INPUT, "The lock or its directory does not exist."),
    (failure::OS_ERROR, "Out of memory, descriptors or processes."),
    (failure::CANNOT_CREATE, "The file cannot be created: a full or read-only file system."),
    (failure::IO_ERROR, "Another input or output error."),
    (failure::TRY_LATER, "The lock is full, or was deleted or overwritten while in use."),
    (failure::NO_PERMISSION, "Permission denied."),
    (126, "The command cannot be run."),
    (127, "The command was not found."),
];

const ENVIRONMENT: [(&str, &str); 7] = [
    ("ANONLOCK_DIR", "Replaces /dev/shm as the directory of named locks, anonlock.UID.NAME."),
    (
        "ANONLOCK_OWNER_DIED",
        "Set to 1 for the command if the last exclusive holder never finished.",
    ),
    ("ANONLOCK_SLOT", "Set for the command under -j: its number, from 0."),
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
    let mut anonlock = anonlock.disable_help_subcommand(true).long_about(DESCRIPTION);
    // This fills in the deferred subcommands.
    anonlock.build();
    let mut page: Vec<u8> = Vec::new();
    let man = Man::new(anonlock.clone());
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    after_help(&anonlock).to_writer(&mut page)?;
    man.render_options_section(&mut page)?;
    for subcommand in anonlock.get_subcommands() {
        section(subcommand, &mut page)?;
    }
    glossary("EXIT STATUS", &STATUSES).to_writer(&mut page)?;
    glossary("ENVIRONMENT", &ENVIRONMENT).to_writer(&mut page)?;
    Roff::new()
        .control("SH", ["SEE ALSO"])
        .text([bold("flock"), roman("(1)")])
        .to_writer(&mut page)?;
    Ok(page)
}

/// What would be the sections of a subcommand's own page become subsections.
fn section(subcommand: &Command, page: &mut Vec<u8>) -> io::Result<()> {
    let title = format!("ANONLOCK {}", subcommand.get_name().to_uppercase());
    let about = format!("{}.", subcommand.get_about().unwrap_or_default());
    Roff::new().control("SH", [title.as_str()]).text([roman(about)]).to_writer(page)?;
    after_help(subcommand).to_writer(page)?;
    let man = Man::new(subcommand.clone());
    let mut body: Vec<u8> = Vec::new();
    man.render_synopsis_section(&mut body)?;
    man.render_options_section(&mut body)?;
    page.extend(String::from_utf8_lossy(&body).replace("\n.SH ", "\n.SS ").bytes());
    Ok(())
}

/// The notes and examples of `--help`, with their lines as they are.
fn after_help(command: &Command) -> Roff {
    let text = command.get_after_help().unwrap_or_default().to_string();
    let mut roff = Roff::new();
    roff.control("PP", []).control("nf", []).text([roman(text)]).control("fi", []);
    roff
}

fn glossary(title: &str, entries: &[(impl ToString, &str)]) -> Roff {
    let mut roff = Roff::new();
    roff.control("SH", [title]);
    for (term, meaning) in entries {
        roff.control("TP", []).text([bold(term.to_string())]).text([roman(*meaning)]);
    }
    roff
}
