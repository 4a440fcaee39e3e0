//! anonlock beside its peers. Run it through `scripts/bench`.
//!
//! Arguments: the `anonlock` binary, a directory for the data of the plots, and the parts to run.

mod blocks;
mod command;
mod holder_death;
mod library;
mod locks;
mod many_locks;
mod python;
mod report;
mod servers;

use std::path::{Path, PathBuf};

/// What every part is given.
pub struct Setting {
    pub binary: PathBuf,
    pub plots: PathBuf,
    /// On tmpfs, where named locks live.
    pub scratch: tempfile::TempDir,
}

type Part = (&'static str, fn(&Setting));

const PARTS: &[Part] = &[
    ("uncontended", library::uncontended),
    ("contended", library::contended),
    ("readers", library::readers),
    ("others", library::others),
    ("registers", library::registers),
    ("pool", servers::pool),
    ("tasks", servers::tasks_beside_tokio),
    ("behind-a-writer", servers::behind_a_writer),
    ("conditions", servers::conditions),
    ("holder-death", holder_death::handles),
    ("python", python::peers),
    ("start", command::start),
    ("recovery", command::recovery),
    ("queue", command::queue),
    ("blocks", blocks::blocks),
    ("many-locks", many_locks::one_job),
    ("list", command::list),
    ("size", command::size),
];

fn main() {
    let arguments: Vec<String> =
        std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let [binary, plots, chosen @ ..] = &arguments[..] else {
        return println!("Run the benchmarks with scripts/bench.");
    };
    let scratch = tempfile::tempdir_in(Path::new("/dev/shm")).expect("a directory in /dev/shm");
    let setting = Setting { binary: binary.into(), plots: plots.into(), scratch };
    let names: Vec<&str> = PARTS.iter().map(|part| part.0).collect();
    assert!(chosen.iter().all(|name| names.contains(&name.as_str())), "the parts are {names:?}");
    for &(name, run) in PARTS {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            run(&setting);
        }
    }
}
